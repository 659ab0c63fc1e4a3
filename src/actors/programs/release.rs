//! A version of an application that is ready to be deployed.

use std::sync::Arc;

use crate::apps::package::code::AppCode;
use crate::model::names::AppId;
use crate::model::spec::AppSpec;
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::deploy::{DeployOptions, Deployment};

/// An archive whose declaration has been checked.
#[derive(Clone)]
pub struct Release {
    pub id: AppId,
    pub spec: Arc<AppSpec>,
    pub archive: Arc<Archive>,
    pub code: Arc<dyn AppCode>,
    pub options: DeployOptions,
}

impl Release {
    pub fn deployment(&self) -> Deployment<'_> {
        Deployment { id: &self.id, spec: &self.spec, archive: Some(&self.archive), options: self.options }
    }
}
