//! What the server and a worker say to each other. A frame is two lengths, a message as JSON, and raw bytes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ranges::Ranges;
use super::table::Table;
use crate::model::text::to_json;

/// Set for a process that is to be a worker.
pub const ROLE_VARIABLE: &str = "FLOWSTEAD_SQL_WORKER";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QuerySpec {
    pub sql: String,
    pub namespace: String,
    pub memory_bytes_max: usize,
    pub spill_bytes_max: u64,
    /// Spilling leaves this much of the disk free.
    pub disk_reserve_bytes: u64,
    pub row_bytes_max: usize,
    /// False only plans it.
    pub runs: bool,
}

#[derive(Serialize, Deserialize)]
pub enum ToWorker {
    #[serde(rename = "Job")]
    Query(QuerySpec),
    /// To the question with this number. The bytes are a page, if one was asked for.
    Answer(u64, Result<Answer, String>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    Table(Option<Table>),
    Names(Vec<String>),
    /// Where the next page begins, if there is one.
    Page(Option<Cursor>),
}

#[derive(Serialize, Deserialize)]
pub enum Question {
    Table(String),
    Names,
    Page(ScanRequest),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ScanRequest {
    pub table: Table,
    /// The places of the columns that are needed.
    pub columns: Vec<usize>,
    /// For each of the table's key columns.
    pub ranges: Vec<Ranges>,
    pub rows_max: usize,
    pub cursor: Cursor,
}

/// A key or an offset of the store, before which the scan is done.
pub type Cursor = Vec<u8>;

#[derive(Serialize, Deserialize)]
pub enum ToServer {
    Question(u64, Question),
    Planned(Box<QueryPlan>),
    /// The bytes are this many rows, each a JSON array on a line.
    Rows(u64),
    Ended(Result<(), QueryFailure>),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct QueryPlan {
    pub columns: Vec<ResultColumn>,
    /// The rows are for this table, and not for the client.
    pub inserts: Option<Table>,
    pub trace: InsertLineage,
}

/// What the columns of an `INSERT` come of.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct InsertLineage {
    /// All that it reads.
    pub tables: Vec<Table>,
    /// For each column of the target; `None` for one that is left out.
    pub columns: Vec<Option<ColumnLineage>>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ColumnLineage {
    pub sources: BTreeSet<ColumnOrigin>,
    /// The last one on its way; `None` for a copy.
    pub expression: Option<String>,
}

/// The places of a table and of its column, and the member that is taken from the column's JSON.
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
