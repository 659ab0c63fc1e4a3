//! The Data API: the rows of a dataset.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, HttpResponse, web};
use indexmap::IndexMap;
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::encoding::Encoding;
use crate::control::admission::Lease;
use crate::control::datasets::ColumnChoice;
use crate::http::openapi::{About, Nullable, Operation, Shape};
use crate::http::server::body::Limit;
use crate::http::server::params::{self, Query, variable};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::check_keys_size;
use crate::model::names::DatasetName;
use crate::storage::dataset::Columns;
use crate::storage::dataset::cells::Scan;

const TAG: &str = "Tables";
const PAGE_ROWS_MAX: usize = 10_000;

/// The parameters that Reactor has for a row.
const ROW_PARAMETERS: [&str; 6] = ["columns", "start", "stop", "limit", "encoding", "counter"];

/// A row's query with `&` between its parameters, and all `columns` as one list. Reactor also separates parameters with
/// `;`. Here `;` separates only before a parameter's name, so that a column's name may still contain it.
fn plain_row_query(sent: &str) -> String {
    let separate = |query: String, name: &&str| query.replace(&format!(";{name}="), &format!("&{name}="));
    let query = ROW_PARAMETERS.iter().fold(sent.to_owned(), separate);
    let lists: Vec<_> = query.split('&').filter_map(|pair| pair.strip_prefix("columns=")).collect();
    let columns = (!lists.is_empty()).then(|| format!("columns={}", lists.join(",")));
    let others = query.split('&').filter(|pair| !pair.starts_with("columns="));
    others.chain(columns.as_deref()).collect::<Vec<_>>().join("&")
}

/// A request to a table, with the encoding of all its keys and values.
struct TableRequest<'a> {
    request: &'a HttpRequest,
    table: DatasetName,
    /// Whether it is a SQL table or a materialized view.
    is_typed: bool,
    /// The query as it was sent, with its escapes.
    sent_query: String,
    query: Query,
    encoding: Encoding,
    has_counters: bool,
}

impl<'a> TableRequest<'a> {
    fn new(state: &State, request: &'a HttpRequest, parameters: &[&str]) -> Result<Self> {
        let record = state.control.datasets.get(&params::dataset(request)?)?;
        let (table, is_typed) = (record.name, record.spec.table.is_some());
        let sent = request.query_string();
        let sent_query = if variable(request, "row").is_some() { plain_row_query(sent) } else { sent.to_owned() };
        let query = Query::parse(&sent_query)?.only(&[parameters, &["encoding", "counter"]].concat())?;
        let encoding = query.text("encoding").map_or(Ok(Encoding::Ascii), Encoding::parse)?;
        Ok(Self {
            request,
            table,
            is_typed,
            encoding,
            has_counters: query.flag("counter")?.unwrap_or(false),
            sent_query,
            query,
        })
    }

    /// The row's key, from the path as it was sent, since routing replaces bytes that are not UTF-8. `after` segments
    /// follow the row.
    fn row(&self, after: usize) -> Result<Vec<u8>> {
        let sent = self.request.uri().path().rsplit('/').nth(after).unwrap_or_default();
        self.encoding.decode_sent(sent).map_err(|error| error.at("the row"))
    }

    /// A parameter as it was sent, but with its spaces as escapes.
    fn sent(&self, name: &str) -> Option<String> {
        let mut pairs = self.sent_query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.find(|(key, _)| percent_decode_str(key).eq(name.bytes())).map(|(_, value)| value.replace('+', "%20"))
    }

    fn key(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let sent = self.sent(name).filter(|sent| !sent.is_empty());
        sent.map(|sent| self.encoding.decode_sent(&sent).map_err(|error| error.at(name))).transpose()
    }

    fn range(&self) -> Result<Scan> {
        let scan =
            Scan::all().start(self.key("start")?.unwrap_or_default()).prefix(self.key("prefix")?.unwrap_or_default());
        Ok(self.key("stop")?.into_iter().fold(scan, Scan::stop))
    }

    fn columns(&self) -> Result<ColumnChoice> {
        let Some(mut list) = self.sent("columns") else { return self.range().map(ColumnChoice::Range) };
        if self.key("start")?.or(self.key("stop")?).is_some() {
            return Err(Error::invalid("give either columns, or start and stop"));
        }
        if self.encoding != Encoding::Url {
            list = list.replace("%2C", ",").replace("%2c", ",");
        }
        let column = |sent: &str| match sent {
            "" => Err(Error::invalid("a name is empty")),
            sent => self.encoding.decode_sent(sent),
        };
        list.split(',')
            .map(column)
            .collect::<Result<_>>()
            .map(ColumnChoice::Listed)
            .map_err(|error| error.at("columns"))
    }

