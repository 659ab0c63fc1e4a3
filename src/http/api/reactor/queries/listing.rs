//! The open queries of a namespace, on all nodes, and the tables that a query can name.

use std::cmp::Reverse;

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::TAG;
use crate::actors::cluster::PeerRequest;
use crate::actors::queries::{Description, ListedQuery, Phase};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::http::server::auth;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::access::Role;
use crate::model::names::Name;
use crate::sql::catalog::TableName;
use crate::sql::table::TableOrigin;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct OpenQuery {
    handle: String,
    /// Only its beginning if `isCut`.
    query: String,
    is_cut: bool,
    /// As for one query. `PENDING` only waits for its turn to run.
    status: String,
    rows: u64,
    /// In milliseconds since the epoch.
    started_at: u64,
    /// Who submitted it; `null` without `--secure`.
    user: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct OpenQueries {
    queries: Vec<OpenQuery>,
    /// How many nodes have not answered, and so are missing from the list.
    unreachable_nodes: usize,
}

fn render(ListedQuery { handle, description, status }: ListedQuery) -> OpenQuery {
    let Description { sql, is_cut, user, started_ms } = description;
    OpenQuery {
        handle: handle.to_string(),
        query: sql,
        is_cut,
        status: status.phase.name().to_owned(),
        rows: status.rows,
        started_at: started_ms,
        user,
        error: if let Phase::Failed(error) = status.phase { Some(error.to_string()) } else { None },
    }
}

pub const QUERIES: About = |it| {
    let query = json!({
        "handle": EXAMPLE_ID, "query": "SELECT * FROM totals", "isCut": false, "status": "RUNNING", "rows": 0,
        "startedAt": EXAMPLE_MS, "user": "ann",
    });
    it.is(TAG, "list queries", "List the open queries, newest first")
        .note("An admin of the namespace gets all of them, and any other user their own.")
        .gives(Shape::of::<OpenQueries>(json!({ "queries": [query], "unreachableNodes": 0 })))
};

pub async fn queries(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    let namespace = params::namespace(&request);
    let queries = state.root.queries.list(&namespace)?.into_iter().map(render).collect();
    let mut all = OpenQueries { queries, unreachable_nodes: 0 };
    if !auth::is_from_node(&request) {
        let peer_request = PeerRequest::new("GET", request.uri().path().to_owned(), "");
        for answer in state.root.cluster.ask_others(&peer_request).await? {
            match answer.and_then(|body| serde_json::from_slice::<OpenQueries>(&body).ok()) {
                Some(theirs) => all.queries.extend(theirs.queries),
                None => all.unreachable_nodes += 1,
            }
        }
    }
    // Whoever has a handle can read its rows and cancel it.
    if let Some(caller) = auth::caller(&request)
        && !auth::has_role(&request, Role::Admin, Some(&namespace))
    {
        all.queries.retain(|query| query.user.as_deref() == Some(caller.user.name.as_str()));
    }
    all.queries.sort_by_cached_key(|query| (Reverse(query.started_at), query.handle.clone()));
    json(all)
}

#[derive(Serialize, JsonSchema)]
struct SqlTable {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    dataset: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    view: Option<Name>,
}

pub const TABLES: About = |it| {
    let table = json!({ "name": "stream_orders_csv", "stream": "orders", "view": "csv", "dataset": "totals" });
    it.is(TAG, "list sql tables", "List the tables of SQL, each with its stream or dataset")
        .note("A name may need double quotes. A topic's `stream` is its id. A view of `CREATE VIEW` has only a name.")
        .gives(Shape::derived::<SqlTable>(table).named("SqlTable").list())
};

pub async fn tables(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    let render = |TableName { name, origin, view }| match origin {
        Some(TableOrigin::Dataset(dataset)) => SqlTable { name, dataset: Some(dataset), stream: None, view: None },
        None => SqlTable { name, dataset: None, stream: None, view: None },
        Some(TableOrigin::Stream(stream)) => SqlTable { name, dataset: None, stream: Some(stream), view },
    };
    json(state.root.queries.tables(params::namespace(&request)).await?.into_iter().map(render).collect::<Vec<_>>())
}
