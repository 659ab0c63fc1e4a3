//! Deploying an application and rolling it back, for real or as a dry run.

use actix_web::http::header::LOCATION;
use actix_web::{HttpRequest, HttpResponse, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::apps::TAG;
use crate::actors::programs::release::Release;
use crate::control::applications::Upload;
use crate::control::upgrade;
use crate::http::openapi::{About, EXAMPLE_MS, Nullable, Operation, Shape};
use crate::http::server::audit;
use crate::http::server::body::{Body, Limit, SMALL_JSON};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json, text};
use crate::http::server::state::State;
use crate::model::error::Error;
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::deploy::DeployOptions;
use crate::storage::catalog::deploy_plan::DeployPlan;
use crate::storage::catalog::versions::RollbackTarget;
use crate::storage::records::apps::AppVersion;

const ARCHIVE_NAME_BYTES_MAX: usize = 255;

fn with_dry_run(it: Operation) -> Operation {
    let plan = json!({
        "application": "Shop",
        "current": { "revision": 1, "version": "1.0", "archive": "app.js" },
        "next": { "revision": 2, "version": "1.1", "archive": "app.js" },
        "restarts": [{ "type": "flow", "name": "Totals" }], "stops": [],
        "added": [{ "type": "flowlet", "name": "Totals.summer" }],
        "removed": [{ "type": "flowlet", "name": "Totals.sum" }], "renamed": [],
        "readsFromStart": [{ "flowlet": "Totals.summer", "stream": "orders", "events": 30 }], "resumes": [],
    });
    it.query("dryRun", Shape::flag(false), "Change nothing, and answer with what it would do, as JSON")
        .query("ifRevision", Shape::number(), "Answer 409 unless the application is at this revision; 0 if it is new")
        .gives(Shape::of::<DeployPlan>(plan))
}

async fn dry_run(state: &State, request: &HttpRequest, release: Release, restarts: bool) -> Reply {
    audit::describe(request, format_args!("{} (dry run)", release.id.name));
    json(state.control.applications.dry_run(release, restarts).await?)
}

pub const DEPLOY: About = |it| {
    let module =
        r#"export default { name: "Hello", procedures: { Greeting: { methods: { greet: () => "Hello" } } } };"#;
    let is_named = it.path_has("{app}");
    let it = it
        .variable("app", Shape::name().example("Hello"), "The name that the archive must declare")
        .query("restart", Shape::flag(false), "Upgrade it even while its programs run")
        .takes_as("application/octet-stream", Shape::bytes().example(module))
        .gives_text("Deploy Complete")
        .gives_header("Location", "The application's path");
    let it = with_dry_run(it).header("X-Archive-Name", Shape::text().example("hello.js"), "The file's name");
    match is_named {
        true => it.is(TAG, "deploy named app", "Deploy an ES module or a zip as this application"),
        false => it.required().is(TAG, "deploy app", "Deploy an ES module or a zip"),
    }
};

pub async fn deploy(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.root.settings.archive_bytes_max, "archive_bytes_max");
    let Body { bytes, lease: _lease } = state.bodies.read(&request, payload, limit).await?;
    let expected = params::optional_app(&request)?.map(|app| app.name);
    let name = params::header(&request, "x-archive-name")?.or(expected.as_ref().map(|_| "app.js"));
    let name = name.filter(|name| (1..=ARCHIVE_NAME_BYTES_MAX).contains(&name.len())).ok_or_else(|| {
        Error::invalid(format!(
            "send the file's name, of at most {ARCHIVE_NAME_BYTES_MAX} bytes, in a header: X-Archive-Name: app.js"
        ))
    })?;
    let query = Query::any(&request)?;
    let (restarts, is_dry_run) = (query.flag("restart")? == Some(true), query.is_dry_run()?);
    let options = DeployOptions { if_revision: query.number("ifRevision")?, rollback_to: None };
    let upload = Upload { archive: Archive { name: name.to_owned(), bytes }, expected, options };
    let release = state.control.applications.check(&params::namespace(&request), upload).await?;
    if is_dry_run {
        return dry_run(&state, &request, release, restarts).await;
    } else if restarts {
        upgrade::deploy(&state.control, &release).await?;
    } else {
        state.control.applications.deploy(&release).await?;
    }
    audit::describe(&request, &release.id.name);
    Ok(HttpResponse::Ok()
        .insert_header((LOCATION, release.id.path()))
        .content_type("text/plain; charset=utf-8")
        .body("Deploy Complete"))
}

#[derive(Serialize, JsonSchema)]
struct VersionJson {
    revision: u64,
    version: Nullable<String>,
    archive: String,
    deployed: u64,
    current: bool,
}

pub const VERSIONS: About = |it| {
    let version =
        json!({ "revision": 3, "version": "1.2.0", "archive": "app.js", "deployed": EXAMPLE_MS, "current": true });
    it.is(TAG, "list app versions", "List an application's last ten deploys")
        .gives(Shape::derived::<VersionJson>(version).named("AppVersion").list())
};

pub async fn versions(state: State, request: HttpRequest) -> Reply {
    let versions = state.control.applications.versions(&params::app(&request)?)?;
    let render = |(index, AppVersion { revision, version, deployed_ms, archive, .. })| VersionJson {
        revision,
        version: Nullable(version),
        archive: archive.name,
        deployed: deployed_ms,
        current: index == 0,
    };
    json(versions.into_iter().enumerate().map(render).collect::<Vec<_>>())
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rollback {
    revision: Option<u64>,
    version: Option<String>,
}

pub const ROLL_BACK: About = |it| {
    with_dry_run(it)
        .is(TAG, "roll back app", "Upgrade an application to an earlier deploy")
        .note("Give a `revision` or a `version`, or neither for the deploy before this one.")
        .may_take(Shape::of::<Rollback>(json!({})))
        .gives_text("")
};

pub async fn roll_back(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    const SHAPE: &str = r#"{"revision": 3} or {"version": "1.2.0"}"#;
    let query = Query::of(&request, &["dryRun", "ifRevision"])?;
    let (is_dry_run, if_revision) = (query.is_dry_run()?, query.number("ifRevision")?);
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let wanted = match if body.text()?.is_some() { body.json(SHAPE)? } else { Rollback::default() } {
        Rollback { revision: None, version: None } => RollbackTarget::Previous,
        Rollback { revision: Some(revision), version: None } => RollbackTarget::Revision(revision),
        Rollback { revision: None, version: Some(version) } => RollbackTarget::Version(version),
        _ => return Err(Error::invalid(format!("the body must be {SHAPE}, and not both")).into()),
    };
    let release = upgrade::earlier_release(&state.control, &params::app(&request)?, wanted, if_revision).await?;
    if is_dry_run {
        return dry_run(&state, &request, release, true).await;
    }
    upgrade::deploy(&state.control, &release).await?;
    text("")
}
