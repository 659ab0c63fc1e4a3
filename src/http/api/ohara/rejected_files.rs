//! The files that a source could not read.

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::connectors::TAG;
use super::objects::{id, object_operation};
use crate::control::rejected_files::{self, Dismissal};
use crate::http::openapi::{About, EXAMPLE_MS, Nullable, Shape};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, quoted};
use crate::storage::records::connectors::RejectedFile;

const PAGE_FILES_DEFAULT: usize = 100;
const PAGE_FILES_MAX: usize = 1000;

#[derive(Serialize, JsonSchema)]
struct FilePage {
    files: Vec<FileJson>,
    total: u64,
    dropped: u64,
    next: Nullable<u64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct FileJson {
    id: u64,
    name: String,
    error: String,
    rejected_at: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    moved_to: Option<String>,
}

fn render(RejectedFile { id, name, error, time_ms, moved_to }: RejectedFile) -> FileJson {
    FileJson { id, name, error, rejected_at: time_ms, moved_to }
}

pub const LIST: About = |it| {
    let file = json!({
        "id": 7, "name": "orders.csv", "error": "line 3: a quote is not closed", "rejectedAt": EXAMPLE_MS,
        "movedTo": "/srv/files/bad/orders.csv",
    });
    object_operation(it, TAG, "list rejected files", "List the files that a source could not read, newest first")
        .note("`dropped` counts the older entries that the limit has pushed out.")
        .query("before", Shape::number(), "The `next` of the page before")
        .query("limit", Shape::count(PAGE_FILES_DEFAULT, PAGE_FILES_MAX), "The most files")
        .gives(
            Shape::derived::<FilePage>(json!({ "files": [file], "total": 8, "dropped": 0, "next": 7 }))
                .named("RejectedFilePage"),
        )
};

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["before", "limit"])?;
    let (before, limit) =
        (query.number("before")?.unwrap_or(u64::MAX), query.count("limit", PAGE_FILES_DEFAULT, PAGE_FILES_MAX)?);
    let (files, totals) =
        rejected_files::list(&state.root, &params::namespace(&request), id(&request)?, before, limit + 1)?;
    let next = (files.len() > limit).then(|| files[limit - 1].id);
    let files = files.into_iter().take(limit).map(render).collect();
    json(FilePage { files, total: totals.listed, dropped: totals.dropped, next: Nullable(next) })
}

#[derive(Serialize, JsonSchema)]
struct Dismissed {
    dismissed: u64,
}

async fn dismiss(state: &State, request: &HttpRequest, which: Dismissal) -> Reply {
    let (root, namespace) = (&state.root, params::namespace(request));
    json(Dismissed { dismissed: rejected_files::dismiss(root, &namespace, id(request)?, which).await? })
}

pub const DISMISS_ONE: About = |it| {
    object_operation(it, TAG, "dismiss rejected file", "Take a rejected file off the list; the file stays")
        .variable("file", Shape::number().example(7), "The entry's id")
        .gives(Shape::derived::<Dismissed>(json!({ "dismissed": 1 })))
};

pub async fn dismiss_one(state: State, request: HttpRequest) -> Reply {
    let file = params::segment(&request, "file");
    let wrong = |_| Error::invalid(format!("a rejected file is known by its id, and not by {}", quoted(file)));
    dismiss(&state, &request, Dismissal::One(file.parse().map_err(wrong)?)).await
}

pub const DISMISS_ALL: About = |it| {
    object_operation(it, TAG, "dismiss rejected files", "Take all rejected files off the list; the files stay")
        .query("through", Shape::number(), "The id of the newest entry to dismiss")
        .gives(Shape::derived::<Dismissed>(json!({ "dismissed": 2 })))
};

pub async fn dismiss_all(state: State, request: HttpRequest) -> Reply {
    let through = Query::of(&request, &["through"])?.number("through")?.unwrap_or(u64::MAX);
    dismiss(&state, &request, Dismissal::Through(through)).await
}
