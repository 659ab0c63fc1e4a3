//! Stream apps: deployed flows that are bound to topics.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::counters::{Metrics, counter, metrics_example};
use super::objects::{check_name, id, object_operation};
use crate::actors::programs::Status;
use crate::control::pipelines::{self, AppChange, StreamApp};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Operation, Shape};
use crate::http::server::body::{Body, Limit, SMALL_JSON};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::http::server::{audit, params};
use crate::model::error::{Error, Result, listed};
use crate::model::names::{Name, ProgramKind};
use crate::storage::catalog::archives::Archive;
use crate::storage::records::pipelines::StreamAppRecord;

const TAG: &str = "Stream apps";
const UPLOAD_FIELDS_MAX: usize = 32;
const SHAPE: &str = r#"{"app": "Shop", "flow": "Clean", "fromTopics": ["…"], "toTopics": ["…"], "instances": 1}"#;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StreamAppChange {
    name: Option<String>,
    app: Option<String>,
    /// May be left out if the application has one.
    flow: Option<String>,
    from_topics: Option<Vec<String>>,
    to_topics: Option<Vec<String>>,
    /// For each flowlet.
    instances: Option<usize>,
}

impl StreamAppChange {
    fn change(self) -> Result<AppChange> {
        Ok(AppChange {
            name: check_name(self.name)?,
            from: self.from_topics,
            to: self.to_topics,
            instances: self.instances,
        })
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AppJson {
    #[schemars(with = "String")]
    id: Uuid,
    name: String,
    app: Name,
    flow: Name,
    jar_name: String,
    from_topics: Vec<Name>,
    to_topics: Vec<Name>,
    instances: usize,
    last_modified: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<AppState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    metrics: Metrics,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum AppState {
    Running,
    Failed,
}

pub fn render(StreamApp { record, status, instances, progress }: &StreamApp) -> AppJson {
    let (state, error) = match status {
        Status::Stopped => (None, None),
        Status::Failed(error) => (Some(AppState::Failed), Some(error)),
        Status::Running(error) => (Some(AppState::Running), error.as_ref()),
        Status::Starting | Status::Stopping => (Some(AppState::Running), None),
    };
    let counters = progress.iter().map(|(started_ms, inputs)| {
        counter("rows", *inputs, "rows", "inputs that the flowlets have ever processed", *started_ms)
    });
    AppJson {
        id: record.id,
        name: record.name.clone(),
        app: record.flow.app.name.clone(),
        flow: record.flow.name.clone(),
        jar_name: record.upload.as_ref().map_or("", |(_, name)| name).to_owned(),
        from_topics: record.from.clone(),
        to_topics: record.to.clone(),
        instances: *instances,
        last_modified: record.modified_ms,
        state,
        error: error.cloned(),
        metrics: Metrics { counters: counters.collect() },
    }
}

/// Without a name for the flow, the application must have just one.
fn new_app(state: &State, request: &HttpRequest, app: Name, flow: Option<&str>) -> Result<StreamAppRecord> {
    let app = params::namespace(request).app(app);
    let flows = state.control.applications.get(&app).map_err(|error| Error::invalid(error.to_string()))?.flows;
    let flow = match (flow, flows.keys().next()) {
        (Some(flow), _) => Name::parse("flow", flow)?,
        (None, Some(only)) if flows.len() == 1 => only.clone(),
        _ => {
            return Err(Error::invalid(format!(
                "{app} has {} flows; POST /v0/stream with its name as app, and one as flow",
                flows.len()
            )));
        }
    };
    Ok(StreamAppRecord::new(app.program(ProgramKind::Flow, flow)))
}

fn app_shape() -> Shape {
    let app = json!({
    "id": EXAMPLE_ID, "name": "Clean", "app": "Clean", "flow": "Copy", "jarName": "clean.js",
    "fromTopics": [EXAMPLE_ID], "toTopics": [EXAMPLE_ID], "instances": 1, "lastModified": EXAMPLE_MS,
    "state": "RUNNING", "error": "what holds it up", "metrics": metrics_example(),
    });
    Shape::derived::<AppJson>(app).named("StreamApp")
}

fn app_operation(it: Operation, id: &str, summary: &str) -> Operation {
    object_operation(it, TAG, id, summary).alias("/property/", "property").alias("/jars/", "upload").gives(app_shape())
}

fn uploads_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("id", Shape::id(), "The pipeline's id").gives(app_shape().list())
}

pub const LIST: About = |it| it.is(TAG, "list stream apps", "List the stream apps").gives(app_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(pipelines::apps(&state.root, &params::namespace(&request))?.iter().map(render).collect::<Vec<_>>())
}

pub const GET: About = |it| app_operation(it, "get stream app", "Get a stream app");

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(&pipelines::app(&state.root, &params::namespace(&request), id(&request)?)?))
}

pub const CREATE: About = |it| {
    it.is(TAG, "create stream app", "Bind a deployed flow's `topic:from` and `topic:to` to topics")
        .takes(Shape::of::<StreamAppChange>(
            json!({ "app": "Clean", "fromTopics": ["orders"], "toTopics": ["cleaned"] }),
        ))
        .gives(app_shape())
};

pub async fn create(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let given: StreamAppChange = state.bodies.read(&request, payload, SMALL_JSON).await?.json(SHAPE)?;
    let app = Name::parse(
        "application",
        given.app.as_deref().ok_or_else(|| Error::invalid(format!("app is missing; send {SHAPE}")))?,
    )?;
    json(render(
        &pipelines::put_app(&state.root, new_app(&state, &request, app, given.flow.as_deref())?, given.change()?)
            .await?,
    ))
}

