//! The actors of the programs that answer calls: procedures and services.

pub mod procedure;
pub mod runnable;
