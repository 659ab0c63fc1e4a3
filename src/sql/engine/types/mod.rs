//! The types of SQL tables in queries: JSONB, UUID, intervals and exact numbers, and the casts that store a value in a column.

mod array_text;
pub mod assignment;
mod decimals;
pub mod declared;
pub mod intervals;
pub mod literals;
pub mod syntax;
pub mod text_types;
