//! The vocabulary in which an endpoint describes itself for `/openapi.json`. Each description stands beside its
//! handler, and none of them runs until the document is asked for.

mod operation;
mod shape;
mod variables;

pub use self::operation::{About, JSON, Operation, Parameter, Response, TEXT};
pub use self::shape::{EXAMPLE_ID, EXAMPLE_MS, Nullable, Shape};
pub use self::variables::describe_common_variables;
