//! Tests of the whole table of routes.

mod authorization;
mod openapi;
mod routing;
