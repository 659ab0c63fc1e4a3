//! What Ohara's own client sends, and what its parsers require of a reply.

use serde_json::{Value, json};

use crate::harness::{Client, Response, eventually};
use crate::ohara::assert_refused;
use crate::site::Site;

const DEFINITION_MEMBERS: &str = "defaultValue displayName documentation editable group internal key orderInGroup \
    reference required tableKeys valueType";

#[track_caller]
fn get_as_ohara(api: &Client, path: &str) -> Value {
    api.request("GET", path, &[("User-Agent", "akka-http/10.1.3")], "").json()
}

/// The members are named in one text for each type, with spaces between them.
#[track_caller]
fn assert_has(object: &Value, strings: &str, numbers: &str) {
    strings.split_whitespace().for_each(|member| assert!(object[member].is_string(), "{member} of {object}"));
    numbers.split_whitespace().for_each(|member| assert!(object[member].is_u64(), "{member} of {object}"));
}

#[track_caller]
pub fn assert_is_broker_cluster(cluster: &Value) {
    assert_has(cluster, "name imageName zookeeperClusterName", "clientPort exporterPort jmxPort");
    assert!(cluster["nodeNames"][0].is_string());
}

#[track_caller]
fn items(list: &Value) -> &[Value] {
    assert!(list.get(0).is_some(), "{list} has no items");
    list.as_array().unwrap()
}

#[track_caller]
fn assert_is_among(value: &Value, names: &str) {
    assert!(names.split(' ').any(|name| value == name), "{value} is none of {names}");
}

/// The client reads a definition with Jackson, which refuses a member or a constant that it does not know.
#[track_caller]
fn assert_classes_parse(object: &Value) {
    for definition in items(&object["connectors"]).iter().flat_map(|class| items(&class["definitions"])) {
        let mut members: Vec<_> = definition.as_object().unwrap().keys().map(String::as_str).collect();
        members.sort_unstable();
        assert_eq!(members.join(" "), DEFINITION_MEMBERS);
        assert_has(definition, "displayName key documentation group", "orderInGroup");
        assert_is_among(&definition["reference"], "NONE TOPIC WORKER_CLUSTER");
        assert_is_among(&definition["valueType"], "BOOLEAN STRING SHORT INT LONG DOUBLE LIST CLASS PASSWORD TABLE");
        assert_eq!(definition["tableKeys"].as_array().unwrap().is_empty(), definition["valueType"] != "TABLE");
    }
    for (member, type_name) in [("sources", "source"), ("sinks", "sink")] {
        for class in items(&object[member]) {
            assert_has(class, "className version revision", "");
            assert_eq!(class["typeName"], type_name);
        }
    }
}

#[test]
fn the_info_and_the_clusters_have_all_that_the_client_requires() {
    let site = Site::start();
    let info = site.get("/info").json();
    assert_classes_parse(&info);
    assert_has(&info["versionInfo"], "version user revision date", "");
    assert_eq!([&info["brokers"], &info["workers"]], [site.url().trim_start_matches("http://"); 2]);
    assert!(items(&info["supportedDatabases"]).contains(&json!("mysql")));
    for data_type in items(&info["supportedDataTypes"]) {
        assert_is_among(data_type, "BYTES BOOLEAN BYTE SHORT INT LONG FLOAT DOUBLE STRING OBJECT ROW");
        site.connector(json!({"columns": [{"name": "a", "dataType": data_type}]}));
    }

    let worker = get_as_ohara(&site, "/workers/default");
    assert_eq!(get_as_ohara(&site, "/workers"), json!([worker]));
    assert_classes_parse(&worker);
    assert_has(&worker, "name imageName brokerClusterName groupId", "clientPort jmxPort");
    for topic in ["statusTopic", "configTopic", "offsetTopic"] {
        assert_has(&worker, &format!("{topic}Name"), &format!("{topic}Partitions {topic}Replications"));
    }
    assert_is_broker_cluster(&site.get("/brokers").json()[0]);
    assert_has(&site.get("/zookeepers").json()[0], "name imageName", "clientPort peerPort electionPort");
}

#[test]
fn other_clients_get_the_choices_and_connections_of_a_setting_and_the_names_of_classes() {
    let site = Site::start();
    let reply = site.get("/workers/default");
    assert_eq!(reply.header("vary"), Some("User-Agent"));
    let worker = reply.json();
    assert_eq!(worker["sources"][0], "com.island.ohara.connector.ftp.FtpSource");
    let mut definitions = items(&worker["connectors"]).iter().flat_map(|class| items(&class["definitions"]));
    let of = |key: &str| definitions.clone().find(|definition| definition["key"] == key).unwrap();
    assert_eq!(["ftp.id", "topics", "ftp.port"].map(|key| &of(key)["reference"]), ["ftp", "TOPIC", "NONE"]);
    assert_eq!(of("decimal.mark")["choices"], json!([".", ","]));
    assert_eq!(of("perf.frequence")["valueType"], "DURATION");
    assert!(definitions.all(|it| it["displayName"].is_string() && it["tableKeys"].is_array()));
}

