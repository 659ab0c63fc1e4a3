//! Writes and deletes cells. Each request is one transaction.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, HttpResponse, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::paths::{ROW_KEY, table_name, table_operation, table_uri};
use super::read::{RowJson, column_names, row_shape, time_range, with_cell_filters, with_entity_id};
use crate::actors::off_thread;
use crate::control::kiji;
use crate::http::openapi::{About, EXAMPLE_MS, Shape};
use crate::http::server::body::Limit;
use crate::http::server::params::{self, Query, variable};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::kiji::avro::Avro;
use crate::model::kiji::cell_schema::CellInput;
use crate::model::kiji::entity::{from_hex, to_hex};
use crate::model::kiji::layout::Layout;
use crate::model::names::{DatasetName, NAME_BYTES_MAX};
use crate::model::text::to_json;
use crate::storage::dataset::kiji::{Put, ReadRequest};

const SHAPE: &str = r#"{"entityId": "[1]", "cells": {"family": {"qualifier": [{"timestamp": 1, "value": "text"}]}}}"#;

fn target(name: &DatasetName, key: &[u8]) -> String {
    format!("{}/rows/{}", table_uri(name), to_hex(key))
}

fn target_example() -> String {
    format!("/v1/instances/team/tables/users/rows/{ROW_KEY}")
}

pub const PUT: About = |it| {
    table_operation(it, "put Kiji cells", "Write the cells that the query names")
        .note("`timestamp.COLUMN` and `schema.COLUMN` apply to one cell, and are ignored if it is not put.")
        .query("timestamp", Shape::number().example(EXAMPLE_MS), "In milliseconds since the epoch")
        .required()
        .query("cells", Shape::map(json!({ "info:name": "Ada" })), "Each is a parameter `family:qualifier`")
        .required()
        .gives(row_shape())
};

