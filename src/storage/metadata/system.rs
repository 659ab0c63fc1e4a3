//! The system scope of metadata: the tags and properties that the server gives each kind of entity.

use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::{describe, forget, of_stream};
use crate::model::clock::{TimeMs, Ttl};
use crate::model::dataset::DatasetSpec;
use crate::model::error::Result;
use crate::model::kiji::layout::Layout;
use crate::model::metadata::entity::Entity;
use crate::model::metadata::{Annotations, NAME_PROPERTY, NO_VERSION, SCHEMA_PROPERTY};
use crate::model::names::{AppId, DatasetName, Namespace, ProgramKind, StreamId};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::TableColumn;
use crate::model::view::StreamView;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::Txn;

const STREAM_SCHEMA: &str = r#"{"type":"record","name":"stringBody","fields":[{"name":"body","type":"string"}]}"#;

fn described(description: &str) -> Annotations {
    Annotations::default().with("description", format!("{description:.1000}"))
}

/// Within a schema `{"type": "long"}` is a type, so a map of fields that would read as one becomes an Avro record.
fn nested(fields: Map<String, Value>) -> Value {
    if fields.get("type").is_some_and(Value::is_string) && (fields.len() == 1 || fields.contains_key("logicalType")) {
        let fields: Value = fields.iter().map(|(name, kind)| json!({"name": name, "type": kind})).collect();
        return json!({"type": "record", "fields": fields});
    }
    fields.into()
}

fn schema_of(sql_type: &SqlType) -> Value {
    match sql_type {
        SqlType::Boolean => "boolean".into(),
        SqlType::Int | SqlType::SmallInt => "int".into(),
        SqlType::Real => "float".into(),
        SqlType::Numeric { precision, scale } => {
            json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale})
        }
        SqlType::Date => json!({"type": "int", "logicalType": "date"}),
        SqlType::Time => json!({"type": "long", "logicalType": "time-micros"}),
        SqlType::Timestamp | SqlType::TimestampTz => json!({"type": "long", "logicalType": "timestamp-micros"}),
        SqlType::Long => "long".into(),
        SqlType::Double => "double".into(),
        SqlType::String | SqlType::Json | SqlType::Interval | SqlType::Uuid => "string".into(),
        SqlType::Binary => "bytes".into(),
        SqlType::Array(item) => json!({"type": "array", "items": schema_of(item)}),
        SqlType::Map(value) => json!({"type": "map", "values": schema_of(value)}),
        SqlType::Struct(members) => {
            nested(members.iter().map(|member| (member.stored_name.clone(), schema_of(&member.sql_type))).collect())
        }
    }
}

/// The schema of a Kiji table, in which each family is a record of its columns, or a map.
fn schema_of_layout(layout: &Layout) -> Result<String> {
    let (mut schema, mut groups) = (json!({}), IndexMap::<_, Map<_, _>>::new());
    for slot in layout.slots() {
        let sql_type = if slot.schema.is_counter() {
            SqlType::Long
        } else {
            slot.schema.avro()?.map_or(SqlType::Json, SqlType::of_avro)
        };
        match slot.column {
            Some(column) => {
                drop(groups.entry(&slot.family.name).or_default().insert(column.name.clone(), schema_of(&sql_type)))
            }
            None => schema[&slot.family.name] = schema_of(&SqlType::Map(sql_type.into())),
        }
    }
    groups.into_iter().for_each(|(family, columns)| schema[family] = nested(columns));
    Ok(schema.to_string())
}

fn schema_of_columns(columns: &[TableColumn]) -> String {
    nested(columns.iter().map(|column| (column.name.clone(), schema_of(&column.sql_type))).collect()).to_string()
}

pub fn dataset(txn: &mut Txn, name: &DatasetName, spec: &DatasetSpec, now_ms: TimeMs) -> Result<()> {
    let property = |key: &str| spec.properties.get(key).cloned().unwrap_or_default();
    let schema = match (&spec.layout, &spec.table) {
        (Some(layout), _) => schema_of_layout(layout)?,
        (_, Some(table)) => schema_of_columns(&table.columns),
        _ => property("schema"),
    };
    let system = described(&property("description")).with("type", spec.kind).with("ttl", property("ttl"));
    describe(txn, &name.into(), system.with(SCHEMA_PROPERTY, schema).tagged(["batch", "explore"]), now_ms)
}

/// CDAP shows the largest number that it has for a stream that keeps its events for ever.
pub(super) fn ttl_ms(ttl: Ttl) -> u64 {
    if ttl == Ttl::INFINITE { i64::MAX.cast_unsigned() } else { ttl.expiry_ms(0) }
}

