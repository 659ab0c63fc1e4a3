//! The lineage of an `INSERT` or of a materialized view, from what its plan says of each column.

use std::collections::{BTreeMap, BTreeSet};

use super::catalog::Catalog;
use super::table::{Table, TableOrigin};
use super::worker_protocol::{ColumnOrigin, InsertLineage};
use crate::model::error::Result;
use crate::model::lineage::operations::{InputField, Operations};
use crate::model::lineage::{Access, Mode, RunActivity};
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::storage::lineage::fields::{BODY, read_view};
use crate::storage::metadata;

/// A stream's `ts` and `headers` come before the columns of its body.
const EVENT_COLUMNS: usize = 2;

fn entity(catalog: &Catalog, table: &Table) -> Result<Entity> {
    match &table.origin {
        TableOrigin::Dataset(name) => Ok(Entity::from(&catalog.namespace.dataset(name.clone()))),
        TableOrigin::Stream(name) => metadata::of_stream(&mut catalog.txn(), &catalog.namespace.stream(name.clone())),
    }
}

/// Adds the operations that read these columns of a table, and returns the field that each has become.
fn read<'a>(
    operations: &mut Operations,
    table: &Table,
    data: &Entity,
    sources: Vec<&'a ColumnOrigin>,
) -> Vec<(&'a ColumnOrigin, InputField)> {
    let name = |source: &ColumnOrigin| match (&table.columns[source.column].stored_name, &source.member) {
        (column, _) if table.stream_schema.is_some() => column.clone(),
        (column, Some(member)) if column == BODY && data.kind() == EntityKind::Topic && table.view.is_none() => {
            member.clone()
        }
        // A topic's rows may have fields of these names too.
        (column, _) if source.column < EVENT_COLUMNS && data.kind() == EntityKind::Topic => format!("_{column}"),
        (column, _) => column.clone(),
    };
    let (parsed, plain): (Vec<_>, Vec<_>) =
        sources.into_iter().partition(|source| table.view.is_some() && source.column >= EVENT_COLUMNS);
    let mut fields = Vec::new();
    for (sources, view) in
        [(plain, None), (parsed, table.view.as_deref())].into_iter().filter(|(sources, _)| !sources.is_empty())
    {
        let names = sources.iter().map(|source| name(source)).collect::<BTreeSet<_>>().into_iter().collect();
        let read = match view {
            Some(view) => {
                let fields = read_view(operations, data, view, names);
                operations.through(data.clone().child("view", &view.name));
                fields
            }
            None => operations.read(data, names),
        };
        fields.extend(
            sources
                .into_iter()
                .filter_map(|source| Some((source, read.iter().find(|field| field.name == name(source))?.clone()))),
        );
    }
    fields
}

pub fn activity_of_insert(catalog: &Catalog, target: &Table, trace: &InsertLineage) -> Result<RunActivity> {
    let (mut activity, mut operations, mut fields) = (RunActivity::default(), Operations::default(), BTreeMap::new());
    for (index, table) in trace.tables.iter().enumerate() {
        let data = entity(catalog, table)?;
        let sources =
            trace.columns.iter().flatten().flat_map(|column| &column.sources).filter(|source| source.table == index);
        fields.extend(read(&mut operations, table, &data, sources.collect()));
        activity.accesses.push(Access { data, mode: Mode::Read, component: None });
    }
    let mut written = Vec::new();
    for (column, derived) in target.columns.iter().zip(&trace.columns) {
        let Some(derived) = derived else { continue };
        let inputs: indexmap::IndexSet<_> =
            derived.sources.iter().filter_map(|source| fields.get(source)).cloned().collect();
        let description = match &derived.expression {
            _ if inputs.is_empty() => "Comes of no field".to_owned(),
            Some(expression) => format!("Computes {expression}"),
            None => "Copies".to_owned(),
        };
        let (name, outputs) = (format!("Select {}", column.stored_name), vec![column.stored_name.clone()]);
        written.extend(operations.derive(name, description, inputs.into_iter().collect(), outputs));
    }
    let data = entity(catalog, target)?;
    operations.write(&data, written);
    activity.accesses.push(Access { data, mode: Mode::Write, component: None });
    activity.operations.push(operations);
    Ok(activity)
}
