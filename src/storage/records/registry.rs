//! The services and configuration values of the registry.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::names::Namespace;
use crate::model::registry::{ConfigId, ServiceSpec};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ServiceRecord {
    pub namespace: Namespace,
    pub spec: ServiceSpec,
    pub last_seen: Option<TimeMs>,
    /// `None` for a custom service of this server, which is registered exactly while it runs.
    pub lease: Option<ServiceLease>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ServiceLease {
    /// The first token, which tells this service from an earlier one with the same id.
    pub id: Uuid,
    pub token: Uuid,
    pub previous_token: Uuid,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ValueRecord {
    pub id: ConfigId,
    pub value: String,
}
