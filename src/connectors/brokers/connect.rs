//! Connects to a broker with the client for its kind, if the server was built with that client.

use std::time::Duration;

use tokio::runtime::Runtime;

use super::client::BrokerClient;
#[cfg(feature = "kafka")]
use super::kafka::Kafka;
#[cfg(feature = "nats")]
use super::nats::Nats;
use crate::model::error::{Error, Result};
use crate::storage::records::brokers::{BrokerKind, BrokerRecord};

/// Runs `work` on a thread that may block, with the runtime that a client needs.
pub fn with_runtime<T>(work: impl FnOnce(&Runtime) -> Result<T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Error::unavailable(format!("can't start a broker's client: {error}")))?;
    // The NATS client spawns tasks when parts of it are dropped.
    let outcome = {
        let _context = runtime.enter();
        work(&runtime)
    };
    // A look-up of a host's name may still hang.
    runtime.shutdown_background();
    outcome
}

/// Succeeds only if the broker answers.
#[cfg_attr(not(any(feature = "kafka", feature = "nats")), allow(unused_variables))]
pub fn connect<'a>(
    runtime: &'a Runtime,
    broker: &BrokerRecord,
    timeout: Duration,
) -> Result<Box<dyn BrokerClient + 'a>> {
    match broker.kind {
        #[cfg(feature = "kafka")]
        BrokerKind::Kafka => Ok(Box::new(Kafka::connect(runtime, broker, timeout)?)),
        #[cfg(not(feature = "kafka"))]
        BrokerKind::Kafka => Err(Error::invalid("this server was built without the cargo feature kafka")),
        #[cfg(feature = "nats")]
        BrokerKind::Nats => Ok(Box::new(Nats::connect(runtime, broker, timeout)?)),
        #[cfg(not(feature = "nats"))]
        BrokerKind::Nats => Err(Error::invalid("this server was built without the cargo feature nats")),
    }
}

/// Connects to a broker, runs `work`, and disconnects.
pub fn with_client<T>(
    broker: &BrokerRecord,
    timeout: Duration,
    work: impl FnOnce(&dyn BrokerClient) -> Result<T>,
) -> Result<T> {
    with_runtime(|runtime| work(&*connect(runtime, broker, timeout)?))
}
