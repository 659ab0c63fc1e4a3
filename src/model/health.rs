//! The health report of a namespace, as the server sends it and the command line reads it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Severity {
    Ok,
    /// The work goes on, but something needs a look.
    Warning,
    /// Some work is not being done.
    Failure,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HealthReport {
    /// The worst severity among the problems.
    pub status: Severity,
    /// All of them, with the failures first.
    pub problems: Vec<Problem>,
    /// Empty for a user who may not see the monitor API.
    pub services: Vec<ServiceHealth>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceHealth {
    pub name: String,
    pub description: String,
    /// `OK` or `NOTOK`.
    pub status: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub severity: Severity,
    /// The kind of problem, such as `diskFull`. Later versions may add kinds.
    pub code: String,
    /// What has the problem, for people to read.
    pub subject: String,
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<ProgramPlace>,
    /// A connector's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connector: Option<String>,
    /// A topic's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// A materialized view's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ProgramPlace {
    pub app: String,
    /// As in the program's path, such as `flows`.
    #[serde(rename = "type")]
    pub kind: String,
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flowlet: Option<String>,
}

impl HealthReport {
    pub fn new(mut problems: Vec<Problem>, services: Vec<ServiceHealth>) -> Self {
        problems.sort_by_key(|problem| std::cmp::Reverse(problem.severity));
        Self { status: problems.first().map_or(Severity::Ok, |problem| problem.severity), problems, services }
    }
}
