//! The stored plan of a materialized view: a graph of operators over [weighted rows](super::row::Changes). A view's
//! state is stored under the indices of its nodes, so a plan never changes, and an operator keeps its meaning in every
//! later release.
//!
//! Only [`Operator::Map`] evaluates expressions. All other operators name the columns of their inputs by index. Times
//! are microseconds since 1970.

use serde::{Deserialize, Serialize};

use super::expression::Expression;
use super::names::Name;
use super::row::sort_key::Direction;
use super::sql_type::{SqlField, SqlType};
use super::table_schema::TableSchema;
use super::view::StreamView;

pub const PLAN_VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ViewPlan {
    pub version: u32,
    /// Each relation is here once, however often the query names it.
    pub sources: Vec<Source>,
    /// A node comes after its inputs, and may be the input of several. The last gives the view's rows.
    pub nodes: Vec<Node>,
    pub schema: TableSchema,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Relation {
    /// A stream with its declared columns.
    TypedStream(Name),
    /// A stream with the columns `ts`, `headers` and `body`, or with those of one of its views.
    Stream(Name, Option<Box<StreamView>>),
    /// Any dataset, be it a table or a materialized view.
    Dataset(Name),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub relation: Relation,
    /// The relation's columns that the plan uses.
    pub columns: Vec<SqlField>,
    /// Set if the plan relies on this source's watermark, so that its late rows must be left out.
    pub event_time: Option<EventTime>,
}

/// A source's watermark is its newest event time less the lateness, and a row is late if its time is below the
/// watermark that the rows before it give. A row without a time is neither late nor moves the watermark.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct EventTime {
    /// An index into [`Source::columns`].
    pub column: usize,
    pub lateness_us: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub operator: Operator,
    pub inputs: Vec<usize>,
    /// The types of the node's rows.
    pub types: Vec<SqlType>,
    /// Whether the node never gives a negative weight.
    pub is_append_only: bool,
    /// What the node does in the query's own words, such as `c.id = o.customer`. It is only shown.
    pub detail: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Operator {
    /// The rows of the source with this index.
    Source(usize),
    /// Constant rows, which the view's first step inserts.
    Values(Vec<Vec<u8>>),
    Map(Map),
    Unnest(Unnest),
    Hop(Hop),
    /// All rows of all inputs.
    Union,
    Lookup(Lookup),
    Join(Join),
    Aggregate(Aggregate),
    TopN(TopN),
    Neighbors(Neighbors),
    Session(Session),
    TemporalFilter(TemporalFilter),
    /// Holds each row back until it has expired, and then gives it once. It is the plan's last node. A row whose time
    /// is NULL is never given.
    EmitOnClose(EmitOnClose),
}

/// Keeps the rows for which each filter in turn is true, and computes the outputs from those alone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Map {
    pub filters: Vec<Expression>,
    pub outputs: Vec<Expression>,
}

/// Gives a row for each position in some arrays, and appends the items at that position, or NULL for a shorter array.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Unnest {
    pub arrays: Vec<usize>,
    /// The input's columns that come before the items.
    pub kept: Vec<usize>,
    /// Whether an array that is NULL counts as one NULL item.
    pub keeps_nulls: bool,
}

/// Gives a row once for each window that holds its time, and appends the window's start and end. Windows start at the
/// multiples of the slide, so a tumbling window has a slide of its size. A row without a time is in no window.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hop {
    pub time: usize,
    pub slide_us: i64,
    pub size_us: i64,
}

/// Appends columns of the row that a dataset has under a key at the time of processing. The input is append-only.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Lookup {
    pub dataset: Name,
    /// The input's columns that hold the dataset's whole key, in the key's order and with its types.
    pub key: Vec<usize>,
    pub columns: Vec<SqlField>,
    /// Whether a row without a match goes on with NULLs.
    pub keeps_unmatched: bool,
}

/// Says when a row has **expired**: once no later change of the operator's inputs can delete it, match it or share a
/// group with it. An operator may then forget the row at any time, and gives no change for that.
///
/// A row has expired once its time is below each of the bounds, as the watermarks stand at the end of a step. A row
/// whose time is NULL never expires.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Expiry {
    pub time: usize,
    pub bounds: Vec<WatermarkBound>,
}

/// A source's watermark plus an offset.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct WatermarkBound {
    pub source: usize,
    pub offset_us: i64,
}

