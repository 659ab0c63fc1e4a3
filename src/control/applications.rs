//! Deploys and deletes applications, and finds the code of a deployed one.

use std::collections::HashMap;
use std::sync::Arc;

use crate::actors::off_thread;
use crate::actors::root::Services;
use crate::actors::supervision::concurrency_limit::ConcurrencyLimit;
use crate::apps::api::builder::NativeApp;
use crate::apps::api::handlers::Code;
use crate::apps::js::JsCode;
use crate::apps::package::archive::Sources;
use crate::model::error::{Error, Result};
use crate::model::meters::Place;
use crate::model::names::{AppId, Name, Namespace};
use crate::model::spec::{AppSpec, Arguments};
use crate::storage::catalog::apps::{self, AppRecord, Archive, DeployOptions, Deployment};
use crate::storage::catalog::deploy_plan::{self, DeployPlan};
use crate::storage::catalog::programs;
use crate::storage::catalog::versions::{self, Version};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

#[derive(Clone)]
pub struct Applications {
    services: Services,
    native: Arc<HashMap<AppId, Arc<dyn Code>>>,
    /// Each deploy evaluates a module, with a thread and a JavaScript heap of its own.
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

/// An archive whose declaration has been checked.
#[derive(Clone)]
pub struct Release {
    pub id: AppId,
    pub spec: Arc<AppSpec>,
    pub archive: Arc<Archive>,
    pub code: Arc<dyn Code>,
    pub options: DeployOptions,
}

impl Release {
    pub fn deployment(&self) -> Deployment<'_> {
        Deployment { id: &self.id, spec: &self.spec, archive: Some(&self.archive), options: self.options }
    }
}

impl Applications {
    /// Deploys the applications that are built into this binary, before anything runs.
    pub async fn register(services: Services, apps: Vec<NativeApp>) -> Result<Self> {
        let mut native = HashMap::new();
        for NativeApp { spec, code } in &apps {
            let id = Namespace::default().app(spec.name.clone());
            if native.insert(id.clone(), code.clone()).is_some() {
                return Err(Error::invalid(format!("{id} is registered twice")));
            }
        }
        let now_ms = services.clock.now_ms();
        let register = |txn: &mut Txn, spec: &AppSpec| {
            let id = Namespace::default().app(spec.name.clone());
            let deployment = Deployment { id: &id, spec, archive: None, options: DeployOptions::default() };
            apps::deploy(txn, deployment, now_ms).map_err(|error| error.at(&id))?;
            // Unless it is a job or a workflow, a program starts by itself the first time that it is seen. Later it
            // keeps the state it was left in.
            for program in spec
                .programs()
                .filter(|(kind, ..)| !kind.is_batch())
                .map(|(kind, name, _)| id.program(kind, name.clone()))
            {
                if txn.load(&keys::program(&program))?.is_none() {
                    programs::begin_run(txn, &program, &Arguments::new(), None, now_ms)?;
                }
            }
            Ok(())
        };
        for app in &apps {
            services.database.transact(|txn| register(txn, &app.spec)).await?;
        }
        let workers = Arc::new(ConcurrencyLimit::load(&services.database, "appfabric", 2)?);
        Ok(Self { services, native: Arc::new(native), workers, upgrading: Arc::default() })
    }

    /// For an application that is stopped.
    pub async fn deploy(&self, release: &Release) -> Result<()> {
        self.services.database.transact(|txn| self.install(txn, release)).await?;
        self.forget_retired_metrics(&release.id, &release.spec);
        Ok(())
    }

    /// Stores a checked archive of an application that is stopped.
    pub(super) fn install(&self, txn: &mut Txn, release: &Release) -> Result<()> {
        apps::check_stopped(txn, &release.id, ", or deploy with ?restart=true")?;
        apps::deploy(txn, release.deployment(), self.services.clock.now_ms()).map(drop)
    }

