//! Rows as JSON objects: the events of a typed stream, the changes of a table or a view, and what programs read and
//! write. [`RowDecoder`] gives back exactly the row that [`write_object`] wrote, which views rely on when they read
//! each other's changes.

mod decoder;
mod keys;
mod member_names;
mod normalize;
mod reader;
mod writer;

pub use self::decoder::{RowDecoder, decode_value};
pub use self::keys::{ChangeKeys, KeyColumns};
pub use self::normalize::normalize;
pub use self::writer::{write_object, write_value};
