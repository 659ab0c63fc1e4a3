//! Relations in memory, with ad-hoc answers over them and views that follow their changes.

use std::collections::{BTreeMap, HashSet};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::collect;
use futures_util::FutureExt;

use super::generator::{COLUMNS, Change, LATENESS_MS, RELATIONS, Row, fixed_rows};
use crate::model::names::Name;
use crate::model::row::{Changes, Datum, datums, sort_key};
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::table_schema::{RowLayout, StreamSchema, TableColumn, TableSchema};
use crate::model::view_plan::{Lookup, Operator, Relation, ViewPlan};
use crate::sql::engine::arrow_rows::{push_rows, to_arrays};
use crate::sql::engine::connection::ServerConnection;
use crate::sql::engine::evaluation::InProcessEvaluator;
use crate::sql::engine::provider::ScanProvider;
use crate::sql::engine::session::{self, Strategy};
use crate::sql::engine::types::literals;
use crate::sql::engine::{time_relations, view_planner};
use crate::sql::incremental::dataflow::{Dataflow, Environment, StepOutput};
use crate::sql::incremental::operators::MemorySnapshot;
use crate::sql::incremental::stateless::LookupTables;
use crate::sql::incremental::step::{MemoryBudget, Step};
use crate::sql::table::Table;
use crate::sql::worker_protocol::QuerySpec;
use crate::storage::records::checkpoints::ViewId;

/// The copies of each row.
pub type Bag = BTreeMap<Vec<u8>, i64>;

pub fn shown(rows: &Bag) -> Vec<String> {
    let value = |datum: Datum<'_>| match datum {
        Datum::Null => "NULL".to_owned(),
        Datum::Int(number) => number.to_string(),
        Datum::Bytes(text) => format!("'{}'", String::from_utf8_lossy(text)),
        other => format!("{other:?}"),
    };
    let line = |row: &[u8]| datums(row).map(value).collect::<Vec<_>>().join(" ");
    let mut lines: Vec<_> = rows.iter().flat_map(|(row, copies)| vec![line(row); *copies as usize]).collect();
    lines.sort();
    lines
}

fn add(rows: &mut Bag, changes: &Changes) {
    changes.iter().for_each(|(row, weight)| *rows.entry(row.to_vec()).or_default() += weight);
    rows.retain(|_, copies| *copies != 0);
}

/// A stream if `layout` is `None`, whose event time is its first timestamp.
fn table(name: &str, columns: &str, layout: Option<RowLayout>, lateness_us: Option<i64>) -> Table {
    let sql_type = |written| match written {
        "BIGINT" => SqlType::Long,
        "INT" => SqlType::Int,
        "TEXT" => SqlType::String,
        "JSONB" => SqlType::Json,
        _ => SqlType::Timestamp,
    };
    let columns = columns.split(", ").map(|column| column.split_once(' ').unwrap());
    let mut columns: Vec<_> = columns.map(|(name, written)| TableColumn::new(name, sql_type(written))).collect();
    columns[0].is_not_null = matches!(layout, Some(RowLayout::Keyed(_))) && name != "totals";
    let event_time = columns.iter().position(|column| column.sql_type == SqlType::Timestamp);
    let name = Name::parse("table", name).unwrap();
    match layout {
        Some(layout) => Table::of_sql_rows(&name, TableSchema::new(columns, layout).into()),
        None => Table::of_typed_stream(&name, StreamSchema { columns, event_time, lateness_us }.into()),
    }
}

/// The generator's relations, Nexmark's streams, a stream without a lateness, and a materialized view.
fn tables() -> Vec<Table> {
    let (keyed, lateness) = (Some(RowLayout::Keyed(vec![0])), Some(LATENESS_MS * 1000));
    let layouts = [None, None, keyed.clone(), Some(RowLayout::Numbered), keyed.clone()];
    let own = RELATIONS.into_iter().zip(layouts).map(|(name, layout)| table(name, COLUMNS, layout, lateness));
    let auction = "id BIGINT, date_time TIMESTAMP, expires TIMESTAMP, seller BIGINT, category BIGINT, extra TEXT";
    own.chain([
        table("person", "id BIGINT, name TEXT, state TEXT, date_time TIMESTAMP, extra TEXT", None, lateness),
        table("auction", auction, None, lateness),
        table("bid", "auction BIGINT, bidder BIGINT, price BIGINT, date_time TIMESTAMP, extra TEXT", None, lateness),
        table("log", "id BIGINT, ts TIMESTAMP, doc JSONB", None, None),
        table("totals", "id BIGINT, total BIGINT", keyed, None),
    ])
    .collect()
}

