//! Copies of a whole store: backup files, migration and verification.

pub mod copy;
pub mod file;
pub mod migrate;
pub mod verify;
