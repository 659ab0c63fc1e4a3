//! What a Kiji table is: its layout, the row keys of its entities, and the Avro values of its cells.

pub mod avro;
pub mod cell_schema;
mod descriptor;
pub mod entity;
pub mod layout;
