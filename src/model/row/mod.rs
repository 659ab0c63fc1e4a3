//! Rows of SQL values as bytes. Tables, the state of views and the changes between a view's operators all use this one
//! encoding, so a row moves between them by copying. It is part of the storage format.

mod cell;
mod changes;
mod check;
mod datum;
mod defaults;
pub mod json;
#[cfg(test)]
mod json_tests;
pub mod sort_key;
pub mod text;

pub use self::cell::{cell_rows, push_cell_row};
pub use self::changes::Changes;
pub use self::check::check_row;
pub use self::datum::{Datum, Interval, datums, encoded_values, push_list};
