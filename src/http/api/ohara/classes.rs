//! The classes of connector and the definitions of their settings, as `/info` and a worker cluster show them.

use actix_web::HttpRequest;
use actix_web::http::header::USER_AGENT;
use serde_json::{Value, json};

use crate::connectors::classes::CLASSES;
use crate::connectors::connector::Connector;
use crate::connectors::definition::{Definition, Need, ValueKind};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
pub const REVISION: &str = concat!("v", env!("CARGO_PKG_VERSION"));

/// Ohara's client fails on a definition with a member, a type or a reference that it does not know, and needs an
/// object where other clients read the name of a class. No one reply suits both.
#[derive(Clone, Copy, PartialEq)]
pub enum ReplyForm {
    Extended,
    Original,
}

impl ReplyForm {
    /// Ohara's client sends nothing that tells it apart but the name of its HTTP library.
    pub fn of(request: &HttpRequest) -> Self {
        let agent = request.headers().get(USER_AGENT);
        if agent.is_some_and(|agent| agent.as_bytes().starts_with(b"akka-http/")) {
            Self::Original
        } else {
            Self::Extended
        }
    }
}

fn definition(key: &str, value_type: &str, need: Need, documentation: &str) -> Value {
    let default = if let Need::Default(default) = need { Some(default) } else { None };
    json!({
        "key": key,
        "displayName": key,
        "valueType": value_type,
        "required": need == Need::Required,
        "defaultValue": default,
        "documentation": documentation,
        "reference": "NONE",
        "tableKeys": [],
        "editable": true,
        "internal": false,
    })
}

/// The settings that every class has.
pub(super) fn core_definitions(class: &'static dyn Connector) -> Vec<Value> {
    let mut topics = definition(
        "topics",
        "LIST",
        Need::Required,
        "A source writes each row to all of these topics, and a sink reads them all.",
    );
    topics["reference"] = "TOPIC".into();
    let need = if class.needs_columns() { Need::Required } else { Need::Optional };
    let mut columns =
        definition("columns", "TABLE", need, "These columns select, rename, order and convert the cells of each row.");
    columns["tableKeys"] = json!(["order", "dataType", "name", "newName"]);
    vec![
        definition("connector.name", "STRING", Need::Optional, "The name under which the connector is shown."),
        definition("connector.class", "CLASS", Need::Required, "The connector's class, by its short or its full name."),
        topics,
        columns,
        definition(
            "numberOfTasks",
            "INT",
            Need::Default("1"),
            "This many tasks share the work. A jdbc-source always runs one.",
        ),
    ]
}

fn own_definition(Definition { key, kind, need, documentation }: &Definition, form: ReplyForm) -> Value {
    let value_type = match kind {
        ValueKind::Password => "PASSWORD",
        ValueKind::Number(_) => "LONG",
        ValueKind::Boolean => "BOOLEAN",
        ValueKind::Duration if form == ReplyForm::Extended => "DURATION",
        _ => "STRING",
    };
    let mut shown = definition(key, value_type, *need, documentation);
    match (form, kind) {
        (ReplyForm::Extended, ValueKind::Choice(choices)) => shown["choices"] = json!(choices),
        (ReplyForm::Extended, ValueKind::Connection(kind, _)) => shown["reference"] = json!(kind),
        (ReplyForm::Extended, ValueKind::Path) => shown["localPath"] = true.into(),
        _ => {}
    }
    shown
}

fn kind_name(class: &'static dyn Connector) -> &'static str {
    if class.is_source() { "source" } else { "sink" }
}

fn described(class: &'static dyn Connector, form: ReplyForm) -> Value {
    let own = class.definitions().map(|definition| own_definition(definition, form)).collect();
    let mut definitions = Vec::new();
    for (group, members) in [("core", core_definitions(class)), ("common", own)] {
        for (index, mut definition) in members.into_iter().enumerate() {
            (definition["group"], definition["orderInGroup"]) = (group.into(), index.into());
            definitions.push(definition);
        }
    }
    json!({ "className": class.full_name(), "shortName": class.short_name(), "kind": kind_name(class), "definitions": definitions })
}

fn listed(class: &'static dyn Connector, form: ReplyForm) -> Value {
    match form {
        ReplyForm::Extended => class.full_name().into(),
        ReplyForm::Original => {
            json!({ "className": class.full_name(), "typeName": kind_name(class), "version": VERSION, "revision": REVISION })
        }
    }
}

/// Adds the members `connectors`, `sources` and `sinks` to an object.
pub fn add(object: &mut Value, form: ReplyForm) {
    object["connectors"] = CLASSES.iter().map(|&class| described(class, form)).collect();
    for (member, is_source) in [("sources", true), ("sinks", false)] {
        let classes = CLASSES.iter().filter(|class| class.is_source() == is_source);
        object[member] = classes.map(|&class| listed(class, form)).collect();
    }
}

/// Adds the members of [`add`] to an example in the API's description.
pub fn add_examples(example: &mut Value, form: ReplyForm) {
    let mut definition = json!({
    "key": "file.format", "displayName": "file.format", "valueType": "STRING|CLASS|LIST|TABLE|INT|PASSWORD|LONG|BOOLEAN",
    "required": false, "defaultValue~": "csv", "documentation": "Files are written as CSV or as JSON Lines.", "reference": "NONE|TOPIC",
    "tableKeys": ["name"], "editable": true, "internal": false, "group": "common|core", "orderInGroup": 0,
    });
    if form == ReplyForm::Extended {
        definition["valueType"] = "STRING|CLASS|LIST|TABLE|INT|PASSWORD|LONG|BOOLEAN|DURATION".into();
        (definition["reference"], definition["choices?"]) = ("NONE|TOPIC|ftp|hdfs|jdbc".into(), json!(["csv"]));
        (definition["localPath?"], example["connectorRoots"]) = (true.into(), json!(["/srv/files"]));
    }
    let (source, sink) = (CLASSES[0], CLASSES[1]);
    example["connectors"] = json!([{
        "className": sink.full_name(), "shortName": sink.short_name(), "kind": "sink|source", "definitions": [definition],
    }]);
    (example["sources"], example["sinks"]) = (json!([listed(source, form)]), json!([listed(sink, form)]));
}
