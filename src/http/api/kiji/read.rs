//! Reads a row, or streams many.

use std::collections::BTreeMap;
use std::ops::Range;

use actix_web::web::Bytes;
use actix_web::{HttpRequest, HttpResponse};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::paths::{ROW_KEY, hex_shape, table_name, table_operation};
use crate::control::kiji;
use crate::http::openapi::{About, EXAMPLE_MS, JSON, Operation, Shape};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::kiji::entity::{from_hex, to_hex};
use crate::model::kiji::layout::{Column, Layout};
use crate::model::names::DatasetName;
use crate::model::text::to_json;
use crate::storage::dataset::cells::Scan;
use crate::storage::dataset::kiji::{ALL_TIME, CellVersion, ReadRequest};

const DEFAULT_ROWS: usize = 100;

#[derive(Serialize, JsonSchema)]
struct VersionJson<'a> {
    timestamp: i64,
    #[schemars(with = "serde_json::Value")]
    value: &'a RawValue,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "KijiRow")]
pub struct RowJson<'a> {
    entity_id: String,
    row_key: String,
    /// By family and qualifier, newest first.
    cells: BTreeMap<&'a str, BTreeMap<&'a str, Vec<VersionJson<'a>>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

impl<'a> RowJson<'a> {
    pub fn new(
        layout: &Layout,
        key: &[u8],
        cells: impl Iterator<Item = (Column<'a>, &'a [CellVersion])>,
    ) -> Result<Self> {
        let mut row =
            Self { entity_id: layout.keys.show(key), row_key: to_hex(key), cells: BTreeMap::new(), target: None };
        for (column, versions) in cells {
            let version = |version: &'a CellVersion| {
                serde_json::from_slice(&version.json).map(|value| VersionJson { timestamp: version.timestamp, value })
            };
            let versions = versions
                .iter()
                .map(version)
                .collect::<Result<_, _>>()
                .map_err(|error| Error::internal(format!("a cell is damaged: {error}")))?;
            row.cells.entry(&column.slot.family.name).or_default().insert(column.qualifier(), versions);
        }
        Ok(row)
    }
}

pub fn row_shape() -> Shape {
    let cells = json!({ "info": { "name": [{ "timestamp": EXAMPLE_MS, "value": "Ada" }] } });
    Shape::of::<RowJson>(json!({ "entityId": "[7]", "rowKey": ROW_KEY, "cells": cells }))
}

pub fn with_cell_filters(it: Operation) -> Operation {
    it.query("cols", Shape::text().example("info:name"), "Families and columns, separated by commas").query(
        "timerange",
        Shape::matching(r"[0-9]*\.\.[0-9]*"),
        "`min..max` in milliseconds, without `max` itself",
    )
}

pub fn with_entity_id(it: Operation) -> Operation {
    it.query("eid", Shape::text().example("[7]"), "The row's entity id")
}

fn with_read_parameters(it: Operation) -> Operation {
    with_cell_filters(it).query(
        "versions",
        Shape::matching("([0-9]+|all)"),
        "The most versions of a cell; 1 by default",
    )
}

/// The parameter `timerange`, which is `min..max`. One of the two may be left out.
pub fn time_range(query: &Query) -> Result<Range<i64>> {
    let Some(text) = query.text("timerange") else { return Ok(ALL_TIME) };
    let bound =
        |text: &str, default| if text.is_empty() { Some(default) } else { text.parse().ok().filter(|time| *time >= 0) };
    let range = text
        .split_once("..")
        .filter(|_| text != "..")
        .and_then(|(min, max)| Some(bound(min, ALL_TIME.start)?..bound(max, ALL_TIME.end)?));
    let rule = "min..max in milliseconds, with max above min; one of them may be left out";
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| Error::invalid(format!("timerange must be {rule}, not {}", quoted(text))))
}

pub fn column_names(query: &Query) -> impl Iterator<Item = &str> {
    query.text("cols").into_iter().flat_map(|names| names.split(',')).map(str::trim)
}

/// What to read of each row. Columns are looked up in the layout that the read sees.
#[derive(Clone)]
struct CellSelection(Vec<String>, ReadRequest);

impl CellSelection {
    fn of(state: &State, query: &Query) -> Result<Self> {
        let versions_max = match query.text("versions") {
            Some(all) if all.eq_ignore_ascii_case("all") => usize::MAX,
            _ => query
                .count("versions", 1, u32::MAX as usize)
                .map_err(|error| Error::invalid(format!("{error}; or give all")))?,
        };
        let request = ReadRequest {
            columns: None,
            versions_max,
            times: time_range(query)?,
            bytes_max: state.root.settings.call_bytes_max,
        };
        Ok(Self(column_names(query).map(str::to_owned).collect(), request))
    }

