//! The server's own evaluator of common expressions, which works a row at a time on borrowed values.
//!
//! It can't loop or recurse on data, and builds text only in a buffer that is charged to the view. So its time and its
//! memory are bounded by the sizes of the expression and of the row, and it needs no worker process.
//!
//! It gives what DataFusion gives, errors included, and does not compile an expression for which that is in doubt. It
//! succeeds where DataFusion fails in two cases: it skips an argument of `coalesce` that it does not need, and it keeps
//! nanosecond timestamps in microseconds, which have a wider range. `engine/expression_tests.rs` compares the two.

mod compile;
mod functions;
mod node;
mod numbers;
mod scratch;
mod text;
mod times;
mod types;

pub use self::compile::compile;
pub use self::node::{Node, Row};
pub use self::scratch::{Fault, Scratch};
