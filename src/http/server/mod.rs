//! What happens to every request, whatever its API: routing, admission, authentication, bodies and replies.

pub mod admission;
pub mod audit;
pub mod auth;
pub mod body;
pub mod chunked;
pub mod content_encoding;
pub mod dispatch;
pub mod error_format;
pub mod listing;
pub mod params;
pub mod peers;
pub mod reply;
pub mod route_pattern;
pub mod route_tree;
pub mod routes;
pub mod state;
pub mod tasks;