    fn decode_value(&self, text: &str) -> Result<Vec<u8>> {
        if !self.has_counters {
            return self.encoding.decode(text);
        }
        let not_integer =
            |_| Error::invalid(format!("{} is not a 64-bit integer, which counter=true needs", quoted(text)));
        text.parse::<i64>().map(|counter| counter.to_be_bytes().into()).map_err(not_integer)
    }

    fn render(&self, columns: &Columns) -> IndexMap<String, String> {
        let value = |value: &[u8]| match value.try_into() {
            Ok(counter) if self.has_counters => i64::from_be_bytes(counter).to_string(),
            _ => self.encoding.encode(value),
        };
        columns.iter().map(|(column, bytes)| (self.encoding.encode(column), value(bytes))).collect()
    }

    /// The columns of the body, of which there must be one at least, and the lease on the memory for writing them.
    async fn body<T: DeserializeOwned>(
        &self,
        state: &State,
        payload: web::Payload,
        row: &[u8],
        shape: &str,
    ) -> Result<(Vec<(Vec<u8>, T)>, Lease)> {
        let limit = Limit(state.root.settings.event_bytes_max, "event_bytes_max");
        let mut body = state.bodies.read(self.request, payload, limit).await?;
        state.bodies.extend_for_json(&mut body)?;
        let members: IndexMap<String, T> = body.json(shape)?;
        if members.is_empty() {
            return Err(Error::invalid(format!("the body names no column; send an object like {shape}")));
        }
        let bytes = check_keys_size(row, members.len(), state.root.settings.call_bytes_max)? + body.len();
        state.bodies.budget.extend_for_work(&mut body.lease, bytes)?;
        let columns = members.into_iter().map(|(column, value)| Ok((self.encoding.decode(&column)?, value)));
        Ok((columns.collect::<Result<_>>()?, body.lease))
    }
}

fn call_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary)
        .variable("row", Shape::text().example("apple"), "The row's key")
        .query(
            "encoding",
            Shape::one_of(&["ascii", "hex", "url", "base64"]),
            "Of all keys and values; `ascii` by default",
        )
        .query("counter", Shape::flag(false), "Values of 8 bytes are decimal strings")
}

fn with_column_filters(it: Operation) -> Operation {
    it.query("columns", Shape::text(), "Names, separated by commas, and it may be repeated; or else give a range")
        .query("start", Shape::text(), "The first column")
        .query("stop", Shape::text(), "The column to stop before")
}

pub const CREATE: About = |it| {
    it.is(TAG, "create table", "Create a table if it is missing")
        .note("Answers 409 if it is a dataset of another type.")
};

pub async fn create(state: State, request: HttpRequest) -> Reply {
    state.control.datasets.ensure_table(&params::dataset(&request)?).await?;
    done()
}

pub const READ: About = |it| {
    with_column_filters(call_operation(it, "read row", "Read a row's columns"))
        .query("limit", Shape::number().with(json!({ "minimum": 1 })), "The most columns")
        .gives(Shape::map(json!({ "price": "2" })))
        .answers(204, "There is no such column")
};

pub async fn read(state: State, request: HttpRequest) -> Reply {
    let call = TableRequest::new(&state, &request, &["columns", "start", "stop", "limit"])?;
    let limit = call.query.count("limit", usize::MAX, usize::MAX)?;
    let columns = state.control.datasets.read_row(&call.table, call.row(0)?, call.columns()?, limit).await?;
    if columns.is_empty() { Ok(HttpResponse::NoContent().finish()) } else { json(call.render(&columns)) }
}

pub const WRITE: About = |it| {
    call_operation(it, "write row", "Write columns of a row")
        .takes(Shape::map(json!({ "price": "2" })).with(json!({ "minProperties": 1 })))
};

