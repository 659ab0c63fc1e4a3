//! A table for DataFusion, whose scan asks the server for pages.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown as Pushdown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::connection::ServerConnection;
use super::errors::user_error;
use super::statistics::RowCounts;
use super::{columns, decode, key_ranges, pushdown, stored_rows};
use crate::model::table_schema::TableIndex;
use crate::sql::ranges::Ranges;
use crate::sql::table::{PageLayout, Table};
use crate::sql::worker_protocol::{Answer, Question, ScanRequest};

#[derive(Debug)]
pub struct ScanProvider {
    pub table: Table,
    schema: SchemaRef,
    server: Arc<ServerConnection>,
}

impl ScanProvider {
    pub fn new(table: Table, server: Arc<ServerConnection>) -> Self {
        let schema = match table.page_layout {
            PageLayout::SqlRows | PageLayout::Bodies => stored_rows::schema(&table, false),
            _ => Arc::new(Schema::new(columns::fields(&table.columns))),
        };
        Self { schema, table, server }
    }

    /// A SQL table with one more column, which has the key of each row's cell.
    pub fn with_keys(table: Table, server: Arc<ServerConnection>) -> Self {
        Self { schema: stored_rows::schema(&table, true), table, server }
    }

    /// The index to read by, and the ranges for a [`ScanRequest`].
    fn ranges(&self, predicates: &[Expr]) -> Result<(Option<Box<TableIndex>>, Vec<Ranges>)> {
        if self.table.page_layout == PageLayout::SqlRows {
            let (index, ranges) = key_ranges::narrowest(&self.table, predicates);
            return Ok((index, vec![ranges]));
        }
        let mut ranges = vec![Ranges::all(); self.table.keys];
        for predicate in predicates {
            match self.narrowing(predicate) {
                Some((index, narrowed)) => ranges[index] = ranges[index].and(&narrowed),
                None if self.table.page_layout == PageLayout::Entities => {}
                None => return Err(user_error(format!("the scan of {} can't apply {predicate}", self.table.name))),
            }
        }
        Ok((None, ranges))
    }

    /// The index of the key column that a predicate is about, and the values that the predicate allows it.
    fn narrowing(&self, predicate: &Expr) -> Option<(usize, Ranges)> {
        self.table.columns[..self.table.keys]
            .iter()
            .enumerate()
            .find_map(|(index, column)| Some((index, pushdown::ranges(predicate, column)?)))
    }
}

#[async_trait::async_trait]
impl TableProvider for ScanProvider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, predicates: &[&Expr]) -> Result<Vec<Pushdown>> {
        // A Kiji table's keys are hashed, so its scan can use only some of what it is told.
        let pushed = if self.table.page_layout == PageLayout::Entities { Pushdown::Inexact } else { Pushdown::Exact };
        let support = |predicate: &&Expr| match self.narrowing(predicate) {
            Some(_) => pushed.clone(),
            None if key_ranges::narrows(&self.table, predicate) => Pushdown::Inexact,
            None => Pushdown::Unsupported,
        };
        Ok(predicates.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&[usize]>,
        predicates: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (index, ranges) = self.ranges(predicates)?;
        let columns = projection.map_or_else(|| (0..self.schema.fields().len()).collect(), <[usize]>::to_vec);
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan = ScanRequest {
            table: self.table.clone(),
            columns,
            ranges,
            index,
            rows_max: limit.unwrap_or(usize::MAX),
            cursor: Vec::new(),
        };
        let pages = Arc::new(PageStream {
            scan,
            schema: schema.clone(),
            query_number: self.server.query_number(),
            server: self.server.clone(),
        });
        let plan = Arc::new(StreamingTableExec::try_new(schema, vec![pages.clone()], None, [], false, limit)?);
        let Some(counts) = session.config().get_extension::<RowCounts>() else { return Ok(plan) };
        let scan = ScanRequest { columns: Vec::new(), ..pages.scan.clone() };
        let keys = PageStream {
            scan,
            schema: Arc::new(Schema::empty()),
            query_number: pages.query_number,
            server: self.server.clone(),
        };
        counts.add(plan, keys.execute(session.task_ctx())).await
    }
}

#[derive(Clone)]
struct PageStream {
    scan: ScanRequest,
    schema: SchemaRef,
    query_number: u64,
    server: Arc<ServerConnection>,
}

impl fmt::Debug for PageStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.scan.table.name)
    }
}

impl PartitionStream for PageStream {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let pages = Arc::new(self.clone());
        let ask = |pages: &Self, cursor| {
            Box::pin(pages.server.ask(pages.query_number, Question::Page(ScanRequest { cursor, ..pages.scan.clone() })))
        };
        let batches = stream::once(async move {
            stream::try_unfold(Some(ask(&pages, Vec::new())), move |asked| {
                let pages = pages.clone();
                async move {
                    let Some(asked) = asked else { return Ok(None) };
                    let (Answer::Page(next), page) = asked.await? else {
                        return Err(user_error("the server sent no page"));
                    };
                    // The server reads the next page while this one is decoded and used.
                    let next = next.map(|cursor| ask(&pages, cursor));
                    Ok(Some((stream::iter(decode::batches(&pages.scan, pages.schema.clone(), page)), next)))
                }
            })
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches.flatten().try_flatten()))
    }
}
