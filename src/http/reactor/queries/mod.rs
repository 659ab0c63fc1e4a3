//! The Query API.

mod formats;

use actix_web::http::{StatusCode, header};
use actix_web::web::Bytes;
use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use self::formats::Download;
use crate::actors::off_thread;
use crate::actors::queries::{self, Phase, Status};
use crate::http::body::{Limit, SMALL_JSON};
use crate::http::error::{ApiError, Reply, done, json};
use crate::http::params::Query;
use crate::http::{State, gate, params};
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::names::Namespace;

const QUERY: Limit = Limit(1 << 20, "the limit for a query");
const DEFAULT_BATCH_ROWS: usize = 20;

fn handle(request: &HttpRequest) -> Result<(Namespace, Uuid)> {
    Ok((params::namespace(request), params::segment(request, "handle").parse().map_err(|_| queries::unknown())?))
}

pub async fn submit(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Deserialize)]
    struct Submission {
        query: String,
    }
    let Submission { query } =
        state.bodies.read(&request, payload, QUERY).await?.json(r#"{"query": "SELECT * FROM totals"}"#)?;
    if !cfg!(feature = "sql") {
        return Err(ApiError::new(StatusCode::NOT_IMPLEMENTED, "this server was built without the feature sql"));
    }
    match state
        .fabric
        .queries
        .submit(params::namespace(&request), query.trim_start_matches('\u{feff}'), !gate::is_read_only(&request))
        .await
    {
        Ok(handle) => json(json!({ "handle": handle })),
        Err(error) if error.kind == Kind::Invalid => Err(Error::invalid(format!("[SQLState 42000] {error}")).into()),
        Err(error) => Err(error.into()),
    }
}

pub async fn status(state: State, request: HttpRequest) -> Reply {
    let Status { phase, rows } = state.fabric.queries.status(&handle(&request)?).await?;
    let mut status = json!({ "status": phase.name(), "hasResults": matches!(phase, Phase::Finished(Some(_))) });
    match phase {
        Phase::Failed(error) => status["error"] = error.to_string().into(),
        Phase::Running | Phase::Finished(_) => status["rows"] = rows.into(),
        _ => {}
    }
    json(status)
}

pub async fn schema(state: State, request: HttpRequest) -> Reply {
    let results = state.fabric.queries.status(&handle(&request)?).await?.results()?;
    let columns = results.iter().flat_map(|results| &results.columns).zip(1..);
    json(
        columns
            .map(|(column, position)| json!({ "name": column.name, "type": column.hive_type, "position": position }))
            .collect::<Value>(),
    )
}

pub async fn next(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Deserialize)]
    struct Batch {
        size: Option<std::num::NonZeroUsize>,
    }
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let size = if body.text()?.is_some() { body.json::<Batch>(r#"{"size": 100}"#)?.size } else { None };
    let Some((results, rows)) =
        state.fabric.queries.next(&handle(&request)?, size.map_or(DEFAULT_BATCH_ROWS, usize::from)).await?
    else {
        return json([(); 0]);
    };
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .body(off_thread(move || formats::batch(&results.columns, &rows)).await?))
}

/// All rows, whatever `next` has read.
pub async fn download(state: State, request: HttpRequest) -> Reply {
    let (format, content_type, extension) = match Query::of(&request, &["format"])?.text("format") {
        None | Some("csv") => (Download::Csv, "text/csv; charset=utf-8", "csv"),
        Some("jsonl") => (Download::JsonLines, "application/x-ndjson", "jsonl"),
        Some(other) => return Err(Error::invalid(format!("format must be csv or jsonl, not {}", quoted(other))).into()),
    };
    let results = state
        .fabric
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

pub async fn cancel(state: State, request: HttpRequest) -> Reply {
    state.fabric.queries.cancel(&handle(&request)?).await?;
    done()
}

pub async fn close(state: State, request: HttpRequest) -> Reply {
    state.fabric.queries.close(&handle(&request)?).await?;
    done()
}
