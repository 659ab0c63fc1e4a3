//! The actor of a flowlet instance, and its parts.
//!
//! **Where a flowlet commits.** Each turn of the actor (`flowlet.rs`) runs a batch: of inputs (`batch.rs`), of timers
//! (`timers.rs`) or of inputs to windows (`windows/`). Every batch goes through the `BatchRunner` (`batch_runner.rs`),
//! which puts the user code's writes, its emits and the instance's new checkpoint in one transaction, and commits that.
//! So an input takes effect exactly once, and nothing is replayed after a crash.
//!
//! **How a rescale keeps order.** A checkpoint lists the input ranges that its instance has yet to read, each some key
//! groups over a range of offsets. `Run::rescale_flowlet` (`programs/run.rs`) stops the old instances, and then in one
//! commit `FlowletPlan::assign` (`plan.rs`) divides their unread ranges among the new ones. A key group's ranges all go
//! to one instance, which reads them in the order of their offsets (`Batch::read`), so under `hash` partitioning each
//! key's inputs stay in order. An old instance that has not stopped can commit nothing, since its commits require the
//! checkpoint that has been replaced.

mod batch;
mod batch_duration;
mod batch_runner;
mod contention;
mod deferred;
mod failure_isolation;
pub mod flowlet;
pub mod key_cache;
mod keyed_reader;
pub mod plan;
mod retry_policy;
mod shared_retries;
mod skips;
mod timers;
mod windows;
