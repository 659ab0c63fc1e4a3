//! Deploys and deletes applications.

use std::sync::Arc;

use crate::actors::off_thread;
use crate::actors::programs::code_loader::CodeLoader;
use crate::actors::programs::release::Release;
use crate::actors::queries::DeclarationPlanner;
use crate::actors::root::Root;
use crate::actors::supervision::Supervision;
use crate::actors::supervision::concurrency_limit::ConcurrencyLimit;
use crate::apps::context::program_log::LogBuffer;
use crate::apps::js::JsCode;
use crate::apps::package::archive::Sources;
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::model::meters::{Meters, MetricPath};
use crate::model::names::{AppId, Name, Namespace};
use crate::model::settings::Settings;
use crate::model::spec::AppSpec;
use crate::sql::declared::Tolerance;
use crate::storage::catalog::apps;
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::deploy::{self, DeployOptions};
use crate::storage::catalog::deploy_plan::{self, DeployPlan};
use crate::storage::records::apps::AppVersion;
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

#[derive(Clone)]
pub struct Applications {
    database: Database,
    clock: Clock,
    settings: Arc<Settings>,
    meters: Meters,
    log_buffer: Arc<LogBuffer>,
    supervision: Supervision,
    code_loader: CodeLoader,
    /// Bounds the deploys at once. Each evaluates a module, with a thread and a JavaScript heap of its own.
    pub(super) workers: Arc<ConcurrencyLimit>,
    /// Held during an upgrade.
    pub(super) upgrading: Arc<tokio::sync::Mutex<()>>,
}

/// An archive as a user has sent it.
pub struct Upload {
    pub archive: Archive,
    /// The name that the archive must declare.
    pub expected: Option<Name>,
    pub options: DeployOptions,
}

impl From<Archive> for Upload {
    fn from(archive: Archive) -> Self {
        Self { archive, expected: None, options: DeployOptions::default() }
    }
}

impl Applications {
    pub fn new(root: &Root) -> Result<Self> {
        Ok(Self {
            database: root.database.clone(),
            clock: root.clock.clone(),
            settings: root.settings.clone(),
            meters: root.meters.clone(),
            log_buffer: root.log_buffer.clone(),
            supervision: root.supervision.clone(),
            code_loader: root.code_loader.clone(),
            workers: Arc::new(ConcurrencyLimit::load(&root.database, "appfabric", 2)?),
            upgrading: Arc::default(),
        })
    }

    /// Deploys a release of an application that is stopped.
    pub async fn deploy(&self, release: &Release) -> Result<()> {
        self.database.transact(|txn| self.install(txn, release)).await?;
        self.forget_retired_metrics(&release.id, &release.spec);
        Ok(())
    }

    /// Stores a checked archive of an application that is stopped.
    pub(super) fn install(&self, txn: &mut Txn, release: &Release) -> Result<()> {
        apps::check_stopped(txn, &release.id, ", or deploy with ?restart=true")?;
        deploy::deploy(txn, release.deployment(), self.clock.now_ms()).map(drop)
    }

    /// What a deploy would do, or why it would be refused. No instance is tried, since an `init` may call a service
    /// that writes.
    pub async fn dry_run(&self, release: Release, restarts: bool) -> Result<DeployPlan> {
        let this = self.clone();
        off_thread(move || {
            let (txn, now_ms) = (this.database.read(), this.clock.now_ms());
            deploy_plan::dry_run(txn, release.deployment(), now_ms, |txn| match restarts {
                true => deploy::replace(txn, release.deployment(), |_| true, now_ms).map(drop),
                false => this.install(txn, &release),
            })
        })
        .await
    }

    pub async fn check(&self, namespace: &Namespace, upload: Upload) -> Result<Release> {
        let Upload { archive, expected, options } = upload;
        let _worker = self.workers.acquire(1).await?;
        let (spec, code) = self.read_declaration(archive.clone()).await?;
        let id = namespace.app(spec.name.clone());
        if let Some(expected) = expected.filter(|expected| *expected != spec.name) {
            return Err(Error::invalid(format!("the archive declares the name {}, not {expected}", spec.name)));
        }
        if self.code_loader.is_native(&id) {
            return Err(Error::conflict(format!("{id} is built into this server; deploy under another name")));
        }
        let (database, clock, settings) = (self.database.clone(), self.clock.clone(), self.settings.clone());
        let tolerance = if options.rollback_to.is_some() { Tolerance::Additions } else { Tolerance::None };
        let sql = Arc::new(DeclarationPlanner { database, clock, settings }.plan(&id, &spec, tolerance).await?);
        Ok(Release { id, spec: Arc::new(spec), archive: Arc::new(archive), code: Arc::new(code), sql, options })
    }

    /// The application's versions, newest first.
    pub fn versions(&self, id: &AppId) -> Result<Vec<AppVersion>> {
        apps::get(&mut self.database.read(), id).map(|app| app.versions)
    }

    /// Drops the series of programs, flowlets and runnables that this version does not have.
    pub(super) fn forget_retired_metrics(&self, id: &AppId, spec: &AppSpec) {
        let (app, mut programs, mut kept) = (MetricPath::of_app(id), Vec::new(), Vec::new());
        for (kind, name, _) in spec.programs() {
            let program = id.program(kind, name.clone());
            let components = spec.components(kind, name).unwrap_or_default().into_keys();
            kept.extend(components.map(|name| MetricPath::of_component(&program.component(name))));
            if kind.is_batch() { &mut kept } else { &mut programs }.push(MetricPath::of_program(&program));
        }
        let is_kept = |path: &MetricPath| programs.contains(path) || kept.iter().any(|kept| kept.encloses(path));
        self.meters.forget(|key| app.encloses(&key.path) && !is_kept(&key.path));
    }

    async fn read_declaration(&self, archive: Archive) -> Result<(AppSpec, JsCode)> {
        let (settings, supervision) = (self.settings.clone(), &self.supervision);
        let read = move || {
            let code = JsCode::new(Sources::unpack(archive, settings.archive_bytes_max)?);
            Ok((code.declaration(&settings)?, code))
        };
        let spec = supervision.user_pool.run(supervision.stall_limit, read).await?;
        spec.unwrap_or_else(|| {
            Err(Error::invalid("the module did not finish loading within the time limit (call_timeout_ms)"))
        })
    }

    pub fn list(&self, namespace: &Namespace) -> Result<Vec<AppSpec>> {
        Ok(self.database.read().load_all(&keys::apps(namespace))?.into_iter().map(|app| app.spec).collect())
    }

    pub fn get(&self, id: &AppId) -> Result<AppSpec> {
        apps::get(&mut self.database.read(), id).map(|app| app.spec)
    }

    /// Deletes all of the applications or none.
    pub async fn delete(&self, ids: &[AppId]) -> Result<()> {
        self.database.transact(|txn| ids.iter().try_for_each(|id| deploy::delete_app(txn, id))).await?;
        self.log_buffer.forget(|program| ids.contains(&program.app));
        ids.iter().for_each(|id| self.meters.forget_within(&MetricPath::of_app(id)));
        Ok(())
    }
}
