//! Search, in one namespace or in all that the caller may read.

use std::collections::BTreeMap;

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::entities::{EntityName, entity_name, with_entity_name_example};
use crate::control::namespaces;
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::auth;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::access::Role;
use crate::model::error::{Error, Result, quoted};
use crate::model::metadata::entity::{EntityKind, RUN_TYPE, key_of};
use crate::model::metadata::terms::TERM_BYTES_MAX;
use crate::model::metadata::{Annotations, CREATED_PROPERTY, Metadata, NAME_PROPERTY};
use crate::model::names::Namespace;
use crate::storage::metadata::search::{ExactMatch, Search, SearchOrder};

const TERMS_MAX: usize = 32;
const OPTIONS: [&str; 13] = [
    "query",
    "tag",
    "property",
    "value",
    "target",
    "sort",
    "offset",
    "limit",
    "cursor",
    "numCursors",
    "showHidden",
    "showCustom",
    "entityScope",
];

/// The kinds of entity that the `target` parameters name. An empty list stands for all kinds.
fn kinds(targets: &[String]) -> Result<Vec<EntityKind>> {
    let kind = |target: &String| {
        serde_json::from_value(key_of(target).replace(RUN_TYPE, "run").into()).map_err(|_| {
            Error::invalid(format!(
                "target must be all, app, artifact, connector, dataset, namespace, program, run, schedule, stream, topic or view, not {}",
                quoted(target)
            ))
        })
    };
    let named =
        targets.iter().filter(|target| !target.eq_ignore_ascii_case("all")).map(kind).collect::<Result<Vec<_>>>()?;
    Ok(if named.len() == targets.len() { named } else { Vec::new() })
}

/// The order of the results, and its text for the reply's `sort`.
pub fn order(query: &Query, cursors: usize) -> Result<(SearchOrder, String)> {
    let terms: Vec<_> = query.text("query").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
    if !(1..=TERMS_MAX).contains(&terms.len())
        || terms.iter().any(|term| term.len() > TERM_BYTES_MAX || term.contains(char::is_control))
    {
        return Err(Error::invalid(format!(
            "query must have 1 to {TERMS_MAX} terms, each of up to {TERM_BYTES_MAX} bytes of text"
        )));
    }
    let cursor = query.text("cursor").map(str::to_owned);
    let Some(sort) = query.text("sort") else {
        return match cursor.is_some() || cursors > 0 {
            true => Err(Error::invalid("cursor and numCursors need a sort")),
            false => Ok((SearchOrder::Matching(terms), "null WEIGHTED".to_owned())),
        };
    };
    match *sort.to_lowercase().split_whitespace().collect::<Vec<_>>() {
        _ if terms != ["*"] => Err(Error::invalid("sort needs the query *")),
        [field @ (NAME_PROPERTY | CREATED_PROPERTY), direction @ ("asc" | "desc")] => Ok((
            SearchOrder::Sorted { is_by_name: field == NAME_PROPERTY, descends: direction == "desc", cursor, cursors },
            format!("{field} {}", direction.to_uppercase()),
        )),
        _ => Err(Error::invalid(format!(
            "sort must be {NAME_PROPERTY} or {CREATED_PROPERTY}, and then asc or desc; not {}",
            quoted(sort)
        ))),
    }
}

fn exact(query: &Query) -> Result<Vec<ExactMatch>> {
    // A property's value may be empty, which `text` takes for absent.
    let value = query.0.iter().find(|(name, _)| name == "value").map(|(_, value)| value.clone());
    let property = match (query.text("property"), value) {
        (Some(key), Some(value)) => Some(ExactMatch::Property { key: key.to_owned(), value }),
        (None, None) => None,
        _ => return Err(Error::invalid("give both property and value, or neither")),
    };
    Ok(query.text("tag").map(|tag| ExactMatch::Tag(tag.to_owned())).into_iter().chain(property).collect())
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SearchResults<'a> {
    cursors: Vec<String>,
    limit: usize,
    num_cursors: usize,
    offset: usize,
    show_hidden: bool,
    sort: String,
    total: usize,
    entity_scope: Vec<EntityScope>,
    results: Vec<SearchResult<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum EntityScope {
    User,
    System,
}

#[derive(Serialize, JsonSchema)]
struct SearchResult<'a> {
    #[serde(flatten)]
    entity: EntityName,
    metadata: BTreeMap<&'static str, &'a Annotations>,
}

