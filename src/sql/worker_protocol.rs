//! The protocol between the server and a SQL worker process, over a socket pair.
//!
//! The server sends a query. The worker asks questions about tables and their pages, sends its plan and then its rows,
//! and ends the query. Each frame is two lengths, a message as JSON, and raw bytes.
//!
//! A worker for the expressions of views instead gets frames of expressions and rows, and answers each with one frame.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::definition::{Definition, ObjectKind, Relation};
use super::ranges::Ranges;
use super::table::{SortKey, Table};
use crate::model::names::Name;
use crate::model::table_schema::TableIndex;
use crate::model::text::to_json;
use crate::model::view_plan::ViewPlan;

/// The environment variable that makes a process of this binary a worker.
pub const ROLE_VARIABLE: &str = "FLOWSTEAD_SQL_WORKER";
pub const QUERY_ROLE: &str = "1";
pub const EVALUATOR_ROLE: &str = "expressions";

/// What a worker for the expressions of views answers to a batch.
#[derive(Debug, Serialize, Deserialize)]
pub enum Evaluation {
    /// The index and the cause of each row that has failed. The frame's raw bytes are the results of the others.
    Done(Vec<(u32, String)>),
    OutOfMemory,
    /// Why the expressions can't be computed for any row.
    Unrunnable(String),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct QuerySpec {
    pub sql: String,
    pub namespace: String,
    pub memory_bytes_max: usize,
    pub spill_bytes_max: u64,
    /// Spilling leaves this much of the disk free.
    pub disk_reserve_bytes: u64,
    pub row_bytes_max: usize,
    /// The value of `now()`, if that is not the system's time.
    pub manual_now_ms: Option<u64>,
    /// Whether to run the query, as opposed to only planning it.
    pub runs: bool,
}

#[derive(Serialize, Deserialize)]
pub enum ToWorker {
    #[serde(rename = "Job")]
    Query(QuerySpec),
    /// The answer to the question with this number. The frame's raw bytes are a page, if one was asked for.
    Answer(u64, Result<Answer, String>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    Relation(Option<Relation>),
    /// The names of tables, or statements.
    Texts(Vec<String>),
    ViewPlan(ViewPlan),
    /// Where the next page begins, if there is one.
    Page(Option<Cursor>),
}

#[derive(Serialize, Deserialize)]
pub enum Question {
    Relation(String),
    Names,
    /// The statements that create an object.
    Statements(ObjectKind, String),
    /// The plan of a materialized view.
    ViewPlan(String),
    Page(ScanRequest),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ScanRequest {
    pub table: Table,
    /// The indices of the columns that are needed.
    pub columns: Vec<usize>,
    /// The values to scan in each of the table's key columns. A SQL table has one entry, for the whole of its sort key.
    pub ranges: Vec<Ranges>,
    /// The index whose entries the ranges are of.
    pub index: Option<Box<TableIndex>>,
    pub rows_max: usize,
    pub cursor: Cursor,
}

/// The key or the offset in the store at which a scan resumes.
pub type Cursor = Vec<u8>;

#[derive(Serialize, Deserialize)]
pub enum ToServer {
    Question(u64, Question),
    Planned(Box<QueryPlan>),
    /// The frame's raw bytes are this many rows, each a JSON array on a line, or the changes of a [`Write`].
    Rows(u64),
    /// The query has left out this many events, which do not fit their stream's columns.
    SkippedEvents(u64),
    Ended(Result<(), QueryFailure>),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct QueryPlan {
    pub columns: Vec<ResultColumn>,
    /// For an `INSERT` into a dataset that is no SQL table, the table that the rows go to instead of the client.
    pub inserts: Option<Table>,
    pub effect: Option<Effect>,
    pub trace: InsertLineage,
    /// The SQL tables and materialized views whose rows the statement needs.
    pub scanned: Vec<Name>,
}

/// What a statement has the server do.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Effect {
    Define(Definition),
    Write(Box<Write>),
    Flush,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Write {
    pub table: Table,
    pub is_insert: bool,
    /// A new row is left out if the table has one with the same values of any of these keys.
    pub skipping_keys: Vec<SortKey>,
}

/// What the columns that an `INSERT` writes are computed from.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct InsertLineage {
    /// All tables that the statement reads.
    pub tables: Vec<Table>,
    /// The lineage of each column of the target; `None` for a column that the statement leaves out.
    pub columns: Vec<Option<ColumnLineage>>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ColumnLineage {
    pub sources: BTreeSet<ColumnOrigin>,
    /// The last expression that computes the column; `None` if the column is a copy.
    pub expression: Option<String>,
}

/// The indices of a table and of its column, and the member that is taken from the column's JSON.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnOrigin {
    pub table: usize,
    pub column: usize,
    pub member: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ResultColumn {
    pub name: String,
    pub hive_type: String,
    pub is_nested: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QueryFailure {
    pub message: String,
    /// Whether the query passed a limit, as opposed to being wrong.
    pub is_limit: bool,
}

pub fn out_of_memory(memory_bytes_max: usize) -> String {
    format!("the query needs over {memory_bytes_max} bytes of memory (query_memory_bytes_max)")
}

pub const HEAD_BYTES: usize = 8;

/// All of a frame but its raw bytes, which follow.
pub fn frame(message: &impl Serialize, raw_bytes: usize) -> Vec<u8> {
    let json = to_json(message);
    [&(json.len() as u32).to_le_bytes(), &(raw_bytes as u32).to_le_bytes(), json.as_slice()].concat()
}

/// The lengths of a frame's message and of its raw bytes.
pub fn lengths(head: [u8; HEAD_BYTES]) -> (usize, usize) {
    let both = u64::from_le_bytes(head);
    (both as u32 as usize, (both >> 32) as usize)
}

/// Adds a field to a page.
#[inline]
pub fn push_field(page: &mut Vec<u8>, field: &[u8]) {
    page.extend_from_slice(&(field.len() as u32).to_le_bytes());
    page.extend_from_slice(field);
}

pub fn fields(mut page: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = page.split_first_chunk()?;
        let field;
        (field, page) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        Some(field)
    })
}

/// The entries of a page that has two fields for each.
pub fn pairs(page: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut fields = fields(page);
    std::iter::from_fn(move || fields.next().zip(fields.next()))
}
