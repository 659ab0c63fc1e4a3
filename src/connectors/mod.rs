//! Connectors: sources that bring rows into topics, and sinks that take them out. Each class implements
//! [`connector::Connector`] under `sources` or `sinks`, and is listed in [`classes`]. The *other side* is the system
//! that a connector reads or writes, such as a database or an FTP server.
//!
//! A task is plain blocking code on a thread of its own, which runs until it is stopped or fails. An error of the kind
//! `Unavailable` means that the other side may come back, and the task is started again, as it is after `Outage` and
//! `Full`. Any other error fails the connector.

#[cfg_attr(not(all(feature = "kafka", feature = "nats")), allow(dead_code))]
pub mod brokers;
pub mod classes;
mod config;
pub mod connector;
mod databases;
pub mod dead_letters;
pub mod definition;
pub mod delivery;
pub mod endpoint;
mod file_systems;
mod formats;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lineage;
mod local_paths;
pub mod masking;
pub mod merge;
pub mod rows;
mod sinks;
mod sources;
pub mod stored_settings;
pub mod task;
pub mod web;

use crate::model::error::Error;

/// An error of the kind `Unavailable`, whose message has `what` and the whole chain of causes.
fn external_failure(what: impl std::fmt::Display, error: &dyn std::error::Error) -> Error {
    let mut message = what.to_string();
    for cause in std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    Error::unavailable(format!("{message:.1000}"))
}
