//! Deploying, listing and deleting applications.

use actix_web::{HttpRequest, HttpResponse, web};
use serde_json::{Value, json};

use super::error::{Reply, done, json};
use super::{State, params};
use crate::http::body::{Body, Limit};
use crate::model::error::{Error, Result};
use crate::model::names::ProgramKind;
use crate::model::spec::AppSpec;
use crate::storage::catalog::apps::Archive;

const ARCHIVE_NAME_BYTES_MAX: usize = 255;

fn summary(app: &AppSpec) -> Value {
    let mut summary = json!({ "type": "App", "id": app.name, "name": app.name, "description": app.description });
    if let Some(version) = &app.version {
        summary["version"] = version.as_str().into();
    }
    summary
}

pub async fn deploy(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let limit = Limit(state.fabric.services.settings.archive_bytes_max, "archive_bytes_max");
    let Body { bytes, lease: _lease } = state.bodies.read(&request, payload, limit).await?;
    let expected = params::optional_app(&request)?.map(|app| app.name);
    let name = params::header(&request, "x-archive-name")?.or(expected.as_ref().map(|_| "app.js"));
    let name = name.filter(|name| (1..=ARCHIVE_NAME_BYTES_MAX).contains(&name.len())).ok_or_else(|| {
        Error::invalid(format!(
            "send the file's name, of at most {ARCHIVE_NAME_BYTES_MAX} bytes, in a header: X-Archive-Name: app.js"
        ))
    })?;
    state
        .fabric
        .applications
        .deploy(&params::namespace(&request), Archive { name: name.to_owned(), bytes }, expected)
        .await?;
    Ok(HttpResponse::Ok().content_type("text/plain").body("Deploy Complete"))
}

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(state.fabric.applications.list(&params::namespace(&request))?.iter().map(summary).collect::<Vec<_>>())
}

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(summary(&state.fabric.applications.get(&params::app(&request)?)?))
}

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.fabric.applications.delete(&[params::app(&request)?]).await?;
    done()
}

pub async fn delete_all(state: State, request: HttpRequest) -> Reply {
    let (namespace, applications) = (params::namespace(&request), &state.fabric.applications);
    let ids: Vec<_> = applications.list(&namespace)?.into_iter().map(|app| namespace.app(app.name)).collect();
    applications.delete(&ids).await?;
    done()
}

/// The application in the path, or all of them.
fn selected(state: &State, request: &HttpRequest) -> Result<Vec<AppSpec>> {
    match params::optional_app(request)? {
        Some(id) => Ok(vec![state.fabric.applications.get(&id)?]),
        None => state.fabric.applications.list(&params::namespace(request)),
    }
}

pub async fn programs(state: State, request: HttpRequest) -> Reply {
    let wanted = params::kind(&request);
    let type_name = match wanted {
        ProgramKind::Flow => "Flow",
        ProgramKind::Procedure => "Procedure",
    };
    let mut programs = Vec::new();
    for app in selected(&state, &request)? {
        for (_, name, description) in app.programs().filter(|(kind, ..)| *kind == wanted) {
            programs.push(
                json!({ "type": type_name, "app": app.name, "id": name, "name": name, "description": description }),
            );
        }
    }
    json(programs)
}
