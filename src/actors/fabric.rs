//! The root of the supervision tree, and what all of its actors share.

use std::sync::Arc;

pub use super::applications::Applications;
use super::programs::Programs;
use super::streams::Streams;
use super::supervision::{Pool, Supervision};
use crate::apps::builder::NativeApp;
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::meters::Meters;
use crate::model::settings::Settings;
use crate::storage::database::Database;
use crate::storage::store::Store;

#[derive(Clone)]
pub struct Services {
    pub settings: Arc<Settings>,
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub(super) supervision: Supervision,
}

pub struct Fabric {
    pub services: Services,
    pub streams: Streams,
    pub applications: Applications,
    pub programs: Programs,
}

impl Fabric {
    /// Registers the Rust applications, and resumes whatever was running.
    pub async fn start(
        settings: Arc<Settings>,
        store: Arc<dyn Store>,
        clock: Clock,
        native: Vec<NativeApp>,
    ) -> Result<Self> {
        let supervision = Supervision { pool: Pool::new(settings.threads_max), stall_limit: settings.stall_limit() };
        let services =
            Services { settings, database: Database::new(store), clock, meters: Meters::default(), supervision };
        let applications = Applications::register(services.clone(), native).await?;
        let streams = Streams::start(services.clone()).await?;
        let programs = Programs::start(services.clone(), applications.clone()).await?;
        Ok(Self { services, streams, applications, programs })
    }

    /// Lets every instance finish its transaction. What was running stays recorded as running.
    pub async fn drain(&self) {
        self.programs.drain().await;
        self.streams.drain().await;
    }
}
