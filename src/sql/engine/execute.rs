//! Plans and runs one query, and sends its rows to the server.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures_util::StreamExt;

use super::errors::said;
use super::link::Link;
use super::session::{self, Strategy};
use super::spill::Disk;
use super::statistics::RowCounts;
use super::{columns, plan, render, trace};
use crate::sql::worker_protocol::{QueryPlan, QuerySpec, ToServer};

/// Rows are sent in pieces of about this size.
const PIECE_BYTES: usize = 256 << 10;

pub async fn run(link: &Arc<Link>, job: &QuerySpec, threads: usize, disk: Option<&Arc<Disk>>) -> Result<()> {
    let spill = disk.map(|disk| disk.begin_job(job));
    let session = session::new(job, threads, spill.clone(), Strategy::Fast)?;
    let (plan, inserts) = plan::statement(&session, link, job).await?;
    let is_insert = inserts.is_some();
    let trace = if is_insert && !job.runs { trace::of_insert(&plan)? } else { Default::default() };
    columns::HAS_REPLACED_BYTES.store(false, Relaxed);
    link.tell(
        &ToServer::Planned(Box::new(QueryPlan {
            columns: render::result_columns(plan.schema().fields()),
            inserts,
            trace,
        })),
        &[],
    );
    if !job.runs {
        return Ok(());
    }
    let mut has_sent_rows = false;
    let is_out_of_memory =
        |error: &DataFusionError| matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
    match send_rows(link, job, start(session, &plan).await?, is_insert, &mut has_sent_rows).await {
        // The plan holds its tables, so it runs in another session too.
        Err(error) if is_out_of_memory(&error) && spill.is_some() && !has_sent_rows => {
            // Each partition takes a share of the memory, but with just one DataFusion plans no join that sorts.
            let partitions = if plan::joins(&plan)? { 2 } else { 1 };
            let session = session::new(job, partitions, spill, Strategy::Frugal)?;
            send_rows(link, job, start(session, &plan).await?, is_insert, &mut has_sent_rows).await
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
    link: &Link,
    job: &QuerySpec,
    mut batches: SendableRecordBatchStream,
    is_insert: bool,
    has_sent_rows: &mut bool,
) -> Result<()> {
    let (mut piece, mut count) = (Vec::new(), 0);
    while let Some(batch) = batches.next().await.transpose()? {
        let columns = batch.columns().iter().map(render::Column::new).collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            let size_before = piece.len();
            render::row(&columns, row, &mut piece)?;
            if piece.len() - size_before > job.row_bytes_max {
                return Err(said(format!("a row of the result is over {} bytes (call_bytes_max)", job.row_bytes_max)));
            }
            if is_insert
                && columns::HAS_REPLACED_BYTES.load(Relaxed)
                && memchr::memmem::find(&piece[size_before..], "\u{fffd}".as_bytes()).is_some()
            {
                return Err(said("a row has U+FFFD for bytes that are not UTF-8, and storing it would change them"));
            }
            count += 1;
            if piece.len() >= PIECE_BYTES {
                *has_sent_rows = true;
                link.tell(&ToServer::Rows(std::mem::take(&mut count)), &std::mem::take(&mut piece));
            }
        }
    }
    link.tell(&ToServer::Rows(count), &piece);
    Ok(())
}