fn new_session(tables: impl IntoIterator<Item = (String, Arc<dyn TableProvider>)>) -> SessionState {
    let (sql, namespace) = (String::new(), "default".to_owned());
    let query = QuerySpec {
        sql,
        namespace,
        memory_bytes_max: 1 << 30,
        spill_bytes_max: 0,
        disk_reserve_bytes: 0,
        row_bytes_max: 0,
        manual_now_ms: None,
        runs: true,
    };
    let session = session::new(&query, 1, None, Strategy::Fast).unwrap();
    tables
        .into_iter()
        .for_each(|(name, table)| _ = session.schema_for_ref("").unwrap().register_table(name, table).unwrap());
    session
}

/// Its scans are never run. The other end of its socket stays open, since a worker exits without it.
static PLANNING: LazyLock<(SessionState, UnixStream)> = LazyLock::new(|| {
    let (own, other) = UnixStream::pair().unwrap();
    let server = ServerConnection::open(own).unwrap().0;
    let provider = |table: Table| (table.name.clone(), Arc::new(ScanProvider::new(table, server.clone())) as _);
    (new_session(tables().into_iter().map(provider)), other)
});

fn analyzed_in(session: &SessionState, sql: &str) -> Result<LogicalPlan> {
    let plan = session.statement_to_plan(time_relations::parse(session, sql)?).now_or_never().unwrap()?;
    session.analyzer().execute_and_check(literals::adapt(plan)?, session.config_options(), |_, _| {})
}

pub fn analyzed(sql: &str) -> Result<LogicalPlan> {
    analyzed_in(&PLANNING.0, sql)
}

pub fn plan(sql: &str) -> Result<ViewPlan> {
    let query = sql.strip_suffix(" EMIT ON WINDOW CLOSE");
    view_planner::plan_view(&PLANNING.0, analyzed(query.unwrap_or(sql))?, query.is_some())
}

fn encoded<'a>(row: &Row, columns: impl IntoIterator<Item = &'a str>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for column in columns {
        let value = match column {
            "id" => Some(Datum::Int(row.id)),
            "a" => row.a.map(Datum::Int),
            "b" => row.b.map(Datum::Int),
            "x" => row.x.map(|x| Datum::Bytes(x.as_bytes())),
            _ => row.ts_ms.map(|ms| Datum::Int(ms * 1000)),
        };
        value.unwrap_or(Datum::Null).push(&mut bytes);
    }
    bytes
}

fn names(fields: &[SqlField]) -> impl Iterator<Item = &str> {
    fields.iter().map(|field| field.name.as_str())
}

/// A row that a change has inserted or deleted, with its relation and its weight.
pub type Delta = (usize, Row, i64);

pub struct World {
    runtime: tokio::runtime::Runtime,
    session: SessionState,
    tables: Vec<(Table, Arc<MemTable>, Vec<Row>)>,
}

impl World {
    pub fn new() -> Self {
        let in_memory = |table: Table| {
            let schema = PLANNING
                .0
                .schema_for_ref("")
                .unwrap()
                .table(&table.name)
                .now_or_never()
                .unwrap()
                .unwrap()
                .unwrap()
                .schema();
            (table, Arc::new(MemTable::try_new(schema, vec![Vec::new()]).unwrap()), Vec::new())
        };
        let tables: Vec<_> = tables().into_iter().take(RELATIONS.len()).map(in_memory).collect();
        let session = new_session(tables.iter().map(|(table, rows, _)| (table.name.clone(), rows.clone() as _)));
        let mut world =
            Self { runtime: tokio::runtime::Builder::new_current_thread().build().unwrap(), session, tables };
        world.apply(&fixed_rows());
        world
    }

    pub fn apply(&mut self, changes: &[Change]) -> Vec<Delta> {
        let mut deltas = Vec::new();
        for change in changes {
            let (relation, id, mut added) = match *change {
                Change::Insert(relation, row) => (relation, None, vec![row]),
                Change::Delete(relation, id) | Change::Update(relation, Row { id, .. }) => {
                    (relation, Some(id), Vec::new())
                }
            };
            let rows = &mut self.tables[relation].2;
            for removed in rows.extract_if(.., |row| Some(row.id) == id) {
                deltas.push((relation, removed, -1));
                added.extend(if let Change::Update(_, row) = change { Some(*row) } else { None });
            }
            deltas.extend(added.iter().map(|row| (relation, *row, 1)));
            rows.extend(added);
        }
        for (table, in_memory, rows) in &self.tables {
            let types: Vec<_> = table.columns.iter().map(|column| column.sql_type.clone()).collect();
            let rows: Vec<_> = rows.iter().map(|row| encoded(row, names(&table.columns))).collect();
            let arrays = to_arrays(&types, rows.iter().map(Vec::as_slice)).unwrap();
            *in_memory.batches[0].try_write().unwrap() =
                vec![RecordBatch::try_new(in_memory.schema(), arrays).unwrap()];
        }
        deltas
    }

    pub fn optimized(&self, sql: &str) -> Result<LogicalPlan> {
        self.session.optimize(&analyzed_in(&self.session, sql)?)
    }

