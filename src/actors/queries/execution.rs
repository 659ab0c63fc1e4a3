//! The part of a query that can be given up at any point: planning it, waiting for a turn, and running it.

use std::sync::Arc;
use std::time::Duration;

use super::changing::{Change, PreparedChange};
use super::results::Results;
use super::status::Phase;
use super::worker_run::{QueryArgs, work};
use super::writer::InsertWriter;
use crate::actors::{off_thread, views};
use crate::model::error::{Error, Result};
use crate::model::lineage::{Run, RunActivity, RunId};
use crate::model::metadata::entity::Entity;
use crate::model::names::Name;
use crate::sql::catalog::Catalog;
use crate::sql::definition::{Definition, NewObject};
use crate::sql::insert::Insert;
use crate::sql::lineage;
use crate::sql::table::Table;
use crate::sql::worker::WorkerEvent;
use crate::sql::worker_protocol::{Effect, InsertLineage, QueryPlan, Write};
use crate::sql::write::Changer;
use crate::storage::catalog::materialized_views;
use crate::storage::records::keys;
use crate::storage::records::plain_views::RelationName;

/// The time limit for planning. Other submissions wait meanwhile, and there is no handle yet to cancel the query by.
const PLANNING_MAX: Duration = Duration::from_secs(10);
/// How long a submission waits for a materialized view that is filling.
const FILL_WAIT_MAX: Duration = Duration::from_secs(5);
const TRACED_SQL_CHARS_MAX: usize = 2000;

pub enum Output {
    Results(Arc<Results>),
    /// The rows of an `INSERT` into a dataset that is no SQL table, which are still to be committed.
    Insert(Box<InsertWriter>),
    Change(Box<PreparedChange>),
    Definition(Box<Definition>),
    BuiltIndex,
    Flushed,
}

async fn plan_within(time_max: Duration, planning: impl Future<Output = Result<()>>) -> Result<()> {
    let slow = |_| Error::too_large(format!("the query took over {} s to plan", time_max.as_secs()));
    tokio::time::timeout(time_max, planning).await.map_err(slow)?
}

pub async fn plan(args: &QueryArgs, catalog: &Catalog) -> Result<QueryPlan> {
    let (mut plan, _planning) = (QueryPlan::default(), args.pool.planning.acquire().await);
    let keep_plan = async |step| {
        if let WorkerEvent::Planned(planned) = step {
            plan = *planned;
        }
        Ok(())
    };
    plan_within(PLANNING_MAX, work(args, catalog, false, keep_plan)).await.map(|()| plan)
}

/// Plans the statement on a snapshot in which no view that it reads is filling.
async fn plan_on_readable(args: &QueryArgs) -> Result<(Catalog, QueryPlan)> {
    let (newest, mut deadline) = (|| args.pool.catalog(args.namespace.clone()), None);
    let check = |catalog: &Catalog, names: &[Name]| {
        names
            .iter()
            .try_for_each(|name| materialized_views::check_readable(&mut catalog.txn(), &catalog.dataset(name)?))
    };
    loop {
        let catalog = newest();
        let plan = plan(args, &catalog).await?;
        let Err(filling) = check(&catalog, &plan.scanned) else { return Ok((catalog, plan)) };
        drop(catalog);
        if !filling.is_transient() {
            return Err(filling);
        }
        let deadline = *deadline.get_or_insert(tokio::time::Instant::now() + FILL_WAIT_MAX);
        let mut changed = args.pool.database.watch(&keys::all_datasets());
        while check(&newest(), &plan.scanned).is_err_and(|error| error.is_transient()) {
            if !matches!(tokio::time::timeout_at(deadline, changed.changed()).await, Ok(Ok(()))) {
                return Err(filling);
            }
        }
    }
}

fn traced_insert(
    args: &QueryArgs,
    catalog: &Catalog,
    table: &Table,
    trace: &InsertLineage,
) -> Result<(Run, RunActivity)> {
    let job = Entity::new(&args.namespace, "insert", RelationName::from(&table.origin).into_name());
    let run = Run::new(RunId { job, id: args.handle, started_ms: catalog.now_ms });
    let sql = Some(format!("{:.TRACED_SQL_CHARS_MAX$}", args.sql));
    Ok((Run { sql, ..run }, lineage::activity_of_insert(catalog, table, trace)?))
}

