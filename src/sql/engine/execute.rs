//! Plans and runs one query, and sends its rows to the server.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures_util::StreamExt;

use super::binding::Binder;
use super::connection::ServerConnection;
use super::errors::user_error;
use super::plan::{self, Planned};
use super::runner::{PIECE_BYTES, Runner};
use super::session::{self, Strategy};
use super::spill::SpillDisk;
use super::stored_rows::SKIPPED_EVENTS;
use super::{columns, render, trace};
use crate::sql::definition::Relation;
use crate::sql::worker_protocol::{Effect, QueryPlan, QuerySpec, ToServer};

pub async fn run(
    server: &Arc<ServerConnection>,
    query: &QuerySpec,
    threads: usize,
    disk: Option<&Arc<SpillDisk>>,
) -> Result<()> {
    let spill = disk.map(|disk| disk.begin_query(query));
    let session = session::new(query, threads, spill.clone(), Strategy::Fast)?;
    let (mut binder, runner) = (Binder::new(&session, server), Runner { session: &session, query, spill });
    let planned = plan::statement(&mut binder, query).await?;
    columns::HAS_REPLACED_BYTES.store(false, Relaxed);
    server.send(&ToServer::Planned(summary(&planned, &binder, query)?.into()), &[]);
    SKIPPED_EVENTS.store(0, Relaxed);
    let is_insert = matches!(planned, Planned::Insert(..));
    match planned {
        _ if !query.runs => {}
        Planned::Query(plan) | Planned::Listing(plan) | Planned::Insert(plan, _) => {
            runner
                .run(&plan, async |batches, has_sent| send_rows(server, query, batches, is_insert, has_sent).await)
                .await?
        }
        Planned::Write(write) => write.run(&mut binder, &runner).await?,
        Planned::Define(..) | Planned::Flush => {}
    }
    if let count @ 1.. = SKIPPED_EVENTS.load(Relaxed) {
        server.send(&ToServer::SkippedEvents(count), &[]);
    }
    Ok(())
}

/// What the server needs to know of a plan.
fn summary(planned: &Planned, binder: &Binder<'_>, query: &QuerySpec) -> Result<QueryPlan> {
    let mut summary = QueryPlan::default();
    match planned {
        Planned::Query(plan) | Planned::Listing(plan) => {
            summary.columns = render::result_columns(plan.schema().fields())
        }
        Planned::Insert(plan, table) => {
            summary.inserts = Some(table.clone());
            summary.trace = if query.runs { Default::default() } else { trace::of_insert(plan)? };
        }
        Planned::Write(plan) => {
            summary.effect = Some(Effect::Write(plan.write.clone().into()));
            summary.trace = if query.runs { Default::default() } else { plan.lineage()? };
        }
        Planned::Define(definition, trace) => {
            (summary.effect, summary.trace) = (Some(Effect::Define(definition.clone())), trace.clone())
        }
        Planned::Flush => summary.effect = Some(Effect::Flush),
    }
    if !matches!(planned, Planned::Listing(_) | Planned::Define(..)) {
        let has_rows = |relation: &&Relation| matches!(relation, Relation::Table(table) if table.schema.is_some());
        let scanned = binder.inputs.iter().map(|(_, relation)| relation).filter(has_rows);
        summary.scanned = scanned.map(|relation| relation.name().into_name()).collect();
    }
    Ok(summary)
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
            if is_insert {
                columns::check_no_bytes_are_replaced(&piece[size_before..])?;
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
