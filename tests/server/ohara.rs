//! The objects of the Ohara API, and its rules.

use serde_json::{Value, json};

use crate::harness::{Response, Server, eventually};
use crate::site::{Site, columns, merged, numbered, published_rows, settings};
use crate::users::{key_for, log_in, secure_server};

const NOBODY: &str = "715e09c9-b4ee-41cc-8d05-cb544904ac38";
const DOUBLER: &str = r#"export default { name: "Doubler", flows: { F: { flowlets: {
  double: { from: "topic:from", process: (event, ctx) => ctx.send("topic:to", { n: 2 * event.json().n }) },
} } } };"#;

#[track_caller]
pub fn assert_refused(response: Response, status: u16, cause: &str) {
    let error = response.is(status).value();
    let code = if status == 404 { "java.util.NoSuchElementException" } else { "java.lang.IllegalArgumentException" };
    assert_eq!(error["code"], code);
    assert!([&error["message"], &error["stack"]].iter().all(|text| text.as_str().unwrap().contains(cause)), "{error}");
}

fn perf(topic: &str) -> Value {
    merged([
        settings("com.island.ohara.connector.perf.PerfSource", topic),
        columns(&[("n", "LONG")]),
        json!({"perf.frequence": "10 ms"}),
    ])
}

#[test]
fn a_topic_is_renamed_grown_and_deleted_by_its_id() {
    let mut site = Site::start();
    let created = site.post("/topics", r#"{"name": "topic0", "numberOfReplications": 1}"#).json();
    let path = format!("/topics/{}", created["id"].as_str().unwrap());
    assert_eq!(
        created,
        json!({"name": "topic0", "brokerClusterName": "default", "lastModified": created["lastModified"].as_u64(), "numberOfReplications": 1, "id": created["id"], "numberOfPartitions": 1})
    );
    assert_eq!(site.post(&path, r#"{"numberOfPartitions": 3}"#).json()["name"], "topic0");
    let changed = site.put(&path, r#"{"name": "new name"}"#).json();
    assert_eq!((&changed["name"], &changed["numberOfPartitions"]), (&json!("new name"), &json!(3)));
    for (path, body, cause) in [
        (&*path, r#"{"numberOfPartitions": 2}"#, "can't be lowered from 3 to 2"),
        (&path, r#"{"numberOfReplications": 2}"#, "numberOfReplications must be 1"),
        ("/topics", r#"{"name": "t", "numberOfReplications": 3}"#, "numberOfReplications must be 1"),
        ("/topics", r#"{"name": "t", "numberOfPartitions": 0}"#, "from 1 to 128"),
        ("/topics", r#"{"name": "t", "brokerClusterName": "other"}"#, "no cluster \"other\""),
        ("/topics?cluster=other", r#"{"name": "t"}"#, "no cluster \"other\""),
        ("/topics", "{}", "name is missing"),
        ("/topics", "{", "EOF"),
    ] {
        assert_refused(site.post(path, body), 400, cause);
    }
    let advice = format!("use its id here: {}", created["id"].as_str().unwrap());
    for method in ["GET", "PUT", "DELETE"] {
        let body = if method == "PUT" { "{}" } else { "" };
        assert_refused(site.request(method, "/topics/new%20name", &[], body), 404, &advice);
    }
    site.server.crash();
    assert_eq!(site.get("/topics").json(), json!([changed]));
    site.server.delete(&path.replace("topics", "streams")).fails(409, "is a topic");
    assert_eq!(site.delete(&path).json(), changed);
    assert_refused(site.get(&path), 404, "does not exist");
    assert_refused(site.get("/nothing"), 404, "");
    assert_eq!(site.server.get("/streams").json(), json!([]));
}

#[test]
fn connections_are_stored_replaced_and_checked() {
    let site = Site::start();
    let ftp = json!({"name": "ftp0", "hostname": "node00", "port": 22, "user": "abc", "password": "pwd"});
    for (collection, given) in [
        ("/ftp", ftp.clone()),
        ("/hdfs", json!({"name": "hdfs0", "uri": "hdfs://namenode:9999"})),
        ("/jdbc", json!({"name": "jdbc0", "url": "jdbc:mysql", "user": "user", "password": "aaa"})),
    ] {
        let id = site.create(collection, given.clone());
        let (path, renamed) = (format!("{collection}/{id}"), merged([given, json!({"name": "other"})]));
        let stored = site.post(&path, renamed.to_string()).json();
        assert_eq!(stored, merged([renamed, json!({"id": id, "lastModified": stored["lastModified"].as_u64()})]));
        assert_refused(site.put(&path, r#"{"name": "only"}"#), 400, "is missing");
        assert_eq!(site.get(collection).json(), json!([stored]));
        assert_refused(site.get(&format!("{}/{id}", if collection == "/ftp" { "/jdbc" } else { "/ftp" })), 404, &id);
        assert_eq!(site.delete(&path).json(), stored);
        assert_refused(site.get(&path), 404, &id);
    }
    for (wrong, cause) in
        [(json!({"port": 0}), "port"), (json!({"port": 65536}), "port"), (json!({"user": ""}), "user")]
    {
        assert_refused(site.post("/ftp", merged([ftp.clone(), wrong]).to_string()), 400, cause);
    }
}

#[test]
fn incomplete_settings_are_stored_but_do_not_start() {
    let site = Site::start();
    let connector = site.connector(json!({"connector.name": "first"}));
    let shown = site.get(&connector).json();
    assert_eq!((shown.get("state"), &shown["metrics"]), (None, &json!({"counters": []})));
    assert_eq!(shown["settings"]["connector.name"], "first");
    let topic = site.topic("t", 1);
    for (settings, cause) in [
        (json!({}), "connector.class is missing"),
        (settings("abc", &topic), "no connector class \"abc\""),
        (settings("FtpSource", &topic), "ftp.hostname is missing"),
        (merged([settings("ftp-sink", &topic), json!({"ftp.id": NOBODY})]), "no such connection"),
        (merged([perf(&topic), json!({"topics": []})]), "at least one topic"),
        (perf(NOBODY), "does not exist"),
        (merged([perf(&topic), json!({"perf.frequence": "often"})]), "perf.frequence must be a time"),
    ] {
        site.put(&connector, settings.to_string()).ok();
        assert_refused(site.put(&format!("{connector}/start"), ""), 400, cause);
    }
    let column = |order| json!({"name": format!("c{order}"), "newName": "same", "dataType": "INT", "order": order});
    for (settings, cause) in [
        (json!({"numberOfTasks": 0}), "numberOfTasks"),
        (json!({"workerClusterName": "other"}), "no cluster"),
        (json!({"topics": "t"}), "topics must be a list"),
        (json!({"columns": [column(1), column(1)]}), "shares its order"),
        (json!({"columns": [column(1), column(2)]}), "used twice"),
        (columns(&[("a", "MONEY")]), "MONEY"),
    ] {
        assert_refused(site.post("/connectors", settings.to_string()), 400, cause);
    }
    assert_eq!(site.get("/connectors").json().as_array().unwrap().len(), 1);
}

#[test]
fn a_connector_starts_pauses_resumes_and_stops_however_often_it_is_asked() {
    let mut site = Site::start();
    let topic = site.topic("t", 1);
    let connector = site.connector(merged([perf(&topic), json!({"numberOfTasks": 2})]));
    assert_refused(site.put(&format!("{connector}/pause"), ""), 400, "not running");
    let twice = |site: &Site, action| [0, 1].map(|_| site.act(&connector, action)["state"].take());
    assert_eq!(twice(&site, "start"), ["RUNNING"; 2]);
    site.passes(&connector, 40);
    assert_refused(site.delete(&connector), 400, "first stop it");
    assert_refused(site.put(&connector, "{}"), 400, "first stop it");
    assert_refused(site.delete(&format!("/topics/{topic}")), 400, "is in use");

    assert_eq!(twice(&site, "pause"), ["PAUSED"; 2]);
    let rows = site.count(&connector, "rows");
    assert!(site.server.under("").get("/metrics").text().contains(&format!("\"}} {rows}\n")));
    site.server.crash();
    assert_eq!(site.get(&connector).json()["state"], "PAUSED");
    let sent = site.topic_rows(&topic);
    assert_eq!((sent.len() as u64, site.count(&connector, "rows")), (rows, rows));
    assert_eq!(site.count(&connector, "bytes"), sent.iter().map(|row| row.to_string().len() as u64).sum::<u64>());

    assert_eq!(twice(&site, "resume"), ["RUNNING"; 2]);
    site.passes(&connector, rows + 1);
    assert!(site.get(&connector).json()["lastProgress"].is_u64());
    assert_eq!(twice(&site, "stop"), [Value::Null, Value::Null]);
    site.delete(&connector).ok();
    assert_refused(site.put(&format!("{connector}/start"), ""), 404, "does not exist");
}

#[test]
fn a_pipeline_runs_its_objects_and_drops_those_that_are_deleted() {
    let site = Site::start();
    let (from, to) = (site.topic("raw", 1), site.topic("doubled", 2));
    site.server.deploy("app.js", DOUBLER).ok();
    let app = site.create("/stream", json!({"app": "Doubler", "fromTopics": [from], "toTopics": [to], "instances": 2}));
    let source = site.create("/connectors", site.folder_source(&from, json!({})));
    let sink =
        site.create("/connectors", site.folder_sink(&to, json!({"file.format": "jsonl", "connector.name": "files"})));
    let unknown = site.create("/connectors", json!({"connector.class": "abc"}));
    let flow = |from: &str, to: &[&str]| json!({"from": from, "to": to});
    let flows = [flow(&source, &[&from]), flow(&from, &[&app]), flow(&app, &[&to]), flow(&to, &[&sink, &unknown])];
    let pipeline = format!("/pipelines/{}", site.create("/pipelines", json!({"name": "p", "flows": flows})));
    let objects = |member: &str| -> Value {
        site.get(&pipeline).json()["objects"].as_array().unwrap().iter().map(|object| object[member].clone()).collect()
    };
    assert_eq!(objects("kind"), json!(["source", "topic", "streamApp", "topic", "sink", "connector"]));
    assert_eq!(objects("name"), json!([source, "raw", "Doubler", "doubled", "files", unknown]));
    assert!(objects("error")[5].as_str().unwrap().contains("\"abc\""));
    assert_refused(site.put(&format!("{pipeline}/start"), ""), 400, &unknown);
    assert_eq!(objects("state"), json!(vec![Value::Null; 6]));

    site.delete(&format!("/connectors/{unknown}")).ok();
    assert_eq!(site.act(&pipeline, "start")["flows"][3], flow(&to, &[&sink]));
    assert_eq!(objects("state"), json!(["RUNNING", null, "RUNNING", null, "RUNNING"]));
    site.drop_file("a.jsonl", r#"{"n": 21}"#);
    eventually(|| published_rows(&site.path("out")), [json!({"n": 42})]);
    eventually(|| [0, 2, 4].map(|place| objects("metrics")[place]["counters"][0]["value"].take()), [1, 1, 1]);
    assert_refused(site.delete(&pipeline), 400, "first stop it");
    assert_refused(site.put(&format!("/stream/{app}"), json!({"toTopics": [from]}).to_string()), 400, "first stop it");
    site.act(&pipeline, "stop");
    assert_eq!(objects("state"), json!(vec![Value::Null; 5]));

    for (body, cause) in [
        (json!({"flows": [flow(&from, &[NOBODY])]}), NOBODY),
        (json!({"flows": [flow(&from, &[&from])]}), "only to itself"),
        (json!({"workerClusterName": "other"}), "no cluster"),
    ] {
        assert_refused(site.post(&pipeline, body.to_string()), 400, cause);
    }
    let changed = site.post(&pipeline, json!({"flows": [flow(&from, &[])]}).to_string()).json();
    assert_eq!((&changed["name"], &changed["flows"]), (&json!("p"), &json!([flow(&from, &[])])));
    assert_eq!(site.delete(&pipeline).json(), changed);
    assert_eq!(site.pluck("/connectors", "id").as_array().unwrap().len(), 2);
}

#[test]
fn a_stream_app_can_be_uploaded_as_a_form() {
    let site = Site::start();
    let (from, to, pipeline) =
        (site.topic("a", 1), site.topic("b", 1), site.create("/pipelines", json!({"name": "p"})));
    let form = format!(
        "--X\r\nContent-Disposition: form-data; name=\"streamapp\"; filename=\"d.js\"\r\n\r\n{DOUBLER}\r\n--X--\r\n"
    );
    let jars = format!("/stream/jars/{pipeline}");
    assert_refused(site.post(&jars, DOUBLER), 400, "multipart form");
    let upload = |form: &str| site.request("POST", &jars, &[("Content-Type", "multipart/form-data; boundary=X")], form);
    assert_refused(upload(&form.replace(DOUBLER, r#"export default { name: "Idle" };"#)), 400, "has 0 flows");
    assert_eq!(site.server.get("/apps").json(), json!([]));
    let uploaded = upload(&form).json();
    let id = uploaded[0]["id"].as_str().unwrap();
    assert_eq!(site.pluck(&jars, "jarName"), json!(["d.js"]));
    let app = format!("/stream/{id}");
    assert_refused(site.put(&format!("{app}/start"), ""), 400, "fromTopics of stream app");
    let property = json!({"name": "twice", "fromTopics": [from], "toTopics": [to], "instances": 3});
    site.put(&format!("/stream/property/{id}"), property.to_string()).ok();
    assert_eq!([site.act(&app, "start")["state"].take(), site.act(&app, "start")["state"].take()], ["RUNNING"; 2]);
    assert_eq!(site.server.get("/apps/Doubler/flows/F/flowlets/double/instances").json(), json!({"instances": 3}));
    site.produce("a", numbered([4]));
    eventually(|| site.topic_rows("b"), [json!({"n": 8})]);
    assert_eq!(site.act(&app, "stop").get("state"), None);
    site.server.delete("/apps/Doubler").ok();
    assert_eq!(site.get("/stream").json(), json!([]));
}

#[test]
fn the_clusters_describe_this_server() {
    let api = Server::embedded(&[]);
    let v0 = api.under("/v0");
    assert_eq!(v0.get("/info").json()["versionInfo"]["version"], env!("CARGO_PKG_VERSION"));
    let worker = v0.get("/workers/default").json();
    assert_eq!(v0.get("/workers").json(), json!([worker]));
    assert_eq!(worker["nodeNames"], json!(["127.0.0.1"]));
    let source = &worker["connectors"][0];
    assert_eq!(source["className"], "com.island.ohara.connector.ftp.FtpSource");
    let password =
        source["definitions"].as_array().unwrap().iter().find(|setting| setting["key"] == "ftp.user.password");
    assert_eq!((&password.unwrap()["valueType"], &password.unwrap()["required"]), (&json!("PASSWORD"), &json!(true)));
    for class in worker["connectors"].as_array().unwrap() {
        let of = |key: &str| class["definitions"].as_array().unwrap().iter().find(|it| it["key"] == key).unwrap();
        assert_eq!(of("numberOfTasks")["defaultValue"], "1");
        assert_eq!(of("columns")["required"], class["shortName"] == "perf-source");
    }
    assert_eq!(v0.pluck("/brokers", "name"), json!([worker["brokerClusterName"]]));
    assert_eq!(v0.pluck("/zookeepers", "store"), json!(["embedded"]));
    assert_refused(v0.get("/brokers/other"), 404, "no cluster");
}

#[test]
fn only_admins_make_connectors_and_see_passwords() {
    let server = secure_server(&[]);
    let root = log_in(&server, "root");
    let (admin, writer) =
        (root.under("/v0"), root.bearing(&key_for(&root, "w", json!({"role": "writer"}))).under("/v0"));
    let connection =
        json!({"name": "db", "url": "jdbc:mysql://u:hush@db/x?password=hush", "user": "u", "password": "hush"});
    let hook = json!({"webhook.url": "http://127.0.0.1:1/hush?key=hush", "webhook.authorization": "hush"});
    let hook = merged([settings("webhook-sink", &writer.topic("t", 1)), hook]);
    for (collection, body) in [("/jdbc", connection), ("/connectors", hook)] {
        assert_eq!(writer.post(collection, body.to_string()).is(403).value()["code"], "java.lang.SecurityException");
        let path = format!("{collection}/{}", admin.create(collection, body.clone()));
        writer.put(&path, body.to_string()).is(403);
        writer.delete(&path).is(403);
        assert!(admin.get(&path).text().contains("hush"));
        for shown in [writer.get(&path).ok().text(), writer.get(collection).ok().text()] {
            assert!(shown.contains("********") && !shown.contains("hush"), "{shown}");
        }
    }
    assert!(!root.get("/v3/audit").ok().text().contains("hush"));
}

#[test]
fn each_namespace_has_its_own_objects_and_takes_them_with_it() {
    let site = Site::start();
    let (namespace, other) = (site.under("/v3/namespaces/other"), site.under("/v3/namespaces/other/v0"));
    namespace.put("", "").ok();
    let topic = other.topic("t", 1);
    assert_refused(site.put(&format!("{}/start", site.connector(perf(&topic))), ""), 400, "does not exist");
    let connector = other.connect(perf(&topic));
    assert_refused(site.get(&connector), 404, "does not exist");
    namespace.delete("").fails(409, "first stop it");
    other.act(&connector, "stop");
    namespace.delete("").ok();
    namespace.put("", "").ok();
    assert_eq!([other.get("/topics").json(), other.get("/connectors").json()], [json!([]), json!([])]);
}

#[test]
fn a_connector_that_is_sent_back_takes_a_change_in_any_of_its_members() {
    let site = Site::start();
    let connector = site.connector(merged([perf("a"), json!({"name": "legacy", "connector.name": "first"})]));
    let send_back = |change: &dyn Fn(&mut Value)| {
        let mut shown = site.get(&connector).json();
        change(&mut shown);
        site.put(&connector, shown.to_string())
    };
    let stored = site.get(&connector).json()["settings"].take();
    assert_eq!(stored["connector.name"], "first");
    assert_eq!(send_back(&|_| ()).json()["settings"], stored);
    for (pointer, value, key) in [
        ("/numberOfTasks", json!(3), "tasks.max"),
        ("/numberOfTasks", json!(1), "tasks.max"),
        ("/settings/tasks.max", json!(2), "tasks.max"),
        ("/topics", json!(["b"]), "topics"),
        ("/settings/topics", json!(["c"]), "topics"),
        ("/configs/perf.frequence", json!("2 s"), "perf.frequence"),
        ("/name", json!("second"), "connector.name"),
    ] {
        let changed = send_back(&|shown| *shown.pointer_mut(pointer).unwrap() = value.clone()).json();
        assert_eq!(changed["settings"][key], value, "{pointer}");
    }
    let mut edited = site.get(&connector).json();
    (edited["numberOfTasks"], edited["lastModified"]) = (4.into(), 1.into());
    assert_refused(site.put(&connector, edited.to_string()), 400, "is given twice");
    let removed = send_back(&|shown| drop(shown["settings"].as_object_mut().unwrap().remove("perf.frequence")));
    assert_eq!(removed.json()["configs"], json!({}));
    let both = send_back(&|shown| (shown["numberOfTasks"], shown["settings"]["tasks.max"]) = (4.into(), 5.into()));
    assert_refused(both, 400, "\"numberOfTasks\" is given twice");

    let beside = json!({"name": "legacy", "topics": ["a"], "numberOfTasks": 2, "settings": {"connector.name": "new"}});
    assert_eq!(
        site.post("/connectors", beside.to_string()).json()["settings"],
        json!({"connector.name": "new", "topics": ["a"], "tasks.max": 2, "workerClusterName": "default"})
    );
}

#[test]
fn a_stream_app_that_lacks_a_topic_names_the_member_and_its_pipeline_starts_nothing() {
    let site = Site::start();
    let [from, to, gone] = ["a", "b", "c"].map(|name| site.topic(name, 1));
    site.server.deploy("app.js", DOUBLER).ok();
    let (first, sink) = (site.create("/stream", json!({"app": "Doubler"})), site.folder_sink(&to, json!({})));
    let flows = json!([{"from": first, "to": [site.create("/connectors", sink)]}]);
    let pipeline = format!("/pipelines/{}", site.create("/pipelines", json!({"name": "p", "flows": flows})));
    let app = format!("/stream/{first}");
    let assert_stays = |member: &str, cause: &str| {
        for object in [&app, &pipeline] {
            let cause = format!("{member} of stream app \"Doubler\" {cause}");
            assert_refused(site.put(&format!("{object}/start"), ""), 400, &cause);
        }
        assert_eq!(
            [site.pluck("/stream", "state"), site.pluck("/connectors", "state")],
            [json!([null]), json!([null])]
        );
    };
    assert_stays("fromTopics", "must name at least one topic");
    site.put(&app, json!({"fromTopics": [from]}).to_string()).ok();
    assert_stays("toTopics", "must name at least one topic");
    site.put(&app, json!({"toTopics": [to, gone]}).to_string()).ok();
    for (member, topic) in [("toTopics", &gone), ("fromTopics", &from)] {
        site.delete(&format!("/topics/{topic}")).ok();
        assert_stays(member, &format!("names a topic that has been deleted, whose id was {topic}"));
    }
}

#[test]
fn a_body_with_secrets_is_refused_by_its_member_and_without_its_values() {
    let site = Site::start();
    for (body, cause) in [
        (r#"{"kind": "hush", "addresses": []}"#, "kind: expected `kafka` or `nats`"),
        ("{\"kind\": \"nats\",\n \"addresses\": \"hush\"}", "addresses: expected a sequence"),
        (r#"{"kind": "nats", "addresses": ["a", ["hush"]]}"#, "addresses.1: expected a string"),
        (r#"{"kind": "nats", "addresses": [], "tls": "a, expected hush"}"#, "tls: expected a boolean"),
        (r#"{"kind": "nats", "password": "hush"}"#, "}: missing field `addresses`"),
        (r#"{"password": "hush"#, "EOF"),
        ("hush", "must be a JSON object"),
    ] {
        let response = site.post("/brokers", body);
        assert!(!response.text().contains("hush"), "{}", response.text());
        assert_refused(response, 400, cause);
    }
}
