//! What is stored under which key.

pub mod keys;