pub async fn write(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let call = TableRequest::new(&state, &request, &[])?;
    let row = call.row(0)?;
    let (columns, _lease) = call.body::<String>(&state, payload, &row, r#"{"column": "value"}"#).await?;
    let columns =
        columns.into_iter().map(|(column, value)| Ok((column, call.decode_value(&value)?))).collect::<Result<_>>()?;
    state.control.datasets.write_row(&call.table, &row, &columns).await?;
    done()
}

pub const INCREMENT: About = |it| {
    call_operation(it, "increment row", "Add to counters atomically, and get the sums")
        .takes(Shape::map(json!({ "sold": 1 })).with(json!({ "minProperties": 1 })))
        .gives(Shape::map(json!({ "sold": 8 })))
};

pub async fn increment(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let call = TableRequest::new(&state, &request, &[])?;
    let row = call.row(1)?;
    let (amounts, _lease) = call.body::<i64>(&state, payload, &row, r#"{"column": 1}"#).await?;
    let sums = state.control.datasets.increment(&call.table, &row, &amounts).await?;
    json(amounts.iter().map(|(column, _)| call.encoding.encode(column)).zip(sums).collect::<Value>())
}

pub const DELETE: About =
    |it| with_column_filters(call_operation(it, "delete row", "Delete columns of a row, or all of it"));

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let call = TableRequest::new(&state, &request, &["columns", "start", "stop"])?;
    let (row, choice, mut lease) = (call.row(0)?, call.columns()?, Lease::default());
    if let ColumnChoice::Listed(columns) = &choice {
        let bytes = check_keys_size(&row, columns.len(), state.root.settings.call_bytes_max)?;
        state.bodies.budget.extend_for_work(&mut lease, bytes)?;
    }
    state.control.datasets.delete_cells(&call.table, &row, &choice).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
struct RowPage {
    rows: Vec<RowJson>,
    next: Nullable<String>,
}

#[derive(Serialize, JsonSchema)]
struct RowJson {
    row: String,
    #[schemars(with = "BTreeMap<String, String>")]
    columns: IndexMap<String, String>,
}

pub const SCAN: About = |it| {
    let page = json!({ "rows": [{ "row": "apple", "columns": { "price": "2" } }], "next": "cGVhcg." });
    call_operation(it, "scan rows", "Read a page of rows")
        .note("A SQL table or a materialized view takes only `limit` and `cursor`, and gives its values as text.")
        .query("start", Shape::text(), "The first row")
        .query("stop", Shape::text(), "The row to stop before")
        .query("prefix", Shape::text(), "What the rows' keys begin with")
        .query("limit", Shape::count(100, PAGE_ROWS_MAX), "The most rows")
        .query("cursor", Shape::text(), "The `next` of the page before")
        .query("column", Shape::text(), "An indexed column to look `value` up in")
        .query("value", Shape::text(), "What `column` must hold")
        .gives(Shape::derived::<RowPage>(page).named("RowPage"))
};

pub async fn scan(state: State, request: HttpRequest) -> Reply {
    let call = TableRequest::new(&state, &request, &["start", "stop", "prefix", "limit", "cursor", "column", "value"])?;
    if call.is_typed {
        return scan_typed(&state, call).await;
    }
    let mut rows = call.range()?;
    if let Some(cursor) = call.query.text("cursor") {
        let (row, column) = cursor.split_once('.').unwrap_or((cursor, ""));
        let [row, column] = [row, column].map(|part| Encoding::Base64.decode(part).map_err(|error| error.at("cursor")));
        rows = rows.resume(row?, column?);
    }
    let matching = match (call.key("column")?, call.query.text("value")) {
        (Some(column), Some(counter)) if call.has_counters => Some((column, call.decode_value(counter)?)),
        (Some(column), _) if call.sent("value").is_some() => Some((column, call.key("value")?.unwrap_or_default())),
        (None, None) => None,
        _ => return Err(Error::invalid("give both column and value, or neither").into()),
    };
    let page = state
        .control
        .datasets
        .scan(&call.table, rows, matching, call.query.count("limit", 100, PAGE_ROWS_MAX)?)
        .await?;
    let row =
        |(row, columns): &(Vec<u8>, Columns)| RowJson { row: call.encoding.encode(row), columns: call.render(columns) };
    let next = page.next.map(|cell| [cell.0, cell.1].map(|part| Encoding::Base64.encode(&part)).join("."));
    json(RowPage { rows: page.rows.iter().map(row).collect(), next: Nullable(next) })
}

async fn scan_typed(state: &State, call: TableRequest<'_>) -> Reply {
    let query = call.query.only(&["limit", "cursor"]).map_err(|error| error.at("to filter this table, use SQL"))?;
    let from = query.text("cursor").filter(|cursor| !cursor.is_empty()).map(|cursor| {
        let parts = cursor.split_once('.');
        let position = parts.and_then(|(key, skipped)| Encoding::Base64.decode(key).ok().zip(skipped.parse().ok()));
        position.ok_or_else(|| Error::invalid(format!("the cursor {} is not the `next` of a page", quoted(cursor))))
    });
    let (from, limit) = (from.transpose()?.unwrap_or_default(), query.count("limit", 100, PAGE_ROWS_MAX)?);
    let page = state.control.datasets.scan_typed(&call.table, from, limit).await?;
    let rows = page.rows.into_iter().map(|row| RowJson { row: row.key, columns: row.columns.into_iter().collect() });
    let next = page.next.map(|(key, skipped)| format!("{}.{skipped}", Encoding::Base64.encode(&key)));
    json(RowPage { rows: rows.collect(), next: Nullable(next) })
}
