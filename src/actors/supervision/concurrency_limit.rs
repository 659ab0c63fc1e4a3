//! How much of one kind of work a system service does at once. The monitor API sets it, and it is saved.

use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

use crate::actors::off_thread;
use crate::model::error::{Error, Result};
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

pub const CONCURRENCY_MAX: usize = 64;

pub struct ConcurrencyLimit {
    database: Database,
    service: &'static str,
    permits: Semaphore,
    size: Mutex<usize>,
}

impl ConcurrencyLimit {
    pub fn load(database: &Database, service: &'static str, default: usize) -> Result<Self> {
        let size = database.read().load(&keys::pool_size(service))?.unwrap_or(default);
        Ok(Self { database: database.clone(), service, permits: Semaphore::new(size), size: Mutex::new(size) })
    }

    /// Adopts a size that was set on another node, as far as that is possible without waiting for running work.
    fn follow(&self) -> Result<()> {
        let Ok(mut current) = self.size.try_lock() else { return Ok(()) };
        let size = self.database.read().load(&keys::pool_size(self.service))?.unwrap_or(*current);
        self.permits.add_permits(size.saturating_sub(*current));
        *current = size.max(*current - self.permits.forget_permits(current.saturating_sub(size)));
        Ok(())
    }

    pub async fn size(&self) -> usize {
        drop(self.follow());
        *self.size.lock().await
    }

    /// Stores the size, and returns once no more than `size` permits are in use.
    pub async fn resize(&self, size: usize) -> Result<()> {
        let mut current = self.size.lock().await;
        let surplus = self.acquire(current.saturating_sub(size)).await?;
        self.database.transact(|txn| Ok(txn.save(&keys::pool_size(self.service), &size))).await?;
        surplus.forget();
        self.permits.add_permits(size.saturating_sub(*current));
        *current = size;
        Ok(())
    }

    pub async fn acquire(&self, count: usize) -> Result<SemaphorePermit<'_>> {
        self.follow()?;
        self.permits.acquire_many(count as u32).await.map_err(|error| Error::internal(error.to_string()))
    }

    pub fn try_acquire(&self) -> Option<SemaphorePermit<'_>> {
        self.permits.try_acquire().ok()
    }

    /// Runs blocking work on a thread, once a worker is free.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let _worker = self.acquire(1).await?;
        off_thread(work).await
    }
}