    pub fn run(&self, plan: &LogicalPlan) -> Result<Bag> {
        self.runtime.block_on(async {
            let physical = self.session.query_planner().create_physical_plan(plan, &self.session).await?;
            let (mut changes, mut rows) = (Changes::default(), Bag::new());
            for batch in collect(physical, self.session.task_ctx()).await? {
                push_rows(batch.columns(), batch.num_rows(), &mut changes)?;
            }
            add(&mut rows, &changes);
            Ok(rows)
        })
    }

    pub fn answer(&self, sql: &str) -> Result<Bag> {
        self.run(&self.optimized(sql)?)
    }
}

struct FixedRows;

impl LookupTables for FixedRows {
    fn find(&self, lookup: &Lookup, keys: &[Vec<Datum<'_>>]) -> crate::model::error::Result<Vec<Option<Vec<u8>>>> {
        let find = |key: &Vec<Datum<'_>>| {
            fixed_rows().into_iter().find_map(|change| match change {
                Change::Insert(_, row) if *key == [Datum::Int(row.id)] => Some(encoded(&row, names(&lookup.columns))),
                _ => None,
            })
        };
        Ok(keys.iter().map(find).collect())
    }
}

/// A view that checks what its plan claims as it goes.
pub struct View {
    dataflow: Dataflow,
    /// The plan up to each node that has state and claims to be append-only.
    appending: Vec<Dataflow>,
    pub state: MemorySnapshot,
    steps: u64,
    now_us: i64,
    watermarks: Vec<Option<i64>>,
    pub rows: Bag,
    pub errors: i64,
}

impl View {
    pub fn new(plan: ViewPlan) -> Self {
        let up_to =
            |last: usize| Dataflow::new(ViewPlan { nodes: plan.nodes[..=last].into(), ..plan.clone() }.into()).unwrap();
        let claims = |node: &usize| {
            plan.nodes[*node].is_append_only
                && !matches!(plan.nodes[*node].operator, Operator::Map(_) | Operator::Source(_))
        };
        Self {
            dataflow: up_to(plan.nodes.len() - 1),
            appending: (0..plan.nodes.len()).filter(claims).map(up_to).collect(),
            state: MemorySnapshot::default(),
            steps: 0,
            now_us: i64::MIN / 2,
            watermarks: vec![None; plan.sources.len()],
            rows: Bag::new(),
            errors: 0,
        }
    }

    pub fn apply(&mut self, deltas: &[Delta], now_us: i64) {
        let mut sources = Vec::new();
        for (source, watermark) in self.dataflow.plan().sources.iter().zip(&mut self.watermarks) {
            let (Relation::TypedStream(name) | Relation::Stream(name, _) | Relation::Dataset(name)) = &source.relation;
            let mut changes = Changes::default();
            for (_, row, weight) in deltas.iter().filter(|(relation, ..)| RELATIONS[*relation] == name.as_str()) {
                let row = encoded(row, names(&source.columns));
                let reached =
                    source.event_time.and_then(|it| Some(Datum::at(&row, it.column).as_int()? - it.lateness_us));
                *watermark = reached.max(*watermark);
                changes.push(&row, *weight);
            }
            sources.push(changes);
        }
        while self.step(&sources, now_us).has_work_left {
            sources.fill(Changes::default());
        }
        if let RowLayout::Keyed(key) = &self.dataflow.plan().schema.layout {
            let keys: HashSet<_> = self.rows.keys().map(|row| sort_key::of_columns(row, key)).collect();
            assert_eq!(keys.len() as i64, self.rows.values().sum::<i64>(), "two rows share the key {key:?}");
        }
    }

    /// Lets all windows close.
    pub fn end(&mut self) {
        self.watermarks.fill(Some(1 << 50));
        self.apply(&[], self.now_us);
    }

    fn step(&mut self, sources: &[Changes], now_us: i64) -> StepOutput {
        let step = Step {
            snapshot: &self.state,
            view: ViewId(1),
            number: self.steps,
            now_us,
            watermarks: &self.watermarks,
            threads: 1,
            memory: &MemoryBudget::new(usize::MAX),
        };
        let run = |it: &Dataflow| {
            it.step(&step, sources, Environment { evaluator: &InProcessEvaluator, tables: &FixedRows }).unwrap()
        };
        for part in &self.appending {
            assert!(
                run(part).changes.iter().all(|(_, weight)| weight >= 0),
                "node {} deletes",
                part.plan().nodes.len() - 1
            );
        }
        let mut output = run(&self.dataflow);
        assert_eq!(output.rejected, BTreeMap::new());
        add(&mut self.rows, &output.changes);
        assert!(self.rows.values().all(|copies| *copies > 0), "a row was deleted that the view did not have");
        self.state.write(output.writes.drain(..));
        (self.steps, self.now_us, self.errors) = (self.steps + 1, now_us, self.errors + output.errors.count);
        output
    }
}
