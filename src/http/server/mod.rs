//! What happens to every request, whatever its API: routing, admission, authentication, bodies and replies. `dispatch`
//! ties these together. The decisions on roles, audit and overload are made in `crate::control`.

pub mod audit;
pub mod auth;
pub mod body;
mod chunked;
pub mod content_encoding;
pub mod dispatch;
pub mod error_format;
pub mod listing;
pub mod params;
mod peers;
pub mod reply;
pub mod route_pattern;
mod route_tree;
pub mod routes;
mod running_handler;
pub mod state;
pub mod tasks;
pub mod unread_replies;