pub async fn put(state: State, request: HttpRequest) -> Reply {
    let (name, key, mut query) =
        (table_name(&state, &request)?, from_hex(params::segment(&request, "row"))?, Query::any(&request)?);
    let is_cell = |name: &str| name != "timestamp" && !name.starts_with("timestamp.") && !name.starts_with("schema.");
    let cells: Vec<_> = query.0.iter().filter(|(name, _)| is_cell(name)).cloned().collect();
    let known: Vec<_> = cells
        .iter()
        .flat_map(|(column, _)| ["", "timestamp.", "schema."].map(|prefix| format!("{prefix}{column}")))
        .collect();
    let known: Vec<_> = known.iter().map(String::as_str).chain(["timestamp"]).collect();
    // What is left is the timestamp or the schema of a column that is not put, which KijiREST ignores.
    query.0.retain(|(name, _)| known.contains(&name.as_str()));
    let query = query.only(&known)?;
    let timestamp =
        |name: &str| query.number(name).map(|time| time.map(|time| time.min(i64::MAX as u64).cast_signed()));
    let default_timestamp = timestamp("timestamp")?
        .ok_or_else(|| Error::invalid("the parameter timestamp is missing; a PUT needs it to be repeatable"))?;
    if cells.is_empty() {
        return Err(Error::invalid("give at least one cell, as the parameter family:qualifier").into());
    }
    let cell = |(column, value): (String, String)| {
        let (schema, timestamp) = (
            query.text(&format!("schema.{column}")).map(Avro::parse).transpose()?,
            timestamp(&format!("timestamp.{column}"))?,
        );
        Ok((column, value, timestamp.or(Some(default_timestamp)), schema))
    };
    let cells = cells.into_iter().map(cell).collect::<Result<Vec<_>>>()?;
    let (target, value_bytes_max) = (target(&name, &key), state.root.settings.event_bytes_max);
    let row_bytes_max = state.root.settings.call_bytes_max;
    let write = kiji::change(
        &state.control.datasets,
        &name,
        (cells.len(), cells.iter().map(|(_, value, ..)| value.len()).sum()),
        move |table| {
            let puts: Vec<_> = cells
                .iter()
                .map(|(column, value, timestamp, schema)| Put {
                    column,
                    timestamp: *timestamp,
                    value: CellInput::Text(value),
                    schema: schema.as_ref(),
                })
                .collect();
            table.put(&key, &puts, value_bytes_max, &mut { row_bytes_max })?;
            let columns = puts.iter().map(|put| table.layout.select(put.column)).collect::<Result<Vec<_>>>()?;
            let newest = table.row(&key, &ReadRequest::newest(Some(columns.concat()), row_bytes_max))?;
            let mut row = RowJson::new(table.layout, &key, newest.cells())?;
            row.target = Some(target.clone());
            Ok(to_json(&row))
        },
    );
    Ok(HttpResponse::Ok().content_type("application/json").body(write.await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct PostedRow {
    entity_id: Value,
    /// Rows are posted as they were read, but the id alone counts.
    #[serde(rename = "rowKey")]
    _row_key: Option<String>,
    cells: BTreeMap<String, BTreeMap<String, Vec<PostedVersion>>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PostedVersion {
    timestamp: Option<i64>,
    value: Value,
}

/// An entity id, and the versions under each `family:qualifier`.
type RowToWrite = (Value, Vec<(String, Vec<PostedVersion>)>);

/// One row, a list of them, or rows one after another as a scan gives them.
fn parse_rows(text: &str) -> Result<Vec<RowToWrite>> {
    let rows: serde_json::Result<Vec<PostedRow>> = match text.trim_start().starts_with('{') {
        true => serde_json::Deserializer::from_str(text).into_iter().collect(),
        false => serde_json::from_str(text),
    };
    let rows = rows
        .map_err(|error| Error::invalid(format!("the body must be a row like {SHAPE}, or a list of them: {error}")))?;
    // A family's name is repeated for each of its columns.
    if let Some(family) = rows.iter().flat_map(|row| row.cells.keys()).find(|family| family.len() > NAME_BYTES_MAX) {
        return Err(Error::invalid(format!("the family name {} has over {NAME_BYTES_MAX} bytes", quoted(family))));
    }
    let flatten = |PostedRow { entity_id, cells, .. }| {
        let family = |(family, columns): (String, BTreeMap<_, _>)| {
            columns.into_iter().map(move |(qualifier, versions)| (format!("{family}:{qualifier}"), versions))
        };
        (entity_id, cells.into_iter().flat_map(family).collect())
    };
    Ok(rows.into_iter().map(flatten).collect())
}

fn key_of(layout: &Layout, id: &Value) -> Result<Vec<u8>> {
    id.as_str().map_or_else(|| layout.keys.key(id), |text| layout.keys.parse(text))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Written {
    #[serde(skip_serializing_if = "Option::is_none")]
    entity_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    entity_ids: Option<Vec<String>>,
    targets: Vec<String>,
}

pub const POST: About = |it| {
    let row =
        Shape::of::<PostedRow>(json!({ "entityId": "[7]", "cells": { "info": { "name": [{ "value": "Ada" }] } } }));
    table_operation(it, "write Kiji rows", "Write a row, a list of rows, or the output of a scan")
        .takes(row.clone().or(row.list()))
        .answers(200, "With `entityId` for one row, and otherwise `entityIds`")
        .gives(Shape::derived::<Written>(
            json!({ "entityId": "[7]", "entityIds": ["[7]"], "targets": [target_example()] }),
        ))
};

pub async fn post(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (name, value_bytes_max) = (table_name(&state, &request)?, state.root.settings.event_bytes_max);
    let mut body = state.bodies.read(&request, payload, Limit(value_bytes_max, "event_bytes_max")).await?;
    let (bodies, bytes_max) = (state.bodies.clone(), state.root.settings.call_bytes_max);
    let parse = off_thread(move || {
        bodies.extend_for_json(&mut body)?;
        let rows = parse_rows(&body.text()?.unwrap_or_default())?;
        let keys_bytes: usize = rows.iter().map(|(id, cells)| id.to_string().len() * cells.len()).sum();
        bodies.budget.extend_for_work(&mut body.lease, keys_bytes.min(bytes_max)).map(|()| (rows, body))
    });
    let (rows, body) = parse.await?;
    let writes = rows.iter().flat_map(|(_, cells)| cells).map(|(_, versions)| versions.len()).sum();
    let write = kiji::change(&state.control.datasets, &name, (writes, body.len()), move |table| {
        let mut bytes_left = bytes_max;
        let mut write = |(id, cells): &RowToWrite| {
            let key = key_of(table.layout, id)?;
            let puts = cells.iter().flat_map(|(column, versions)| {
                versions.iter().map(|PostedVersion { timestamp, value }| Put {
                    column,
                    timestamp: *timestamp,
                    value: CellInput::JsonOrText(value),
                    schema: None,
                })
            });
            table
                .put(&key, &puts.collect::<Vec<_>>(), value_bytes_max, &mut bytes_left)
                .map(|()| (table.layout.keys.show(&key), key))
        };
        let numbered = |index: usize, error: Error| {
            if rows.len() > 1 { error.at(format_args!("row {}", index + 1)) } else { error }
        };
        rows.iter()
            .enumerate()
            .map(|(index, row)| write(row).map_err(|error| numbered(index, error)))
            .collect::<Result<(Vec<_>, Vec<_>)>>()
    });
    let (ids, keys) = write.await?;
    let targets: Vec<_> = keys.iter().map(|key| target(&name, key)).collect();
    json(if let [id] = ids.as_slice() {
        Written { entity_id: Some(id.clone()), entity_ids: None, targets }
    } else {
        Written { entity_id: None, entity_ids: Some(ids), targets }
    })
}

#[derive(Serialize, JsonSchema)]
struct Deleted {
    target: String,
}

pub const DELETE: About = |it| {
    let summary = "Delete a row, or the versions that are chosen";
    let it = match it.path_has("{row}") {
        true => table_operation(it, "delete Kiji row", summary),
        false => with_entity_id(table_operation(it, "delete Kiji row by id", summary)).required(),
    };
    with_cell_filters(it).gives(Shape::derived::<Deleted>(json!({ "target": target_example() })))
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let (name, hex) = (table_name(&state, &request)?, variable(&request, "row"));
    let query = Query::of(&request, &["cols", "timerange", "eid"][..if hex.is_some() { 2 } else { 3 }])?;
    // A client that computed an empty list or range must not lose the row.
    if let Some((empty, _)) = query.0.iter().find(|(_, value)| value.is_empty()) {
        return Err(Error::invalid(format!("the parameter {} is empty", quoted(empty))).into());
    }
    let (times, hex, bytes_max) = (time_range(&query)?, hex.map(str::to_owned), state.root.settings.call_bytes_max);
    let delete = kiji::change(&state.control.datasets, &name, (1, 0), move |table| {
        let key = match (&hex, query.text("eid")) {
            (Some(hex), _) => from_hex(hex)?,
            (None, Some(id)) => table.layout.keys.parse(id)?,
            (None, None) => return Err(Error::invalid("name the row, by its key in the path or by the parameter eid")),
        };
        let columns = column_names(&query).map(|name| table.layout.select(name)).collect::<Result<Vec<_>>>()?;
        let columns = (!columns.is_empty()).then(|| columns.concat());
        table.delete(&key, columns.as_ref(), &times, bytes_max).map(|()| key)
    });
    json(Deleted { target: target(&name, &delete.await?) })
}
