//! The layout of the key space, which is part of the storage format. A key is one tag byte, then names (each ended by a
//! zero byte) or big-endian numbers. `tag.rs` lists every kind of key, and a function builds each key or prefix.

mod brokers;
mod checkpoints;
mod cluster;
mod connectors;
mod data;
mod datasets;
mod lineage;
mod materialized_views;
mod metadata;
mod path;
mod programs;
mod registry;
mod server;
mod streams;
mod tag;

pub use self::brokers::*;
pub use self::checkpoints::*;
pub use self::cluster::*;
pub use self::connectors::*;
pub use self::data::*;
pub use self::datasets::*;
pub use self::lineage::*;
pub use self::materialized_views::*;
pub use self::metadata::*;
pub use self::path::*;
pub use self::programs::*;
pub use self::registry::*;
pub use self::server::*;
pub use self::streams::*;
