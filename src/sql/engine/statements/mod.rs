//! The statements other than queries: those that define relations, and those that write SQL tables and typed streams.

mod conflicts;
pub mod definitions;
mod new_rows;
pub mod syntax;
mod updates;
mod values;
pub mod writes;
