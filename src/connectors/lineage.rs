//! What a connector's task adds to its run's lineage, before it moves its first rows.

use std::sync::Arc;

use super::config::Config;
use super::rows::Row;
use super::rows::columns::{self, COLUMNS_MAX};
use super::task::Task;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::Result;
use crate::model::lineage::operations::{InputField, Operations};
use crate::model::lineage::{Access, Mode, RunActivity, external};
use crate::model::metadata::entity::Entity;
use crate::model::names::Name;
use crate::storage::catalog::datasets;
use crate::storage::txn::Txn;

/// The system, without any secret, and the rest of the path.
fn split_url(url: &str) -> (String, String) {
    let Ok(url) = url::Url::parse(url.trim_start_matches("jdbc:")) else { return Default::default() };
    let scheme = url.scheme().replace("postgresql", "postgres").replace("mariadb", "mysql");
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let system = url.host_str().map_or_else(|| scheme.clone(), |host| format!("{scheme}://{host}{port}"));
    (system, percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy().trim_end_matches('/').to_owned())
}

/// The system and the name of the other side.
fn other_side(config: &Config) -> (String, String) {
    let first = |keys: &[&str]| keys.iter().find_map(|key| config.optional(key));
    if let Some(folder) = first(&["input.folder", "output.folder"]) {
        ("file".to_owned(), folder.to_owned())
    } else if let Some(folder) = first(&["ftp.input.folder", "ftp.output.folder"]) {
        (format!("ftp://{}:{}", config.text("ftp.hostname"), config.text("ftp.port")), folder.to_owned())
    } else if let Some((system, base)) = first(&["hdfs.url"]).map(split_url) {
        (system, format!("{base}/{}", config.text("data.dir").trim_matches('/')))
    } else if let Some((system, path)) = first(&["source.db.url", "sink.db.url"]).map(split_url) {
        let database = if system == "sqlite" { &path } else { path.trim_start_matches('/') };
        let names = [
            Some(database),
            first(&["source.schema.pattern", "sink.schema.name"]),
            first(&["source.table.name", "sink.table.name"]),
        ];
        (system, names.into_iter().flatten().collect::<Vec<_>>().join("."))
    } else {
        // The path of a webhook is often its secret.
        (
            first(&["webhook.url"]).map_or("flowstead".to_owned(), |url| split_url(url).0),
            config.class.short_name.to_owned(),
        )
    }
}

/// The fields of a dataset that a column fills, by their names in SQL.
fn dataset_fields(config: &Config, dataset: &DatasetSpec, column: &str) -> Vec<String> {
    let own = Some(if dataset.properties.contains_key("schema") { column } else { "value" }.to_owned());
    let role = |setting: &str, field: &str| (config.text(setting) == column).then(|| field.to_owned());
    let (key, value) = (role("dataset.key.column", "key"), role("dataset.value.column", "value"));
    let fields = match dataset.kind {
        DatasetType::KeyValueTable => vec![key, value],
        DatasetType::TimeseriesTable => vec![key, value, role("dataset.time.column", "time")],
        DatasetType::ObjectStore => vec![key, own],
        DatasetType::KijiTable => vec![Some(column.replace(':', "_"))],
        _ => vec![role("dataset.key.column", "row").or(own)],
    };
    fields.into_iter().flatten().collect()
}

pub fn names(row: &Row) -> Vec<Arc<str>> {
    row.0.iter().take(COLUMNS_MAX).map(|(name, _)| name.clone()).collect()
}

/// `topics` are those that it has read or written. Without `columns`, its fields are those of a row, `names`.
pub fn deeds(txn: &mut Txn, task: &Task, topics: &[Name], names: &[Arc<str>]) -> Result<RunActivity> {
    let (config, namespace) = (&task.config, task.namespace());
    let dataset = config
        .optional("dataset.name")
        .map(|name| datasets::get(txn, &namespace.dataset(Name::parse_dotted("dataset", name)?)));
    let (dataset, (system, name)) = (dataset.transpose()?, other_side(config));
    let other = vec![
        dataset.as_ref().map_or_else(|| external(namespace, &system, &name), |dataset| Entity::from(&dataset.name)),
    ];
    let topics: Vec<_> = topics.iter().map(|topic| Entity::new(namespace, "topic", topic)).collect();
    let (sources, targets) = if config.class.is_source { (other, topics) } else { (topics, other) };

    // A sink finds its columns whatever their case or punctuation, and the topic's spelling is the field's name.
    let found = |name: &str| {
        let place = columns::position(name, names.iter().map(|name| &**name)).ok().filter(|_| !config.class.is_source);
        place.map(|place| &*names[place])
    };
    let mapped = config.columns.0.iter().map(|column| {
        (found(&column.name).unwrap_or(&column.name), &*column.new_name, format!("Converts to {:?}", column.kind))
    });
    let copied =
        names.iter().filter(|_| config.columns.0.is_empty()).map(|name| (&**name, &**name, "Copies".to_owned()));
    let (columns, mut operations): (Vec<_>, _) = (mapped.chain(copied).collect(), Operations::default());
    let read: indexmap::IndexSet<_> = columns.iter().map(|(name, ..)| (*name).to_owned()).collect();
    let read: Vec<InputField> =
        sources.iter().flat_map(|source| operations.read(source, read.iter().cloned().collect())).collect();
    let mut written = Vec::new();
    for (name, new_name, description) in columns {
        let inputs = read.iter().filter(|input| input.name == name).cloned().collect();
        let outputs = dataset
            .as_ref()
            .map_or_else(|| vec![new_name.to_owned()], |dataset| dataset_fields(config, &dataset.spec, new_name));
        written.extend(operations.derive(format!("Map {new_name}"), description, inputs, outputs));
    }
    targets.iter().for_each(|target| operations.write(target, written.clone()));

    let access = |mode| move |data| Access { data, mode, component: None };
    let accesses = sources.into_iter().map(access(Mode::Read)).chain(targets.into_iter().map(access(Mode::Write)));
    Ok(RunActivity { accesses: accesses.collect(), operations: vec![operations] })
}
