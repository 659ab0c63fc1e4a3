//! How far a query has come.

use std::sync::Arc;

use super::results::Results;
use crate::model::error::{Error, Result};

#[derive(Clone)]
pub enum Phase {
    /// The query is being planned.
    Initialized,
    /// The query waits for its turn to run.
    Pending,
    Running,
    /// The query has succeeded. It has results unless it writes or defines something, or is a `FLUSH`.
    Finished(Option<Arc<Results>>),
    Canceled,
    Failed(Error),
    /// The query could not be planned, and gets no handle.
    Refused(Error),
}

impl Phase {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Initialized => "INITIALIZED",
            Self::Pending => "PENDING",
            Self::Running => "RUNNING",
            Self::Finished(_) => "FINISHED",
            Self::Canceled => "CANCELED",
            Self::Failed(_) | Self::Refused(_) => "ERROR",
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        !matches!(self, Self::Initialized | Self::Pending | Self::Running)
    }
}

#[derive(Clone)]
pub struct Status {
    pub phase: Phase,
    /// How many rows the query has returned or written so far.
    pub rows: u64,
    /// How many events its scans have left out, since they do not fit their stream's columns.
    pub skipped_events: u64,
}

impl Status {
    pub(super) fn new(phase: Phase, rows: u64) -> Self {
        Self { phase, rows, skipped_events: 0 }
    }

    pub(super) fn crashed(crash: &Error) -> Self {
        Self::new(Phase::Failed(Error::internal(&crash.message)), 0)
    }

    pub fn results(self) -> Result<Option<Arc<Results>>> {
        match self.phase {
            Phase::Finished(results) => Ok(results),
            Phase::Failed(error) => Err(Error::invalid(format!("the query has failed: {error}"))),
            phase => Err(Error::invalid(format!("the query is {}, and not FINISHED", phase.name()))),
        }
    }
}
