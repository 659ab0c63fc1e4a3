//! Properties and tags.

use serde_json::{Value, json};

use crate::harness::{Client, Server};
use crate::site::{Site, settings};

pub const PURCHASES: &str = include_str!("../../examples/purchase-history.js");
pub const NAMESPACE: &str = "/v3/namespaces/default";

impl Client {
    #[track_caller]
    pub fn annotate(&self, entity: &str, annotations: Value) {
        let what = if annotations.is_array() { "tags" } else { "properties" };
        self.post(&format!("{entity}/metadata/{what}"), annotations.to_string()).ok();
    }

    /// The properties and the tags of one scope.
    #[track_caller]
    pub fn annotations(&self, entity: &str, scope: &str) -> [Value; 2] {
        ["properties", "tags"].map(|what| self.get(&format!("{entity}/metadata/{what}?scope={scope}")).json())
    }

    /// The system properties and tags, without the time of creation, which must be there.
    #[track_caller]
    fn system(&self, entity: &str) -> [Value; 2] {
        let [mut properties, tags] = self.annotations(entity, "system");
        let created = properties.as_object_mut().unwrap().remove("creation-time");
        assert!(created.unwrap().as_str().unwrap().parse::<u64>().unwrap() > 1 << 40);
        [properties, tags]
    }
}

fn nothing() -> [Value; 2] {
    [json!({}), json!([])]
}

#[test]
fn every_kind_of_entity_takes_properties_and_tags() {
    let mut server = Server::start();
    let api = server.under(NAMESPACE);
    let deep = format!("/datasets/d{}", (0..40).map(|depth| format!("/level{depth}/a%2Fb")).collect::<String>());
    let entities = [
        "",
        "/apps/A",
        "/apps/A/flows/F",
        "/apps/A/flows/F/runs/1",
        "/apps/A/spark/S",
        "/artifacts/shop/versions/1.0",
        "/streams/s",
        "/streams/s/views/v",
        "/topics/00000000-0000-4000-8000-000000000000",
        "/connectors/c",
        "/datasets/d",
        "/datasets/d/field/metadata",
        "/jar/j/versions/1",
        &deep,
    ];
    for (number, entity) in entities.iter().enumerate() {
        assert_eq!(api.annotations(entity, "user"), nothing(), "{entity}");
        api.annotate(entity, json!({"n": "old", "kept": "two words"}));
        api.annotate(entity, json!({"n": number.to_string(), "gone": ""}));
        api.annotate(entity, json!(["tags", "metadata", "tags"]));
    }
    server.crash();
    for (number, entity) in entities.iter().enumerate() {
        for path in ["properties/gone", "properties/absent", "tags/metadata"] {
            api.delete(&format!("{entity}/metadata/{path}")).ok();
        }
        assert_eq!(
            api.annotations(entity, "USER"),
            [json!({"n": number.to_string(), "kept": "two words"}), json!(["tags"])]
        );
        api.delete(&format!("{entity}/metadata/properties")).ok();
        assert_eq!(api.annotations(entity, "user"), [json!({}), json!(["tags"])]);
        api.delete(&format!("{entity}/metadata{}", ["", "/tags"][number % 2])).ok();
        assert_eq!(api.annotations(entity, "user"), nothing());
    }
}

