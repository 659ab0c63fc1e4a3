//! Avro schemas, and their values as JSON. This is Avro's own JSON encoding, except that a union of null and one
//! other type needs no wrapper, and is shown without one.
//!
//! apache-avro parses the schemas. It has no reader for JSON values, and its resolution picks a union's branch by a
//! value's look rather than its name, in exponential time. So both are done here, within a budget.

mod check;
mod parse;
mod resolve;
mod schema;

pub use self::schema::{Avro, sole_branch};
