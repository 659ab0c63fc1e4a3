//! The operations that every listener shares, and that need no actor of their own. A listener is given a [`Control`].
//! An operation that keeps no state is a free function, and most of those take the root of the actors.

pub mod accounts;
pub mod admission;
pub mod applications;
pub mod audit;
pub mod authorization;
pub mod broker_topics;
pub mod brokers;
pub mod change_feed;
pub mod connections;
pub mod datasets;
pub mod dead_letters;
pub mod flowlet_state;
mod handle;
pub mod health;
pub mod kiji;
pub mod materialized_views;
pub mod metadata;
pub mod monitor;
pub mod namespaces;
pub mod pipelines;
pub mod promote;
pub mod registry_feed;
pub mod rejected_files;
pub mod test_clock;
pub mod topics;
pub mod typed_rows;
pub mod upgrade;

pub use self::handle::Control;