    /// Unknown columns are skipped, unless that leaves none.
    fn request(self, layout: &Layout) -> Result<ReadRequest> {
        let Self(names, request) = self;
        let Some(first) = names.first() else { return Ok(request) };
        let columns: Vec<_> = names.iter().flat_map(|name| layout.select(name)).flatten().collect();
        Ok(ReadRequest { columns: Some(if columns.is_empty() { layout.select(first)? } else { columns }), ..request })
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct RowKey {
    row_key: String,
}

pub const ENTITY_ID: About = |it| {
    with_entity_id(table_operation(it, "get Kiji row key", "Get the row key of an entity id"))
        .required()
        .gives(Shape::derived::<RowKey>(json!({ "rowKey": ROW_KEY })))
};

pub async fn entity_id(state: State, request: HttpRequest) -> Reply {
    let (layout, query) =
        (kiji::layout(&state.control.datasets, &table_name(&state, &request)?)?, Query::of(&request, &["eid"])?);
    let id = query.text("eid").ok_or_else(|| Error::invalid("the parameter eid is missing"))?;
    json(RowKey { row_key: to_hex(&layout.keys.parse(id)?) })
}

async fn one_row(
    state: &State,
    name: &DatasetName,
    selection: CellSelection,
    key: impl FnOnce(&Layout) -> Result<Vec<u8>> + Send + 'static,
    end: &str,
) -> Reply {
    let read = kiji::read(&state.control.datasets, name, move |table| {
        let row = table.row(&key(table.layout)?, &selection.request(table.layout)?)?;
        Ok(to_json(&RowJson::new(table.layout, &row.key, row.cells())?))
    });
    let mut body = read.await?;
    body.extend(end.bytes());
    Ok(HttpResponse::Ok().content_type("application/json").body(body))
}

pub const ROW: About = |it| {
    with_read_parameters(table_operation(it, "read Kiji row", "Read a row; an absent one has no cells"))
        .gives(row_shape())
};

pub async fn row(state: State, request: HttpRequest) -> Reply {
    let selection = CellSelection::of(&state, &Query::of(&request, &["cols", "versions", "timerange"])?)?;
    let key = from_hex(params::segment(&request, "row"))?;
    one_row(&state, &table_name(&state, &request)?, selection, |_| Ok(key), "").await
}

/// A scan under way. Each page is read from a snapshot of its own, once the client has taken the page before.
struct Scanner {
    state: State,
    name: DatasetName,
    selection: CellSelection,
    rows: Scan,
    rows_left: usize,
}

impl Scanner {
    async fn next(self) -> Result<(Bytes, Option<Self>)> {
        let (selection, rows, rows_left) = (self.selection.clone(), self.rows.clone(), self.rows_left);
        let read = kiji::read(&self.state.control.datasets, &self.name, move |table| {
            let (page, mut piece) =
                (table.page(table.cells_of(&rows), &selection.request(table.layout)?, rows_left)?, Vec::new());
            for row in &page.rows {
                piece.extend(to_json(&RowJson::new(table.layout, &row.key, row.cells())?));
                piece.extend(b"\r\n");
            }
            Ok((piece, rows_left - page.rows.len(), page.next_row()))
        });
        let (piece, rows_left, next_row) = read.await?;
        Ok((
            piece.into(),
            next_row.filter(|_| rows_left > 0).map(|row| Self { rows: self.rows.start(row), rows_left, ..self }),
        ))
    }
}

pub const ROWS: About = |it| {
    with_entity_id(with_read_parameters(table_operation(
        it,
        "scan Kiji rows",
        "Read one row by its id, or a range of rows",
    )))
    .query("start_rk", hex_shape(), "The first key")
    .query("end_rk", hex_shape(), "The key to stop before")
    .query("limit", Shape::number().with(json!({ "minimum": -1, "default": DEFAULT_ROWS })), "The most rows; -1 is all")
    .answers(200, "A `KijiRow` on each line, ended by CRLF, so the body as a whole is not one JSON value")
    .gives_as(JSON, Shape::default())
};

pub async fn rows(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["eid", "start_rk", "end_rk", "limit", "cols", "versions", "timerange"])?;
    let (name, selection) = (table_name(&state, &request)?, CellSelection::of(&state, &query)?);
    if let Some(id) = query.text("eid").map(str::to_owned) {
        return one_row(&state, &name, selection, move |layout| layout.keys.parse(&id), "\r\n").await;
    }
    let bound = |name| query.text(name).map(from_hex).transpose().map_err(|error| error.at(name));
    let rows = bound("end_rk")?.into_iter().fold(Scan::all().start(bound("start_rk")?.unwrap_or_default()), Scan::stop);
    let rows_left = if query.text("limit") == Some("-1") {
        usize::MAX
    } else {
        query.number("limit")?.map_or(DEFAULT_ROWS, |limit| limit as usize)
    };
    let (first, rest) = Scanner { state, name, selection, rows, rows_left }.next().await?;
    // An error from here on cuts the connection, so a client never takes a part for the whole.
    let rest = stream::try_unfold(rest, async |rest| match rest {
        Some(scanner) => scanner.next().await.map(Some),
        None => Ok(None),
    });
    let pieces = stream::iter([Ok(first)])
        .chain(rest)
        .filter(|piece| std::future::ready(!piece.as_ref().is_ok_and(Bytes::is_empty)));
    Ok(HttpResponse::Ok().content_type("application/json").streaming(pieces))
}
