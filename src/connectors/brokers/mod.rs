//! Topics on Kafka and NATS JetStream: a client for each, and the two tasks that join a topic to its broker. The
//! outbound task publishes the topic's outbox, and the inbound task copies the broker's records into the topic's log,
//! the *mirror*.
//!
//! A partition here is one ordered log of the broker: a Kafka partition, or a whole JetStream stream. A write may reach
//! the broker more than once, but always in the same partition, and never for the first time before an earlier write to
//! that partition. Each [`Writer`](client::Writer) keeps that promise, so the inbound task needs only one number for
//! each partition to recognize a repeat.
//!
//! All of this code blocks, and every wait has a time-out.

mod client;
mod connect;
mod fingerprints;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod inbound;
#[cfg(feature = "kafka")]
mod kafka;
mod message;
#[cfg(feature = "nats")]
mod nats;
mod outbound;
pub mod task;

pub use self::client::{BrokerClient, check_topic_name};
pub use self::connect::with_client;
use self::connect::with_runtime;
use self::task::{Direction, Task, TaskArgs, ThreadControl};
use crate::model::error::Result;
use crate::storage::records::keys;

/// Runs one incarnation of a topic's inbound or outbound task on the calling thread. It returns `Ok` only after a stop.
pub fn run_task(args: &TaskArgs, control: &ThreadControl) -> Result<()> {
    with_runtime(|runtime| match args.direction {
        Direction::Inbound => Task::run(args, control, runtime, keys::inbound(args.link.outbox), inbound::run),
        Direction::Outbound => Task::run(args, control, runtime, keys::outbound(args.link.outbox), outbound::run),
    })
}
