//! Lineage: which run of which job read or wrote which data. A job is a program, a connector, or the SQL inserts
//! into one dataset.

mod access;
pub mod open_lineage;
pub mod operations;
pub mod relations;
mod run;

pub use self::access::{Access, EXTERNAL, Mode, external};
pub use self::run::{Outcome, Run, RunActivity, RunId};
