//! Makes the manual's page of connector settings from the definitions that `/v0/workers` serves, and checks that the
//! page in the repository is current.

use serde_json::Value;

use super::classes::core_definitions;
use crate::connectors::classes::CLASSES;
use crate::connectors::connector::Connector;
use crate::connectors::definition::{Definition, Need, ValueKind};
use crate::connectors::stored_settings::TASKS_MAX;

const PAGE: &str = "docs/reference/connector-settings.md";
const COMMAND: &str = "WRITE_DOCS=1 cargo test --lib settings_page";

const INTRODUCTION: &str = "\
This page lists every setting of every connector class. `GET /v0/workers` serves the same definitions, and the console
makes its forms from them. The guides to [connectors](../guides/connectors.md) and
[database connectors](../guides/databases.md) show how to use them.

A connector's settings are the members of the JSON object that creates it:

```sh
curl localhost:10000/v0/connectors -d '{\"connector.class\": \"webhook-sink\", \"topics\": [\"orders\"],
  \"webhook.url\": \"http://localhost:8080/orders\", \"webhook.batch\": 50}'
```

A required setting may be left out until the connector is started. Numbers and booleans may be given with or without
quotes. A local path must lie within the server's `--connector-roots`. If a connector names a saved connection and also
has one of the settings that the connection supplies, the connector's own value is used.
";

const TABLE_HEAD: &str = "| Key | Type | Default | Required | Meaning |\n|---|---|---|---|---|\n";

fn row(key: &str, kind: &str, default: Option<&str>, required: &str, meaning: &str) -> String {
    let default = default.map(|default| format!("`{default}`")).unwrap_or_default();
    let cells = [&format!("`{key}`"), kind, &default, required, meaning];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}

/// Like "`a`, `b` or `c`".
fn alternatives(words: &[&str]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => format!("`{}` or `{last}`", others.join("`, `")),
        _ => format!("`{}`", words.concat()),
    }
}

fn type_of(kind: ValueKind) -> String {
    match kind {
        ValueKind::Text => "text".to_owned(),
        ValueKind::Password => "secret text".to_owned(),
        ValueKind::Number(max) => format!("integer, 1 to {max}"),
        ValueKind::Boolean => "boolean".to_owned(),
        ValueKind::Duration => "duration, like `500 ms`, `2 minutes` or `PT1S`".to_owned(),
        ValueKind::Choice(choices) => alternatives(choices),
        ValueKind::Encoding => "encoding, like `windows-1252`".to_owned(),
        ValueKind::Path => "local path".to_owned(),
        ValueKind::Dataset => "dataset name".to_owned(),
        ValueKind::Url(beginnings) => format!("URL that begins with {}", alternatives(beginnings)),
        ValueKind::Connection(..) => "connection id".to_owned(),
    }
}

fn own_row(class: &'static dyn Connector, Definition { key, kind, need, documentation }: &Definition) -> String {
    let supplier = class.definitions().find(
        |other| matches!(other.kind, ValueKind::Connection(_, fields) if fields.iter().any(|(_, supplied)| supplied == key)),
    );
    let required = match (need, supplier) {
        (Need::Required, Some(connection)) => format!("unless `{}` is set", connection.key),
        (Need::Required, None) => "yes".to_owned(),
        _ => "no".to_owned(),
    };
    let default = if let Need::Default(default) = need { Some(*default) } else { None };
    row(key, &type_of(*kind), default, &required, documentation)
}

fn core_row(index: usize, definition: &Value) -> String {
    let text = |member: &str| definition[member].as_str().unwrap();
    let kind = match text("valueType") {
        "STRING" => "text".to_owned(),
        "CLASS" => "class name".to_owned(),
        "LIST" => "list of topics, by name or id".to_owned(),
        "TABLE" => "list of `{name, newName, dataType, order}`".to_owned(),
        "INT" => type_of(ValueKind::Number(TASKS_MAX)),
        other => panic!("the page has no words for the type {other}"),
    };
    let requiring = CLASSES.iter().filter(|&&class| core_definitions(class)[index]["required"] == true);
    let required = match &requiring.map(|class| class.short_name()).collect::<Vec<_>>()[..] {
        [] => "no".to_owned(),
        all if all.len() == CLASSES.len() => "yes".to_owned(),
        some => format!("for {}", alternatives(some)),
    };
    row(text("key"), &kind, definition["defaultValue"].as_str(), &required, text("documentation"))
}

fn is_of_every_class(definition: &Definition) -> bool {
    CLASSES.iter().all(|class| class.definitions().any(|own| own == definition))
}

fn page() -> String {
    let mut page = format!(
        "# Connector settings\n\n<!-- Generated from the connectors' definitions by: {COMMAND} -->\n\n{INTRODUCTION}\n\
         | Class | Full name |\n|---|---|\n"
    );
    page.extend(
        CLASSES.iter().map(|class| format!("| [`{0}`](#{0}) | `{1}` |\n", class.short_name(), class.full_name())),
    );

    let first = CLASSES[0];
    page += &format!("\n## Settings of every class\n\n{TABLE_HEAD}");
    page.extend(core_definitions(first).iter().enumerate().map(|(index, definition)| core_row(index, definition)));
    page.extend(first.definitions().filter(|it| is_of_every_class(it)).map(|it| own_row(first, it)));
    for &class in CLASSES {
        page += &format!("\n## {}\n\n{TABLE_HEAD}", class.short_name());
        page.extend(class.definitions().filter(|it| !is_of_every_class(it)).map(|it| own_row(class, it)));
    }
    page
}

#[test]
fn the_page_of_connector_settings_is_up_to_date() {
    let (path, page) = (format!("{}/{PAGE}", env!("CARGO_MANIFEST_DIR")), page());
    if std::env::var_os("WRITE_DOCS").is_some() {
        std::fs::write(&path, &page).unwrap();
    }
    assert!(std::fs::read_to_string(path).is_ok_and(|text| text == page), "{PAGE} is out of date; run {COMMAND}");
}
