//! The Query API.

mod formats;
pub mod listing;

use actix_web::http::{StatusCode, header};
use actix_web::web::{self, Bytes};
use actix_web::{HttpRequest, HttpResponse};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use self::formats::Download;
use super::ingest::{REPLAYED_HEADER, idempotency_key_shape};
use crate::actors::off_thread;
use crate::actors::queries::{self, Phase, Status};
use crate::http::openapi::{About, EXAMPLE_ID, Operation, Shape};
use crate::http::server::auth;
use crate::http::server::body::{Limit, SMALL_JSON};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{ApiError, Reply, done, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::names::Namespace;

const TAG: &str = "SQL";
const QUERY: Limit = Limit(1 << 20, "the limit for a query");
const DEFAULT_BATCH_ROWS: usize = 20;

fn query_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("handle", Shape::id(), "The query's handle")
}

fn handle(request: &HttpRequest) -> Result<(Namespace, Uuid)> {
    Ok((params::namespace(request), params::segment(request, "handle").parse().map_err(|_| queries::unknown())?))
}

#[derive(Deserialize, JsonSchema)]
struct Submission {
    query: String,
}

#[derive(Serialize, JsonSchema)]
struct Submitted {
    #[schemars(with = "String")]
    handle: Uuid,
}

pub const SUBMIT: About = |it| {
    it.is(TAG, "submit query", "Submit a SQL statement")
        .note("A statement that writes or defines something needs the role `writer`. A build without the feature `sql` answers 501.")
        .header(
            "Idempotency-Key",
            idempotency_key_shape(),
            "A repeat runs nothing, and with another statement gets 422",
        )
        .takes(Shape::of::<Submission>(json!({ "query": "SELECT ts, body FROM stream_purchaseStream LIMIT 10" })))
        .gives(Shape::derived::<Submitted>(json!({ "handle": EXAMPLE_ID })))
        .gives_header(REPLAYED_HEADER, "`true` if the request was a repeat")
};