fn result(metadata: &Metadata, shows_custom: bool) -> SearchResult<'_> {
    let scopes = [("SYSTEM", &metadata.system), ("USER", &metadata.user)];
    SearchResult {
        entity: entity_name(metadata, shows_custom),
        metadata: scopes.into_iter().filter(|(_, scope)| !scope.is_empty()).collect(),
    }
}

const TARGETS: [&str; 12] = [
    "all",
    "app",
    "artifact",
    "connector",
    "dataset",
    "namespace",
    "program",
    "run",
    "schedule",
    "stream",
    "topic",
    "view",
];

fn search_operation(it: Operation, id: &str, summary: &str) -> Operation {
    let scope = json!({ "properties": { "owner": "billing" }, "tags": ["money"] });
    let found = json!({
    "cursors": ["prices"], "limit": 10, "numCursors": 1, "offset": 0, "showHidden": false,
    "sort": "entity-name ASC", "total": 1, "entityScope": ["USER"],
    "results": [with_entity_name_example(json!({ "metadata": { "USER": scope } }))],
    });
    it.is("Metadata", id, summary)
        .query(
            "query",
            Shape::text().example("pri*"),
            "Terms like `money`, `owner:bill*` or `*`, of which any may match",
        )
        .required()
        .query("tag", Shape::text(), "Only entities that have exactly this tag")
        .query("property", Shape::text(), "Only entities in which this property is exactly `value`")
        .query("value", Shape::text(), "The whole value of `property`")
        .query("target", Shape::one_of(&TARGETS).list(), "The kinds of entity")
        .query("offset", Shape::number(), "How many results to skip")
        .query("limit", Shape::number(), "The most results")
        .query("sort", Shape::matching("(entity-name|creation-time) (asc|desc)"), "Only with the query `*`")
        .query("numCursors", Shape::number(), "With `sort`, how many later pages to give a cursor for")
        .query("cursor", Shape::text(), "With `sort`, where to resume")
        .query("showHidden", Shape::flag(false), "Include names that begin with `_`")
        .query("showCustom", Shape::flag(false), "Include custom entities, and name all by `metadataEntity`")
        .query("entityScope", Shape::one_of(&["USER", "SYSTEM"]), "`SYSTEM` has no entities")
        .gives(Shape::derived::<SearchResults>(found).named("SearchResults"))
}

async fn search(state: &State, request: &HttpRequest, mut namespaces: Vec<Namespace>) -> Reply {
    let mut query = Query::any(request)?;
    let (kinds, query) = (kinds(&query.take_all("target"))?, query.only(&OPTIONS)?);
    let number = |name, default| query.number(name).map(|number| number.map_or(default, |number| number as usize));
    let (offset, limit, cursors) =
        (number("offset", 0)?, number("limit", i32::MAX as usize)?, number("numCursors", 0)?);
    let (shows_hidden, shows_custom) =
        (query.flag("showHidden")? == Some(true), query.flag("showCustom")? == Some(true));
    let scopes = match query.text("entityScope").map(str::to_uppercase).as_deref() {
        None => vec![EntityScope::User, EntityScope::System],
        Some("USER") => vec![EntityScope::User],
        // The server has no entities of its own.
        Some("SYSTEM") => {
            namespaces.clear();
            vec![EntityScope::System]
        }
        Some(other) => {
            return Err(Error::invalid(format!("entityScope must be USER or SYSTEM, not {}", quoted(other))).into());
        }
    };
    let (order, sort) = order(&query, cursors)?;
    let found = state
        .control
        .metadata
        .search(Search { exact: exact(&query)?, namespaces, order, kinds, shows_hidden, shows_custom, offset, limit })
        .await?;
    json(SearchResults {
        cursors: found.cursors,
        limit,
        num_cursors: cursors,
        offset,
        show_hidden: shows_hidden,
        sort,
        total: found.total,
        entity_scope: scopes,
        results: found.page.iter().map(|metadata| result(metadata, shows_custom)).collect(),
    })
}

pub const IN_NAMESPACE: About = |it| search_operation(it, "search metadata", "Search a namespace's metadata");

pub async fn in_namespace(state: State, request: HttpRequest) -> Reply {
    search(&state, &request, vec![params::namespace(&request)]).await
}

pub const EVERYWHERE: About =
    |it| search_operation(it, "search all metadata", "Search all namespaces that the caller may read");

pub async fn everywhere(state: State, request: HttpRequest) -> Reply {
    let all = namespaces::list(&state.root)?;
    let is_visible = |name: &Namespace| auth::has_role(&request, Role::Reader, Some(name));
    search(&state, &request, all.into_iter().map(|record| record.name).filter(is_visible).collect()).await
}
