//! A version of an application that is ready to be deployed.

use std::sync::Arc;

use crate::apps::package::code::AppCode;
use crate::model::names::AppId;
use crate::model::spec::AppSpec;
use crate::sql::declared::DeclaredSql;
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::deploy::{DeployOptions, Deployment};

/// An archive whose declaration has been checked, and whose SQL has been planned.
#[derive(Clone)]
pub struct Release {
    pub id: AppId,
    pub spec: Arc<AppSpec>,
    pub archive: Arc<Archive>,
    pub code: Arc<dyn AppCode>,
    pub sql: Arc<DeclaredSql>,
    pub options: DeployOptions,
}

impl Release {
    pub fn deployment(&self) -> Deployment<'_> {
        let Self { id, spec, archive, sql, options, .. } = self;
        Deployment { id, spec, archive: Some(archive), sql: Some(&**sql), options: *options }
    }
}