#[test]
fn quoted_orders_of_columns_count_as_numbers() {
    let site = Site::start();
    let column = |name: &str, order: Value| json!({"name": name, "newName": name, "dataType": "INT", "order": order});
    let columns = [column("c", json!("10")), column("a", json!("2")), column("b", json!(3))];
    site.connect(site.folder_source(&site.topic("t", 1), json!({"columns": columns, "tasks.max": "1"})));
    site.drop_file("rows.csv", "c,b,a\n3,2,1\n");
    eventually(|| site.pluck("/topics/t/events", "body"), json!([r#"{"a":1,"b":2,"c":3}"#]));

    for order in [json!("0"), json!("first"), json!(""), json!(-1), json!(1.5), json!([1])] {
        let settings = json!({"columns": [column("a", order)]});
        assert_refused(site.post("/connectors", settings.to_string()), 400, "order must be a whole number from 1");
    }
    let clashing = json!({"columns": [column("a", json!("1")), column("b", json!(1))]});
    assert_refused(site.post("/connectors", clashing.to_string()), 400, "shares its order");
}

fn module(name: &str) -> String {
    format!(
        r#"export default {{ name: "{name}", flows: {{ F: {{ flowlets: {{ f: {{ from: "topic:from", process() {{}} }} }} }} }} }};"#
    )
}

/// Sends each module as a file of its own, named `0.js`, `1.js` and so on.
fn upload(site: &Site, jars: &str, modules: &[String]) -> Response {
    let part = |(number, module)| {
        format!(
            "--X\r\nContent-Disposition: form-data; name=\"streamapp\"; filename=\"{number}.js\"\r\n\r\n{module}\r\n"
        )
    };
    let form = modules.iter().enumerate().map(part).collect::<String>() + "--X--\r\n";
    site.request("POST", jars, &[("Content-Type", "multipart/form-data; boundary=X")], form)
}

fn jars_of_new_pipeline(site: &Site) -> String {
    format!("/stream/jars/{}", site.create("/pipelines", json!({"name": "p"})))
}

#[test]
fn each_file_of_an_upload_becomes_a_stream_app() {
    let site = Site::start();
    let jars = jars_of_new_pipeline(&site);
    let apps = upload(&site, &jars, &["A", "B", "C"].map(module)).json();
    let named: Value = items(&apps).iter().map(|app| json!([app["name"], app["jarName"]])).collect();
    assert_eq!(named, json!([["A", "0.js"], ["B", "1.js"], ["C", "2.js"]]));
    assert_eq!(items(&site.get(&jars).json()).len(), 3);
    assert_eq!(site.server.pluck("/apps", "name"), json!(["A", "B", "C"]));

    let (id, topic) = (&apps[1]["id"], site.topic("t", 1));
    site.put(&format!("/stream/{}", id.as_str().unwrap()), json!({"fromTopics": [topic]}).to_string()).ok();
    let again = &upload(&site, &jars, &["B", "D"].map(module)).json()[0];
    assert_eq!([&again["id"], &again["fromTopics"]], [id, &json!([topic])]);
}

#[test]
fn an_upload_with_one_bad_file_deploys_nothing() {
    let site = Site::start();
    let (jars, topic) = (jars_of_new_pipeline(&site), site.topic("t", 1));
    site.server.deploy("app.js", module("Busy")).ok();
    let busy = site.create("/stream", json!({"app": "Busy", "fromTopics": [topic], "toTopics": [topic]}));
    assert_has(&site.act(&format!("/stream/{busy}"), "start"), "id name jarName", "instances lastModified");
    for (second, cause) in [
        ("export default {".to_owned(), "\"1.js\": "),
        (r#"export default { name: "Idle" };"#.to_owned(), "\"1.js\": application Idle has 0 flows"),
        (module("A"), "\"0.js\" and \"1.js\" both declare the application A"),
        (module("Busy"), "\"1.js\": "),
    ] {
        assert_refused(upload(&site, &jars, &[module("A"), second]), 400, cause);
    }
    let many: Vec<_> = (0..33).map(|number| module(&format!("A{number}"))).collect();
    assert_refused(upload(&site, &jars, &many), 413, "may have 32 fields");
    assert_eq!([site.server.pluck("/apps", "name"), site.get(&jars).json()], [json!(["Busy"]), json!([])]);
    assert_eq!(items(&upload(&site, &jars, &many[1..]).json()).len(), 32);
}
