//! The one mechanism that supervises every actor. It sees a child stop, panic or cease to make progress, and starts it
//! again from its start arguments, and so from committed state, with backoff. Each start is one incarnation of the
//! actor.

mod actor;
mod child;
pub mod concurrency_limit;
mod host;
mod pool;
mod supervisor;
#[cfg(test)]
mod tests;

pub use self::actor::{Actor, Exit, Wake};
pub use self::child::{ActorHandle, Child, Health, stop_all};
pub use self::host::show_progress;
pub use self::supervisor::{Placement, Supervision};
