//! Kiji tables: datasets whose cells keep several versions, each with a timestamp.

mod encoding;
mod read;
mod reclaim;
mod table;
mod write;

pub use self::encoding::ALL_TIME;
pub use self::read::{CellVersion, ReadRequest, Row, RowPage};
pub use self::reclaim::pause_between_sweeps;
pub use self::table::Table;
pub use self::write::Put;
