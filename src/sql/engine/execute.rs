//! Plans and runs one query, and sends its rows to the server.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures_util::StreamExt;

use super::connection::ServerConnection;
use super::errors::user_error;
use super::session::{self, Strategy};
use super::spill::SpillDisk;
use super::statistics::RowCounts;
use super::{columns, plan, render, trace};
use crate::sql::worker_protocol::{QueryPlan, QuerySpec, ToServer};

/// Rows are sent in pieces of about this size.
const PIECE_BYTES: usize = 256 << 10;

pub async fn run(
    server: &Arc<ServerConnection>,
    query: &QuerySpec,
    threads: usize,
    disk: Option<&Arc<SpillDisk>>,
) -> Result<()> {
    let spill = disk.map(|disk| disk.begin_query(query));
    let session = session::new(query, threads, spill.clone(), Strategy::Fast)?;
    let (plan, inserts) = plan::statement(&session, server, query).await?;
    let is_insert = inserts.is_some();
    let trace = if is_insert && !query.runs { trace::of_insert(&plan)? } else { Default::default() };
    columns::HAS_REPLACED_BYTES.store(false, Relaxed);
    server.send(
        &ToServer::Planned(Box::new(QueryPlan {
            columns: render::result_columns(plan.schema().fields()),
            inserts,
            trace,
        })),
        &[],
    );
    if !query.runs {
        return Ok(());
    }
    let mut has_sent_rows = false;
    let is_out_of_memory =
        |error: &DataFusionError| matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
    match send_rows(server, query, start(session, &plan).await?, is_insert, &mut has_sent_rows).await {
        // The plan holds its tables, so it runs in another session too.
        Err(error) if is_out_of_memory(&error) && spill.is_some() && !has_sent_rows => {
            // Each partition takes part of the memory, so few are best, but with just one DataFusion plans no
            // sort-merge join.
            let partitions = if plan::joins(&plan)? { 2 } else { 1 };
            let session = session::new(query, partitions, spill, Strategy::Frugal)?;
            send_rows(server, query, start(session, &plan).await?, is_insert, &mut has_sent_rows).await
        }
        outcome => outcome,
    }
}

async fn start(mut session: SessionState, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
    if plan::joins(plan)? {
        session.config_mut().set_extension(Arc::new(RowCounts::default()));
    }
    execute_stream(session.create_physical_plan(plan).await?, session.task_ctx())
}

async fn send_rows(
    server: &ServerConnection,
    query: &QuerySpec,
    mut batches: SendableRecordBatchStream,
    is_insert: bool,
    has_sent_rows: &mut bool,
) -> Result<()> {
    let (mut piece, mut count) = (Vec::new(), 0);
    while let Some(batch) = batches.next().await.transpose()? {
        let columns = batch.columns().iter().map(render::JsonColumn::new).collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            let size_before = piece.len();
            render::row(&columns, row, &mut piece)?;
            if piece.len() - size_before > query.row_bytes_max {
                return Err(user_error(format!(
                    "a row of the result is over {} bytes (call_bytes_max)",
                    query.row_bytes_max
                )));
            }
            if is_insert
                && columns::HAS_REPLACED_BYTES.load(Relaxed)
                && memchr::memmem::find(&piece[size_before..], "\u{fffd}".as_bytes()).is_some()
            {
                return Err(user_error(
                    "a row has U+FFFD for bytes that are not UTF-8, and storing it would change them",
                ));
            }
            count += 1;
            if piece.len() >= PIECE_BYTES {
                *has_sent_rows = true;
                server.send(&ToServer::Rows(std::mem::take(&mut count)), &std::mem::take(&mut piece));
            }
        }
    }
    server.send(&ToServer::Rows(count), &piece);
    Ok(())
}
