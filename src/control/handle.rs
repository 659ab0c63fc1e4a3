//! What a listener is given: the actors, and the operations that keep some state of their own.

use std::sync::Arc;

use super::accounts::Accounts;
use super::admission::Admission;
use super::applications::Applications;
use super::audit::AuditLog;
use super::datasets::Datasets;
use super::metadata::MetadataService;
use crate::actors::root::Root;
use crate::apps::package::native::NativeApp;
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::settings::Settings;
use crate::storage::engine::store::Store;

pub struct Control {
    pub root: Arc<Root>,
    pub accounts: Accounts,
    pub admission: Admission,
    pub audit: AuditLog,
    pub applications: Applications,
    pub datasets: Datasets,
    pub metadata: MetadataService,
}

impl Control {
    /// Starts all of a server but its listeners.
    pub async fn start(
        settings: Arc<Settings>,
        store: Arc<dyn Store>,
        clock: Clock,
        native: Vec<NativeApp>,
    ) -> Result<Self> {
        let root = Arc::new(Root::start(settings, store, clock, native).await?);
        Ok(Self {
            accounts: Accounts::new(root.database.clone(), root.clock.clone()),
            admission: Admission::new(&root.settings),
            audit: AuditLog::new(root.database.clone(), root.clock.clone(), &root.settings),
            applications: Applications::new(&root)?,
            datasets: Datasets::new(&root)?,
            metadata: MetadataService::new(&root)?,
            root,
        })
    }
}
