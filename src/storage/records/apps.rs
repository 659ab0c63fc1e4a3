//! Deployed applications, with their archives and the versions that are kept for a rollback.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::checkpoints::FlowletId;
use super::wiring::FlowWiring;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::spec::{AppSpec, FlowSpec, Renames, renamed};
use crate::storage::engine::store::LogId;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AppRecord {
    pub spec: AppSpec,
    /// `None` for a Rust application, whose code is in the binary.
    pub archive: Option<StoredArchive>,
    pub wiring: BTreeMap<Name, FlowWiring>,
    /// The versions whose archives are kept, newest first. The first is the deployed version.
    pub versions: Vec<AppVersion>,
}

impl AppRecord {
    /// The number of the deployed version, or 0 for an application in Rust, which has no revisions.
    pub fn revision(&self) -> u64 {
        self.versions.first().map_or(0, |version| version.revision)
    }

    pub fn with_new_names(&self, renames: &Renames) -> Self {
        let flow = |(name, wiring): (&Name, &FlowWiring)| {
            let (name, mut wiring) = (renamed(&renames.flows, name), wiring.clone());
            renames.flowlets.get(name).inspect(|new_names| wiring.rename_flowlets(new_names));
            (name.clone(), wiring)
        };
        Self { spec: renames.apply(&self.spec), wiring: self.wiring.iter().map(flow).collect(), ..self.clone() }
    }

    pub fn flow(&self, name: &Name) -> Result<(&FlowSpec, &FlowWiring)> {
        let missing = || Error::not_found(format!("application {} has no flow {name}", self.spec.name));
        self.spec.flows.get(name).zip(self.wiring.get(name)).ok_or_else(missing)
    }
}

/// An application's archive, which is stored in pieces as a log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredArchive {
    pub name: String,
    pub(in crate::storage) log: LogId,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AppVersion {
    /// Counts the application's deploys, from 1.
    pub revision: u64,
    /// The version that the application declares.
    pub version: Option<String>,
    pub deployed_ms: TimeMs,
    pub archive: StoredArchive,
    /// The ids that this version's flowlets had. `None` if the next newer version has the same ids, or if this version
    /// is the newest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::storage) flowlet_ids: Option<FlowletIds>,
}

/// The ids of flowlets, by the name of the flow and then of the flowlet.
pub type FlowletIds = BTreeMap<Name, BTreeMap<Name, FlowletId>>;