    /// What a deploy would do, or why it would be refused. No instance is tried, since an `init` may call a service
    /// that writes.
    pub async fn dry_run(&self, release: Release, restarts: bool) -> Result<DeployPlan> {
        let this = self.clone();
        off_thread(move || {
            let (txn, now_ms) = (this.services.database.read(), this.services.clock.now_ms());
            deploy_plan::dry_run(txn, release.deployment(), now_ms, |txn| match restarts {
                true => versions::replace(txn, release.deployment(), |_| true, now_ms).map(drop),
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
        if self.native.contains_key(&id) {
            return Err(Error::conflict(format!("{id} is built into this server; deploy under another name")));
        }
        Ok(Release { id, spec: Arc::new(spec), archive: Arc::new(archive), code: Arc::new(code), options })
    }

    /// Newest first.
    pub fn versions(&self, id: &AppId) -> Result<Vec<Version>> {
        apps::get(&mut self.services.database.read(), id).map(|app| app.versions)
    }

    /// Drops the series of programs, flowlets and runnables that this version does not have.
    pub(super) fn forget_retired_metrics(&self, id: &AppId, spec: &AppSpec) {
        let (app, mut programs, mut kept) = (Place::of_app(id), Vec::new(), Vec::new());
        for (kind, name, _) in spec.programs() {
            let program = id.program(kind, name.clone());
            let components = spec.components(kind, name).unwrap_or_default().into_keys();
            kept.extend(components.map(|name| Place::of_component(&program.component(name))));
            if kind.is_batch() { &mut kept } else { &mut programs }.push(Place::of_program(&program));
        }
        let is_kept = |place: &Place| programs.contains(place) || kept.iter().any(|kept| kept.encloses(place));
        self.services.meters.forget(|key| app.encloses(&key.place) && !is_kept(&key.place));
    }

    async fn read_declaration(&self, archive: Archive) -> Result<(AppSpec, JsCode)> {
        let (settings, supervision) = (self.services.settings.clone(), &self.services.supervision);
        let read = move || {
            let code = JsCode::new(Sources::unpack(archive, settings.archive_bytes_max)?);
            Ok((code.declaration(&settings)?, code))
        };
        let spec = supervision.pool.run(supervision.stall_limit, read).await?;
        spec.unwrap_or_else(|| {
            Err(Error::invalid("the module did not finish loading within the time limit (call_timeout_ms)"))
        })
    }

    pub fn list(&self, namespace: &Namespace) -> Result<Vec<AppSpec>> {
        Ok(self.services.database.read().load_all(&keys::apps(namespace))?.into_iter().map(|app| app.spec).collect())
    }

    pub fn get(&self, id: &AppId) -> Result<AppSpec> {
        apps::get(&mut self.services.database.read(), id).map(|app| app.spec)
    }

    /// Deletes all of them or none.
    pub async fn delete(&self, ids: &[AppId]) -> Result<()> {
        self.services.database.transact(|txn| ids.iter().try_for_each(|id| apps::delete(txn, id))).await?;
        self.services.log_buffer.forget(|program| ids.contains(&program.app));
        ids.iter().for_each(|id| self.services.meters.forget_within(&Place::of_app(id)));
        Ok(())
    }

    pub async fn load(&self, id: &AppId) -> Result<(AppRecord, Arc<dyn Code>)> {
        let mut txn = self.services.database.read();
        let app = apps::get(&mut txn, id)?;
        let Some(stored) = app.archive.clone() else {
            let elsewhere = || Error::unrunnable(format!("{id} is written in Rust, and this binary does not have it"));
            return Ok((app, self.native.get(id).cloned().ok_or_else(elsewhere)?));
        };
        // It was within the limit when it was deployed, and a lower limit since must not strand it.
        let sources = off_thread(move || Sources::unpack(stored.read(&txn)?, usize::MAX / 2)).await?;
        Ok((app, Arc::new(JsCode::new(sources))))
    }
}
