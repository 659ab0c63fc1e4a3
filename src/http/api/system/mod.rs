//! The routes of the server itself: health checks, Prometheus, backups and the console.

pub mod backup;
pub mod console;
pub mod health;
pub mod prometheus;
