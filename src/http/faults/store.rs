//! A store whose commits fail, are delayed, lose their answers and panic.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::model::error::{Error, Result};
use crate::storage::engine::embedded::EmbeddedStore;
use crate::storage::engine::store::{Commit, Committed, LogId, Rejection, Snapshot, Store};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Delayed,
    Failed,
    /// The commit is applied, and answered with a failure.
    AnswerLost,
    /// The commit is answered with a failure, and applied after that.
    AppliedLate,
    PanicsBefore,
    PanicsAfter,
}

pub const FAULTS: [Fault; 6] =
    [Fault::Delayed, Fault::Failed, Fault::AnswerLost, Fault::AppliedLate, Fault::PanicsBefore, Fault::PanicsAfter];
/// One commit in this many meets a fault.
const RARITY: u32 = 12;

pub struct FaultyStore {
    pub inner: Arc<EmbeddedStore>,
    pub runtime: Handle,
    /// The source of the faults. While it is `None` there are none.
    pub rng: Mutex<Option<fastrand::Rng>>,
    pub injected: Mutex<Vec<Fault>>,
}

impl FaultyStore {
    fn draw(&self) -> Option<(Fault, Duration)> {
        let mut rng = self.rng.lock();
        let rng = rng.as_mut()?;
        let fault = rng.choice(FAULTS).filter(|_| rng.u32(..RARITY) == 0)?;
        self.injected.lock().push(fault);
        Some((fault, Duration::from_millis(rng.u64(1..80))))
    }
}

impl Store for FaultyStore {
    fn commit(&self, commit: Commit) -> BoxFuture<'static, Result<Committed, Rejection>> {
        let Some((fault, delay)) = self.draw() else { return self.inner.commit(commit) };
        let inner = self.inner.clone();
        let applied = (!matches!(fault, Fault::Failed | Fault::PanicsBefore)).then(|| {
            self.runtime.spawn(async move {
                if matches!(fault, Fault::Delayed | Fault::AppliedLate) {
                    tokio::time::sleep(delay).await;
                }
                inner.commit(commit).await
            })
        });
        Box::pin(async move {
            let outcome =
                futures_util::future::OptionFuture::from(applied.filter(|_| fault != Fault::AppliedLate)).await;
            match fault {
                Fault::Delayed => outcome.unwrap().unwrap(),
                // Unlike `panic!`, this prints nothing.
                Fault::PanicsBefore | Fault::PanicsAfter => std::panic::resume_unwind(Box::new("on purpose")),
                _ => Err(Error::unavailable("the store failed on purpose").into()),
            }
        })
    }

    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.inner.snapshot()
    }

    fn frozen_snapshot(&self) -> Arc<dyn Snapshot> {
        self.inner.frozen_snapshot()
    }

    fn health(&self) -> Result<()> {
        self.inner.health()
    }

    fn close(&self) {
        self.inner.close();
    }

    fn watch(&self, log: LogId) -> watch::Receiver<()> {
        self.inner.watch(log)
    }

    fn watch_keys(&self, tag: u8) -> watch::Receiver<()> {
        self.inner.watch_keys(tag)
    }
}
