//! What an operator is told of connectors and pipelines, and how a pipeline starts.

use serde_json::json;

use crate::harness::{Response, eventually};
use crate::process::assert_says;
use crate::site::{Site, merged, numbered, settings};

fn pipeline(site: &Site, topic: &str, connectors: &[&String]) -> String {
    let ids: Vec<_> = connectors.iter().map(|path| path.trim_start_matches("/connectors/")).collect();
    format!("/pipelines/{}", site.create("/pipelines", json!({"name": "shop", "flows": [{"from": topic, "to": ids}]})))
}

#[track_caller]
fn refusal(response: Response) -> String {
    response.is(400).value()["message"].as_str().unwrap().to_owned()
}

#[test]
fn a_pipelines_start_resumes_paused_members_and_goes_on_past_those_that_fail() {
    let site = Site::start();
    let topic = site.topic("orders", 1);
    let broken = ["first", "second"].map(|name| {
        let database = json!({"name": name, "url": format!("jdbc:sqlite:{}", site.path("db").display()), "user": "", "password": ""});
        let id = site.create("/jdbc", database.clone());
        let own = json!({"connector.name": name, "jdbc.id": id, "sink.table.name": "absent"});
        let sink = site.connect(merged([settings("jdbc-sink", &topic), own]));
        site.wait_for_error(&sink, "FAILED", "give columns or set sink.auto.create");
        site.put(&format!("/jdbc/{id}"), merged([database, json!({"url": "nonsense"})]).to_string()).ok();
        sink
    });
    let (paused, stopped) =
        (site.connect(site.folder_sink(&topic, json!({}))), site.connector(site.folder_source(&topic, json!({}))));
    site.act(&paused, "pause");
    let pipeline = pipeline(&site, &topic, &[&broken[0], &broken[1], &paused, &stopped]);

    let message = refusal(site.put(&format!("{pipeline}/start"), ""));
    assert!(message.starts_with("connector \"first\": sink.db.url must be"), "{message}");
    assert_says(&message, "; connector \"second\": sink.db.url must be");
    assert_eq!([&paused, &stopped].map(|connector| site.get(connector).json()["state"].take()), ["RUNNING"; 2]);

    site.act(&pipeline, "stop");
    assert_eq!(refusal(site.put(&format!("{pipeline}/start"), "")), message);
    assert_eq!(site.pluck("/connectors", "state"), json!([null, null, null, null]));
}

#[test]
fn messages_and_dead_letters_name_objects_as_their_users_do() {
    let site = Site::start();
    let topic = site.topic("orders", 1);
    let url = format!("jdbc:sqlite:{}", site.path("db").display());
    let connection = site.create("/jdbc", json!({"name": "books", "url": url, "user": "", "password": ""}));
    let own =
        json!({"connector.name": "saver", "jdbc.id": connection, "sink.table.name": "t", "sink.auto.create": true});
    let sink = site.connect(merged([settings("jdbc-sink", "orders"), own]));
    let pipeline = pipeline(&site, &topic, &[&sink]);
    for (path, message) in [
        (sink.clone(), r#"connector "saver" is started; first stop it"#),
        (format!("/topics/{topic}"), r#"topic "orders" is in use; first stop connector "saver""#),
        (format!("/jdbc/{connection}"), r#"connection "books" is in use; first stop connector "saver""#),
        (pipeline, r#"pipeline "shop" has objects that are started; first stop it"#),
    ] {
        assert_eq!(refusal(site.delete(&path)), message);
    }

    site.server.get(&format!("/streams/{topic}/views/v")).fails(404, r#"topic "orders" has no view v"#);

    site.produce(&topic, numbered(0..1));
    site.server.post(&format!("/streams/{topic}"), "no row").ok();
    eventually(
        || site.server.log().contains(r#"connector "saver": row 1 of topic "orders" is now a dead letter"#),
        true,
    );
    site.put(&format!("/topics/{topic}"), r#"{"name": "sales"}"#).ok();
    let letter = &site.get(&format!("{sink}/dead-letters")).json()[0];
    assert_eq!((&letter["source"], &letter["topicName"]), (&json!(format!("topic:{topic}")), &json!("sales")));
    assert_eq!(site.get(&sink).json()["runningTopics"], json!([topic]));
    assert_eq!(site.act(&sink, "stop").get("runningTopics"), None);
    assert_eq!(refusal(site.put(&format!("{sink}/pause"), "")), r#"connector "saver" is not running; start it"#);
}

#[test]
fn the_definitions_say_which_folders_and_urls_a_connector_may_have() {
    let site = Site::start();
    let cluster = &site.get("/workers").json()[0];
    assert_eq!(cluster["connectorRoots"], json!([site.path("in").parent()]));
    let definition = |key: &str| {
        let classes = cluster["connectors"].as_array().unwrap().iter();
        classes.flat_map(|class| class["definitions"].as_array().unwrap()).find(|found| found["key"] == key).unwrap()
    };
    assert_eq!(["input.folder", "ftp.input.folder"].map(|key| definition(key)["localPath"] == true), [true, false]);
    for key in ["source.db.url", "sink.db.url"] {
        assert_says(definition(key)["documentation"].as_str().unwrap(), "jdbc:sqlite:/");
    }
}
