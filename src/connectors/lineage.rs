//! What a connector's task adds to its run's lineage, before it moves its first rows.

use std::sync::Arc;

use super::rows::Row;
use super::rows::columns::{self, COLUMNS_MAX, Columns};
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::Result;
use crate::model::lineage::operations::{InputField, Operations};
use crate::model::lineage::{Access, Mode, RunActivity, external};
use crate::model::metadata::entity::Entity;
use crate::model::names::{Name, Namespace};
use crate::storage::catalog::datasets;
use crate::storage::txn::Txn;

/// Where a connector's rows come from and go to.
pub struct Lineage {
    pub is_source: bool,
    pub other_side: OtherSide,
}

/// What a connector reads or writes besides its topics.
pub enum OtherSide {
    /// Data outside Flowstead, like the folder `/in` of the system `ftp://host:21`. Neither text may hold a secret.
    External { system: String, name: String },
    /// A dataset of the connector's namespace.
    Dataset { name: String, roles: ColumnRoles },
}

/// The names of the columns that fill a dataset's key, value and time.
pub struct ColumnRoles {
    pub key: String,
    pub value: String,
    pub time: String,
}

impl OtherSide {
    pub fn external(system: impl Into<String>, name: impl Into<String>) -> Self {
        Self::External { system: system.into(), name: name.into() }
    }
}

/// Splits a URL into its system, like `postgres://host:5432`, and its path. The user, password and query are dropped.
pub fn split_url(url: &str) -> (String, String) {
    let Ok(url) = url::Url::parse(url.trim_start_matches("jdbc:")) else { return Default::default() };
    let scheme = url.scheme().replace("postgresql", "postgres").replace("mariadb", "mysql");
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let system = url.host_str().map_or_else(|| scheme.clone(), |host| format!("{scheme}://{host}{port}"));
    (system, percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy().trim_end_matches('/').to_owned())
}

/// The SQL names of the dataset's fields that a column fills.
fn dataset_fields(roles: &ColumnRoles, dataset: &DatasetSpec, column: &str) -> Vec<String> {
    let own = Some(if dataset.properties.contains_key("schema") { column } else { "value" }.to_owned());
    let role = |holder: &str, field: &str| (holder == column).then(|| field.to_owned());
    let (key, value) = (role(&roles.key, "key"), role(&roles.value, "value"));
    let fields = match dataset.kind {
        DatasetType::KeyValueTable => vec![key, value],
        DatasetType::TimeseriesTable => vec![key, value, role(&roles.time, "time")],
        DatasetType::ObjectStore => vec![key, own],
        DatasetType::KijiTable => vec![Some(column.replace(':', "_"))],
        DatasetType::SqlTable => {
            let names = || dataset.table.iter().flat_map(|table| &table.columns).map(|column| &column.name);
            let exact = names().find(|name| *name == column);
            vec![exact.or_else(|| names().find(|name| name.to_lowercase() == column.to_lowercase())).cloned()]
        }
        _ => vec![role(&roles.key, "row").or(own)],
    };
    fields.into_iter().flatten().collect()
}

pub fn column_names(row: &Row) -> Vec<Arc<str>> {
    row.0.iter().take(COLUMNS_MAX).map(|(name, _)| name.clone()).collect()
}

impl Lineage {
    /// The accesses and field operations of a task that moves rows between the other side and `topics`. If `columns` is
    /// empty, the fields are `names`, the column names of a row.
    pub fn activity(
        &self,
        txn: &mut Txn,
        namespace: &Namespace,
        columns: &Columns,
        topics: &[Name],
        column_names: &[Arc<str>],
    ) -> Result<RunActivity> {
        let (other, dataset) = match &self.other_side {
            OtherSide::External { system, name } => (vec![external(namespace, system, name)], None),
            OtherSide::Dataset { name, roles } => {
                let dataset = datasets::get(txn, &namespace.dataset(Name::parse_dotted("dataset", name)?))?;
                (vec![Entity::from(&dataset.name)], Some((dataset, roles)))
            }
        };
        let topics: Vec<_> = topics.iter().map(|topic| Entity::new(namespace, "topic", topic)).collect();
        let (sources, targets) = if self.is_source { (other, topics) } else { (topics, other) };

        // A sink finds its columns whatever their case or punctuation, and the topic's spelling is the field's name.
        let found = |name: &str| {
            let index =
                columns::position(name, column_names.iter().map(|name| &**name)).ok().filter(|_| !self.is_source);
            index.map(|index| &*column_names[index])
        };
        let mapped = columns.0.iter().map(|column| {
            (found(&column.name).unwrap_or(&column.name), &*column.new_name, format!("Converts to {:?}", column.kind))
        });
        let copied =
            column_names.iter().filter(|_| columns.0.is_empty()).map(|name| (&**name, &**name, "Copies".to_owned()));
        let (columns, mut operations): (Vec<_>, _) = (mapped.chain(copied).collect(), Operations::default());
        let read: indexmap::IndexSet<_> = columns.iter().map(|(name, ..)| (*name).to_owned()).collect();
        let read: Vec<InputField> =
            sources.iter().flat_map(|source| operations.read(source, read.iter().cloned().collect())).collect();
        let mut written = Vec::new();
        for (name, new_name, description) in columns {
            let inputs = read.iter().filter(|input| input.name == name).cloned().collect();
            let outputs = dataset.as_ref().map_or_else(
                || vec![new_name.to_owned()],
                |(dataset, roles)| dataset_fields(roles, &dataset.spec, new_name),
            );
            written.extend(operations.derive(format!("Map {new_name}"), description, inputs, outputs));
        }
        targets.iter().for_each(|target| operations.write(target, written.clone()));

        let access = |mode| move |data| Access { data, mode, component: None };
        let accesses = sources.into_iter().map(access(Mode::Read)).chain(targets.into_iter().map(access(Mode::Write)));
        Ok(RunActivity { accesses: accesses.collect(), operations: vec![operations] })
    }
}
