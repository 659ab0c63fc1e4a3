//! The HTTP APIs, one folder each. A handler parses its request, asks for the work, and renders the answer.

pub mod accounts;
pub mod kiji;
pub mod metadata;
pub mod ohara;
pub mod reactor;
pub mod registry;
pub mod system;