pub fn traced_definition(
    args: &QueryArgs,
    catalog: &Catalog,
    mut definition: Definition,
    trace: &InsertLineage,
) -> Result<Definition> {
    if let Definition::Create { name, object, .. } = &mut definition
        && let NewObject::MaterializedView { plan, lineage, .. } = &mut **object
        && args.pool.settings.lineage
    {
        let view = Table::of_sql_rows(&Name::parse("materialized view", name)?, plan.schema.clone().into());
        *lineage = lineage::activity_of_insert(catalog, &view, trace)?;
    }
    Ok(definition)
}

async fn begin_change(args: &QueryArgs, catalog: Catalog, write: Write, trace: &InsertLineage) -> Result<Output> {
    let pool = &args.pool;
    let lineage =
        (write.is_insert && pool.settings.lineage).then(|| traced_insert(args, &catalog, &write.table, trace));
    let change = Change::new(lineage.transpose()?);
    // A table that takes no writes is a mistake in the submission.
    Changer::new(&mut catalog.txn(), &args.namespace, write, &pool.settings, catalog.now_ms)?;
    drop(catalog);
    args.enter(Phase::Pending);
    let _turn = pool.turn_to_run().await?;
    args.enter(Phase::Running);
    Ok(Output::Change(change.prepare(args).await?.into()))
}

/// A statement that has had its turn once is not refused for the number of those that wait.
pub async fn retry_change(args: &QueryArgs, change: Change) -> Result<Output> {
    let _turn = args.pool.running.acquire(1).await?;
    Ok(Output::Change(change.prepare(args).await?.into()))
}

pub async fn execute(args: &QueryArgs) -> Result<Output> {
    let (pool, (catalog, plan)) = (&args.pool, plan_on_readable(args).await?);
    if !args.may_write && (plan.inserts.is_some() || matches!(plan.effect, Some(Effect::Define(_) | Effect::Write(_))))
    {
        let statement = if plan.inserts.is_some() { "INSERT" } else { "this statement" };
        return Err(Error::forbidden(format!("{statement} needs the role writer in {}", args.namespace)));
    }
    let mut output = match (plan.effect, plan.inserts) {
        (Some(Effect::Define(definition)), _) => {
            return Ok(Output::Definition(traced_definition(args, &catalog, definition, &plan.trace)?.into()));
        }
        (Some(Effect::Write(write)), _) => return begin_change(args, catalog, *write, &plan.trace).await,
        (Some(Effect::Flush), _) => {
            drop(catalog);
            args.enter(Phase::Running);
            return views::flush(&pool.database, &pool.clock, &args.namespace).await.map(|()| Output::Flushed);
        }
        (None, Some(table)) => {
            let (run, activity) = traced_insert(args, &catalog, &table, &plan.trace)?;
            let insert = Insert::new(&args.namespace, table, &pool.settings)?;
            Output::Insert(InsertWriter::new(pool.clone(), run, activity, insert).into())
        }
        (None, None) => Output::Results(Arc::new(Results::new(pool, plan.columns))),
    };

    args.enter(Phase::Pending);
    let _turn = pool.turn_to_run().await?;
    args.enter(Phase::Running);
    let take_rows = async |step| {
        let WorkerEvent::Rows(count, rows) = step else { return Ok(()) };
        args.status.send_modify(|status| status.rows += count);
        match &mut output {
            Output::Insert(writer) => writer.add(rows).await,
            Output::Results(results) => {
                let results = results.clone();
                off_thread(move || results.append(&rows)).await
            }
            _ => Ok(()),
        }
    };
    work(args, &catalog, true, take_rows).await.map(|()| output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn planning_that_does_not_end_is_given_up() {
        let endless = plan_within(Duration::ZERO, std::future::pending()).await;
        assert_eq!(endless, Err(Error::too_large("the query took over 0 s to plan")));
    }
}