#[test]
fn an_entity_is_the_same_under_each_of_its_spellings() {
    let site = Site::start();
    let (api, topic) = (site.under(NAMESPACE), site.topic("orders", 1));
    for (one, other) in [
        ("/apps/A/versions/2/flows/F", "/apps/A/flows/F"),
        ("/dataset/d/field/f", "/datasets/d/field/f"),
        ("/datasets/continuity.user.d", "/datasets/d"),
        ("/topics/orders", &format!("/streams/{topic}")),
    ] {
        api.annotate(one, json!(["same"]));
        assert_eq!(api.annotations(other, "user")[1], json!(["same"]), "{other}");
    }
    let flow = json!({"namespace": "default", "application": "A", "version": "-SNAPSHOT", "type": "Flow", "program": "F", "entity": "PROGRAM"});
    let record = |scope, tags| json!({"entityId": flow, "scope": scope, "properties": {}, "tags": tags});
    assert_eq!(
        api.get("/apps/A/flows/F/metadata").json(),
        json!([record("USER", json!(["same"])), record("SYSTEM", json!([]))])
    );

    api.get("/dir/a/dir/b/metadata").fails(400, "the key dir twice");
    assert_eq!(api.annotations("/topics/absent", "user"), nothing());
    api.delete("/topics/absent/metadata").ok();
    api.post("/topics/absent/metadata/tags", r#"["lost"]"#).fails(404, "does not exist");
    api.post("/jar/j/versions/1/metadata/tags?type=jar", r#"["x"]"#).ok();
    let jar = json!({"details": {"namespace": "default", "jar": "j", "version": "1"}, "type": "jar"});
    assert_eq!(api.pluck("/jar/j/versions/1/metadata?scope=user&showCustom=true", "metadataEntity"), json!([jar]));
}

#[test]
fn bad_input_is_refused_by_name_and_writes_nothing() {
    let server = Server::start();
    let (api, long) = (server.under(&format!("{NAMESPACE}/datasets/d/metadata")), "x".repeat(51));
    let large: Value = (0..120).map(|n| (format!("{n:050}"), &long[1..])).collect();
    for (path, body, cause) in [
        ("/properties", json!({"good": "v", "a b": "v"}), "the key \"a b\""),
        ("/properties", json!({"good": "v", "k": "é"}), "of \"k\": it has the character 'é'"),
        ("/properties", json!({"k": long}), "over 50 characters"),
        ("/properties", json!({"": "v"}), "it is empty"),
        ("/properties", json!({"Tags": "v"}), "the key \"Tags\": the word tags is reserved"),
        ("/properties", json!({"k": "TAGS"}), "of \"k\": the word tags is reserved"),
        ("/properties", json!({"k": 1}), "the value of \"k\" must be a string"),
        ("/properties", large, "the limit is 10240"),
        ("/properties", Value::Null, "{\"key\": \"value\"}"),
        ("/tags", json!(["good", "a:b"]), "the tag \"a:b\""),
        ("/tags", json!([long]), "over 50 characters"),
        ("/tags", json!({}), "[\"tag1\""),
        ("/tags?scope=system", json!(["t"]), "scope must be user"),
    ] {
        api.post(path, body.to_string()).fails(400, cause);
    }
    api.post("/tags", "").is(400);
    api.get("/tags?scope=both").fails(400, "scope");
    server.under(NAMESPACE).post("/a/1/metadata/tags?type=b", "[]").fails(400, "type");
    server.under(NAMESPACE).post("/a/%00/metadata/tags", "[]").fails(400, "control characters");
    server.under("/v3/namespaces/absent").post("/datasets/d/metadata/tags", "[]").is(404);
    assert_eq!(server.under(NAMESPACE).annotations("/datasets/d", "user"), nothing());
}

#[test]
fn the_system_scope_describes_what_is_deployed() {
    let site = Site::start();
    let (api, app) = (site.under(NAMESPACE), "/apps/PurchaseHistory");
    site.server.deploy("purchase-history-1.2.js", PURCHASES).ok();
    let [properties, tags] = api.system(app);
    assert_eq!((&properties["Flow:PurchaseFlow"], tags), (&json!("PurchaseFlow"), json!(["purchase-history"])));
    assert_eq!(properties["schedule:DailySchedule"], "DailySchedule:0 4 * * *");
    assert_eq!(
        api.system(&format!("{app}/workflows/PurchaseHistoryWorkflow")),
        [
            json!({"entity-name": "PurchaseHistoryWorkflow", "description": "Rebuilds the histories every night", "version": "-SNAPSHOT"}),
            json!(["Batch", "PurchaseHistoryBuilder", "Workflow"])
        ]
    );
    assert_eq!(
        api.system("/artifacts/purchase-history/versions/1.2"),
        [json!({"entity-name": "purchase-history"}), json!([])]
    );
    let dataset = "/datasets/frequentCustomers";
    assert_eq!(
        api.system(dataset),
        [json!({"entity-name": "frequentCustomers", "type": "keyValueTable"}), json!(["batch", "explore"])]
    );
    api.put("/streams/purchaseStream/config", r#"{"ttl": 60}"#).ok();
    assert_eq!(api.system("/streams/purchaseStream")[0]["ttl"], "60000");

    let topic = site.topic("old", 1);
    site.put(&format!("/topics/{topic}"), r#"{"name": "new", "numberOfPartitions": 2}"#).ok();
    let [properties, _] = api.system("/topics/new");
    assert_eq!([&properties["entity-name"], &properties["partitions"]], ["new", "2"]);
    let connector = site.connector(settings("ftp-sink", &topic));
    assert_eq!(api.system(&connector)[1], json!(["Sink"]));

    api.annotate(dataset, json!({"type": "mine"}));
    let before = [app, dataset].map(|entity| api.get(&format!("{entity}/metadata")).json());
    site.server.deploy("purchase-history-1.2.js", PURCHASES).ok();
    api.post(&format!("{dataset}/truncate"), "").ok();
    assert_eq!([app, dataset].map(|entity| api.get(&format!("{entity}/metadata")).json()), before);
    assert_eq!(api.get(&format!("{dataset}/metadata/properties")).json()["type"], "mine");
    api.delete(&format!("{dataset}/metadata")).ok();
    assert_eq!(api.get(&format!("{dataset}/metadata/properties")).json()["type"], "keyValueTable");
}

#[test]
fn metadata_goes_when_its_entity_does() {
    let site = Site::start();
    let (api, v0) = (site.under("/v3/namespaces/n"), site.under("/v3/namespaces/n/v0"));
    let app = |programs: &str| {
        format!(
            r#"export default {{ name: "A", streams: ["s"], datasets: {{ d: "table", d2: "table" }}, {programs} }};"#
        )
    };
    api.put("", "").ok();
    api.deploy("first.js", app("procedures: { P: { methods: { m() {} } } }")).ok();
    api.put("/streams/s/views/v", r#"{"format": "clf"}"#).ok();
    api.put("/streams/s/views/w", r#"{"format": "text"}"#).ok();
    let (topic, connector) = (format!("/topics/{}", v0.topic("t", 1)), v0.connector(json!({})));
    let steps: [(&[&str], &dyn Fn() -> crate::harness::Response); 8] = [
        (&["/apps/A/procedures/P", "/artifacts/first/versions/-SNAPSHOT"], &|| api.deploy("second.js", app(""))),
        (&["/apps/A", "/artifacts/second/versions/-SNAPSHOT"], &|| api.delete("/apps/A")),
        (&["/streams/s/views/v"], &|| api.delete("/streams/s/views/v")),
        (&["/streams/s", "/streams/s/views/w"], &|| api.delete("/streams/s")),
        (&["/datasets/d", "/datasets/d/field/f"], &|| api.delete("/data/datasets/d")),
        (&[&topic], &|| v0.delete(&topic)),
        (&[&connector], &|| v0.delete(&connector)),
        (&["/datasets/d2", "/jar/j"], &|| {
            api.delete("").ok();
            api.put("", "")
        }),
    ];
    steps.iter().flat_map(|(entities, _)| *entities).for_each(|entity| api.annotate(entity, json!(["mine"])));
    let found = |query: &str| {
        api.get(&format!("/metadata/search?query={query}&showCustom=true")).json()["total"].as_u64().unwrap() as usize
    };
    for (entities, delete) in steps {
        let before = found("mine");
        delete().ok();
        assert_eq!(found("mine"), before - entities.len(), "{entities:?}");
        entities.iter().for_each(|entity| assert_eq!(api.annotations(entity, "system"), nothing(), "{entity}"));
    }
    assert_eq!(found("*"), 0);
}

#[test]
fn a_dataset_has_the_description_that_was_last_declared() {
    let server = Server::start();
    for name in ["A", "B"] {
        let datasets = format!(r#"{{ d: {{ type: "table", description: "Of {name}" }} }}"#);
        server.deploy("app.js", format!(r#"export default {{ name: "{name}", datasets: {datasets} }};"#)).ok();
        assert_eq!(
            server.under(NAMESPACE).annotations("/datasets/d", "system")[0]["description"],
            format!("Of {name}")
        );
    }
}