/// Describes a stream or a topic.
pub fn stream(txn: &mut Txn, stream: &StreamRecord, now_ms: TimeMs) -> Result<()> {
    let id = &stream.id;
    let system = Annotations::default().with("ttl", ttl_ms(stream.ttl)).tagged(["explore"]);
    let system = match txn.load(&keys::topic(id))? {
        Some(topic) => system.with("partitions", topic.partitions()).with(NAME_PROPERTY, topic.name),
        None => match &stream.schema {
            Some(schema) => system.with(SCHEMA_PROPERTY, schema_of_columns(&schema.columns)),
            None => system.with(SCHEMA_PROPERTY, STREAM_SCHEMA),
        },
    };
    of_stream(txn, id).and_then(|entity| describe(txn, &entity, system, now_ms))
}

pub fn view(txn: &mut Txn, id: &StreamId, view: &StreamView, now_ms: TimeMs) -> Result<()> {
    let schema = match &view.schema {
        Some(Value::String(text)) => text.clone(),
        Some(schema) => schema.to_string(),
        None => {
            view.fields()?.iter().map(|(name, sql_type)| (name, schema_of(sql_type))).collect::<Value>().to_string()
        }
    };
    let system = Annotations::default().with(SCHEMA_PROPERTY, schema).tagged([&id.name]);
    of_stream(txn, id).and_then(|stream| describe(txn, &stream.child("view", &view.name), system, now_ms))
}

/// The artifact entity of an application, which is named after the archive. Its version is the declared version, or
/// else that in a file name like `shop-1.2.zip`.
fn artifact(namespace: &Namespace, app: &AppRecord) -> Option<Entity> {
    let file = app.archive.as_ref()?.name.rsplit(['/', '\\']).next()?;
    let stem = file.rsplit_once('.').map_or(file, |(stem, _)| stem);
    let dash = stem
        .match_indices('-')
        .map(|(at, _)| at)
        .find(|at| stem[at + 1..].starts_with(|char: char| char.is_ascii_digit()));
    let (name, version) = dash.map_or((stem, NO_VERSION), |at| (&stem[..at], &stem[at + 1..]));
    let name = if name.is_empty() { app.spec.name.as_str() } else { name };
    let version = app.spec.version.as_deref().filter(|version| !version.is_empty()).unwrap_or(version);
    Some(Entity::new(namespace, "artifact", format!("{name:.64}")).child("version", format!("{version:.64}")))
}

/// Describes an application, with its programs and its artifact.
pub fn app(txn: &mut Txn, id: &AppId, app: &AppRecord, now_ms: TimeMs) -> Result<()> {
    let versioned = |description| {
        described(description).with("version", format!("{:.64}", app.spec.version.as_deref().unwrap_or(NO_VERSION)))
    };
    let mut system = versioned(&app.spec.description);
    for (kind, name, description) in app.spec.programs() {
        let title = match kind {
            ProgramKind::Flow => "Flow",
            ProgramKind::Procedure => "Procedure",
            ProgramKind::MapReduce => "MapReduce",
            ProgramKind::Workflow => "Workflow",
            ProgramKind::Service => "Service",
        };
        let mut program = versioned(description).tagged([title, if kind.is_batch() { "Batch" } else { "Realtime" }]);
        system = system.with(&format!("{title}:{name}"), name);
        if let Some(workflow) = app.spec.workflows.get(name).filter(|_| kind == ProgramKind::Workflow) {
            program = program.tagged(workflow.steps.iter().map(|step| step.name()));
            for (name, schedule) in &workflow.schedules {
                let description = if schedule.description.is_empty() { &schedule.cron } else { &schedule.description };
                system = system.with(&format!("schedule:{name}"), format!("{name}:{description:.1000}"));
            }
        }
        describe(txn, &(&id.program(kind, name.clone())).into(), program, now_ms)?;
    }
    if let Some(artifact) = artifact(&id.namespace, app) {
        system = system.tagged([artifact.name()]);
        describe(txn, &artifact, Annotations::default(), now_ms)?;
    }
    describe(txn, &id.into(), system, now_ms)
}

/// Removes the artifact of an application that has been replaced or deleted, unless an application still has the same
/// artifact.
pub fn release_artifact(txn: &mut Txn, namespace: &Namespace, old: &AppRecord) -> Result<()> {
    let apps = txn.load_all(&keys::apps(namespace))?;
    let unused =
        artifact(namespace, old).filter(|old| apps.iter().all(|app| artifact(namespace, app).as_ref() != Some(old)));
    unused.map_or(Ok(()), |artifact| forget(txn, &artifact))
}