impl Expiry {
    /// The time below which rows have expired, or `None` until each source has a watermark.
    pub fn horizon(&self, watermarks: &[Option<i64>]) -> Option<i64> {
        self.bounds.iter().map(|bound| Some(watermarks[bound.source]?.saturating_add(bound.offset_us))).min()?
    }
}

/// Joins two inputs on equal keys, or on none for a cross join. Further conditions are other nodes' work. A row has the
/// left input's columns and then the right's, or only the left's for a semi or anti join.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Join {
    pub kind: JoinKind,
    pub keys: Vec<JoinKey>,
    /// For the left input and the right.
    pub expiries: [Option<Expiry>; 2],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    Semi,
    Anti,
}

/// Two columns of one type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct JoinKey {
    pub left: usize,
    pub right: usize,
    pub matches_nulls: bool,
}

/// Gives each group's keys and then its results, whose types the node has. Without calls it is `DISTINCT`. Without keys
/// it has one row from the view's first step on, even of no input.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub keys: Vec<usize>,
    pub calls: Vec<AggregateCall>,
    /// Its time is one of the keys.
    pub expiry: Option<Expiry>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AggregateCall {
    pub function: AggregateFunction,
    /// `None` only for `count(*)`.
    pub argument: Option<usize>,
    /// A column that must be true for a row to count.
    pub filter: Option<usize>,
    pub is_distinct: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AggregateFunction {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    BoolAnd,
    BoolOr,
    VarianceOfSample,
    VarianceOfPopulation,
    DeviationOfSample,
    DeviationOfPopulation,
    /// The percentile is from 0 to 1, and the input is append-only.
    ApproximatePercentile(f64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SortColumn {
    pub column: usize,
    pub direction: Direction,
}

/// Keeps the rows of each partition whose rank is above `offset` and at most `rank_max`. Where `row_number` has to tell
/// ties apart, it orders them by their bytes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TopN {
    pub partition: Vec<usize>,
    pub order: Vec<SortColumn>,
    pub ranking: Ranking,
    pub offset: u64,
    pub rank_max: u64,
    /// Whether the rank is appended. Without it, a row that only moves within the kept ones is no change.
    pub appends_rank: bool,
    /// Its time is one of the partition's columns.
    pub expiry: Option<Expiry>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// Appends values of the rows that are some places before or after a row in its partition: `lag` and `lead`. Ties are
/// ordered by their bytes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Neighbors {
    pub partition: Vec<usize>,
    pub order: Vec<SortColumn>,
    pub calls: Vec<NeighborCall>,
    /// Its time is one of the partition's columns.
    pub expiry: Option<Expiry>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NeighborCall {
    pub column: usize,
    /// Negative for `lag`.
    pub distance: i64,
    /// The encoded value for where the partition has no such row.
    pub default: Vec<u8>,
}

/// Appends the start and the end of each row's session. A session holds the rows of one key that are less than the gap
/// apart, and lasts from its first time to its last time plus the gap. A row without a time is in no session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub time: usize,
    pub gap_us: i64,
    pub keys: Vec<usize>,
    /// Its time is `time`, and a session has expired once its end has.
    pub expiry: Option<Expiry>,
}

/// Has each row while `from <= now < until`. A bound that is left out always holds, and one that is NULL never does.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TemporalFilter {
    pub from: Option<usize>,
    pub until: Option<usize>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EmitOnClose {
    pub expiry: Expiry,
    /// The input's columns that are given.
    pub kept: Vec<usize>,
}

impl Operator {
    /// The name that `EXPLAIN` and the console show.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Source(_) => "Source",
            Self::Values(_) => "Values",
            Self::Map(map) if map.filters.is_empty() => "Project",
            Self::Map(_) => "Filter",
            Self::Unnest(_) => "Unnest",
            Self::Hop(hop) if hop.slide_us == hop.size_us => "Tumble",
            Self::Hop(_) => "Hop",
            Self::Union => "Union",
            Self::Lookup(_) => "Lookup",
            Self::Join(_) => "Join",
            Self::Aggregate(aggregate) if aggregate.calls.is_empty() => "Distinct",
            Self::Aggregate(_) => "Aggregate",
            Self::TopN(_) => "Top-N",
            Self::Neighbors(_) => "Lag/lead",
            Self::Session(_) => "Session",
            Self::TemporalFilter(_) => "Temporal filter",
            Self::EmitOnClose(_) => "Emit on close",
        }
    }
}