pub const UPDATE: About = |it| {
    app_operation(it, "update stream app", "Change what is given of a stream app")
        .takes(Shape::of::<StreamAppChange>(json!({ "instances": 2 })))
};

pub async fn update(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let given: StreamAppChange = state.bodies.read(&request, payload, SMALL_JSON).await?.json(SHAPE)?;
    let app = pipelines::app(&state.root, &params::namespace(&request), id(&request)?)?.record;
    if given.app.as_deref().is_some_and(|name| name != app.flow.app.name.as_str())
        || given.flow.as_deref().is_some_and(|name| name != app.flow.name.as_str())
    {
        return Err(Error::invalid("the app and flow of a stream app can't change; make another").into());
    }
    json(render(&pipelines::put_app(&state.root, app, given.change()?).await?))
}

pub const DELETE: About = |it| app_operation(it, "delete stream app", "Delete a stream app; its application stays");

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(render(&pipelines::delete_app(&state.root, &params::namespace(&request), id(&request)?).await?))
}

pub const SWITCH: About = |it| app_operation(it, "{action} stream app", "{action} a stream app");

pub async fn switch(state: State, request: HttpRequest) -> Reply {
    json(render(
        &pipelines::switch_app(
            &state.root,
            &params::namespace(&request),
            id(&request)?,
            params::segment(&request, "action") == "start",
        )
        .await?,
    ))
}

pub const UPLOADS: About =
    |it| uploads_operation(it, "list stream app uploads", "List the stream apps uploaded for a pipeline");

/// The path's id is that of a pipeline.
pub async fn uploads(state: State, request: HttpRequest) -> Reply {
    let (pipeline, apps) = (id(&request)?, pipelines::apps(&state.root, &params::namespace(&request))?);
    json(
        apps.iter()
            .filter(|app| app.record.upload.as_ref().is_some_and(|(id, _)| *id == pipeline))
            .map(render)
            .collect::<Vec<_>>(),
    )
}

pub const UPLOAD: About = |it| {
    let module = r#"export default { name: "Clean", flows: { Copy: { flowlets: {
  copy: { from: "topic:from", process: (event, ctx) => ctx.send("topic:to", event.json()) } } } } };"#;
    let form = Shape::like(json!({ "streamapp": module })).member("streamapp", json!({ "format": "binary" }));
    uploads_operation(it, "upload stream app", "Deploy files, and make the one flow of each a stream app")
        .note("The field `streamapp` may be repeated. All files are deployed, or none.")
        .takes_as("multipart/form-data", form)
};

/// The files in a multipart form's fields `streamapp`, of which there must be one at least.
async fn archives_in(content_type: &str, body: web::Bytes) -> Result<Vec<Archive>> {
    let wrong = |cause: &dyn std::fmt::Display| {
        Error::invalid(format!("send a multipart form with each file as a field streamapp: {cause}"))
    };
    let boundary = multer::parse_boundary(content_type).map_err(|error| wrong(&error))?;
    let mut form = multer::Multipart::new(futures_util::stream::iter([Ok::<_, Error>(body)]), boundary);
    let mut archives = Vec::new();
    for fields in 0.. {
        let Some(field) = form.next_field().await.map_err(|error| wrong(&error))? else { break };
        if fields == UPLOAD_FIELDS_MAX {
            return Err(Error::too_large(format!("an upload may have {UPLOAD_FIELDS_MAX} fields; send it in parts")));
        }
        if field.name() == Some("streamapp") {
            let name = check_name(field.file_name().map(str::to_owned))?.unwrap_or_else(|| "app.js".to_owned());
            archives.push(Archive { name, bytes: field.bytes().await.map_err(|error| wrong(&error))?.into() });
        }
    }
    if archives.is_empty() { Err(wrong(&"there is none")) } else { Ok(archives) }
}

/// The path's id is that of a pipeline.
pub async fn upload(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.root.settings.archive_bytes_max, "archive_bytes_max");
    let (Body { bytes, lease: _lease }, namespace) =
        (state.bodies.read(&request, payload, limit).await?, params::namespace(&request));
    if params::Query::any(&request)?.is_dry_run()? {
        return Err(Error::invalid("this route has no dry run; send the file to POST /v2/apps?dryRun=true").into());
    }
    let pipeline = pipelines::get(&state.root, &namespace, id(&request)?)?.record.id;
    let archives = archives_in(params::header(&request, "content-type")?.unwrap_or_default(), bytes.into()).await?;
    let apps = pipelines::upload_apps(&state.control, &namespace, pipeline, archives).await?;
    audit::describe(&request, listed(apps.iter().map(|app| &app.record.flow.app.name)));
    json(apps.iter().map(render).collect::<Vec<_>>())
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct UploadName {
    jar_name: String,
}

pub const RENAME_UPLOAD: About = |it| {
    app_operation(it, "rename stream app", "Rename a stream app's file")
        .takes(Shape::of::<UploadName>(json!({ "jarName": "clean.js" })))
};

pub async fn rename_upload(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let UploadName { jar_name } =
        state.bodies.read(&request, payload, SMALL_JSON).await?.json(r#"{"jarName": "app.zip"}"#)?;
    let app = pipelines::app(&state.root, &params::namespace(&request), id(&request)?)?.record;
    let pipeline = app
        .upload
        .as_ref()
        .map(|(pipeline, _)| *pipeline)
        .ok_or_else(|| Error::not_found(format!("{app} was not uploaded here")))?;
    let upload = check_name(Some(jar_name))?.map(|name| (pipeline, name));
    json(render(&pipelines::put_app(&state.root, StreamAppRecord { upload, ..app }, AppChange::default()).await?))
}