pub async fn submit(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let Submission { query } =
        state.bodies.read(&request, payload, QUERY).await?.json(r#"{"query": "SELECT * FROM totals"}"#)?;
    if !cfg!(feature = "sql") {
        return Err(ApiError::new(StatusCode::NOT_IMPLEMENTED, "this server was built without the feature sql"));
    }
    let submission = queries::Submission {
        namespace: params::namespace(&request),
        sql: query.trim_start_matches('\u{feff}'),
        may_write: !auth::is_read_only(&request),
        user: auth::user_name(&request),
        idempotency_key: params::idempotency_key(&request)?,
    };
    match state.root.queries.submit(submission).await {
        Ok((handle, false)) => json(Submitted { handle }),
        Ok((handle, true)) => {
            Ok(HttpResponse::Ok().insert_header((REPLAYED_HEADER, "true")).json(Submitted { handle }))
        }
        Err(error) if error.kind == Kind::Invalid => Err(Error::invalid(format!("[SQLState 42000] {error}")).into()),
        Err(error) => Err(error.into()),
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StatusJson {
    status: &'static str,
    has_results: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<u64>,
    /// How many events the query has left out, since they do not fit their stream's columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    skipped_events: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub const STATUS: About = |it| {
    let phases = ["FINISHED", "INITIALIZED", "PENDING", "RUNNING", "CANCELED", "ERROR"];
    let status = json!({ "status": "FINISHED", "hasResults": true, "rows": 10, "error": "only with ERROR" });
    let shape = Shape::derived::<StatusJson>(status).member("status", json!({ "enum": phases })).named("QueryStatus");
    let id = if it.path_has("/status") { "get query status" } else { "get query" };
    query_operation(it, id, "Get a query's status").gives(shape)
};

pub async fn status(state: State, request: HttpRequest) -> Reply {
    let Status { phase, rows, skipped_events } = state.root.queries.status(&handle(&request)?).await?;
    json(StatusJson {
        status: phase.name(),
        has_results: matches!(phase, Phase::Finished(Some(_))),
        rows: matches!(phase, Phase::Running | Phase::Finished(_)).then_some(rows),
        skipped_events: Some(skipped_events).filter(|count| *count > 0),
        error: if let Phase::Failed(error) = phase { Some(error.to_string()) } else { None },
    })
}

#[derive(Serialize, JsonSchema)]
struct ColumnJson<'a> {
    name: &'a str,
    #[serde(rename = "type")]
    kind: &'a str,
    position: usize,
}

pub const SCHEMA: About = |it| {
    query_operation(it, "get query schema", "List the columns of a query's results").gives(Shape::derived::<
        Vec<ColumnJson>,
    >(
        json!([{ "name": "ts", "type": "BIGINT", "position": 1 }]),
    ))
};

pub async fn schema(state: State, request: HttpRequest) -> Reply {
    let results = state.root.queries.status(&handle(&request)?).await?.results()?;
    let columns = results.iter().flat_map(|results| &results.columns).zip(1..);
    json(
        columns
            .map(|(column, position)| ColumnJson { name: &column.name, kind: &column.hive_type, position })
            .collect::<Vec<_>>(),
    )
}

#[derive(Deserialize, JsonSchema)]
struct BatchRequest {
    /// The most rows; 20 by default.
    size: Option<std::num::NonZeroUsize>,
}

pub const NEXT: About = |it| {
    query_operation(it, "read query rows", "Read a query's next rows; none at the end")
        .may_take(Shape::of::<BatchRequest>(json!({ "size": 100 })))
        .gives(Shape::like(json!([{ "columns": [null, "joe", 3] }])))
};

pub async fn next(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let size = if body.text()?.is_some() { body.json::<BatchRequest>(r#"{"size": 100}"#)?.size } else { None };
    let Some((results, rows)) =
        state.root.queries.next(&handle(&request)?, size.map_or(DEFAULT_BATCH_ROWS, usize::from)).await?
    else {
        return json([(); 0]);
    };
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .body(off_thread(move || formats::batch(&results.columns, &rows)).await?))
}

pub const DOWNLOAD: About = |it| {
    query_operation(it, "download query rows", "Download all of a query's rows")
        .query("format", Shape::one_of(&["csv", "jsonl"]), "`csv` by default")
        .gives_as("text/csv", Shape::text())
        .gives_as("application/x-ndjson", Shape::default())
};

/// Streams all rows, including those that `next` has read.
pub async fn download(state: State, request: HttpRequest) -> Reply {
    let (format, content_type, extension) = match Query::of(&request, &["format"])?.text("format") {
        None | Some("csv") => (Download::Csv, "text/csv; charset=utf-8", "csv"),
        Some("jsonl") => (Download::JsonLines, "application/x-ndjson", "jsonl"),
        Some(other) => return Err(Error::invalid(format!("format must be csv or jsonl, not {}", quoted(other))).into()),
    };
    let results = state
        .root
        .queries
        .status(&handle(&request)?)
        .await?
        .results()?
        .ok_or_else(|| Error::invalid("the query has no results"))?;
    let head = format.head(&results.columns);
    let pieces = stream::try_unfold((results, 0), move |(results, position)| {
        off_thread(move || {
            let rows = results.read(position, usize::MAX)?;
            let piece = Bytes::from(format.rows(&results.columns, &rows)?);
            Ok((!rows.is_empty()).then(|| (piece, (results, position + rows.len() as u64))))
        })
    });
    let mut response = HttpResponse::Ok();
    response.content_type(content_type).insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    response.insert_header((header::CONTENT_DISPOSITION, format!("attachment; filename=\"results.{extension}\"")));
    Ok(response.streaming(stream::iter(head.map(|head| Ok(head.into()))).chain(pieces)))
}

pub const CANCEL: About = |it| query_operation(it, "cancel query", "Cancel a query that has not ended");

pub async fn cancel(state: State, request: HttpRequest) -> Reply {
    state.root.queries.cancel(&handle(&request)?).await?;
    done()
}

pub const CLOSE: About = |it| query_operation(it, "close query", "Close a query that has ended");

pub async fn close(state: State, request: HttpRequest) -> Reply {
    state.root.queries.close(&handle(&request)?).await?;
    done()
}
