//! The lineage of fields.

use serde_json::{Value, json};

use crate::harness::{Client, Server, now_seconds};
use crate::lineage::ALWAYS;
use crate::metadata::NAMESPACE;

pub const DECLARER: &str = r#"export default { name: "A", streams: ["raw"],
  datasets: { customers: "table", out: { type: "objectStore", properties: { schema: { fullName: "string", item: "string", unused: "int" } } } },
  procedures: { P: { methods: { declare: (args, ctx) => ctx.lineage(args.operations) } } } };"#;

/// Field operations, which are deliberately not listed in the order of their origins.
pub fn operations() -> Value {
    let fields = |fields: &[(&str, &str)]| json!({"fields": fields.iter().map(|(origin, name)| json!({"origin": origin, "name": name})).collect::<Value>()});
    let end = |name| json!({"endPoint": {"name": name, "namespace": "default"}});
    let operation =
        |name, inputs, outputs| json!({"name": name, "description": "", "inputs": inputs, "outputs": outputs});
    json!([
        operation("store", fields(&[("join", "fullName"), ("parse", "item")]), end("out")),
        operation("join", fields(&[("people", "first"), ("people", "last")]), json!({"fields": ["fullName"]})),
        operation("people", end("customers"), json!({"fields": ["first", "last", "age"]})),
        operation("events", end("stream:raw"), json!({"fields": ["body"]})),
        operation("parse", fields(&[("events", "body")]), json!({"fields": ["item", "price"]})),
    ])
}

/// Each field at the other end, as `data.field`.
#[track_caller]
pub fn ends(api: &Client, data: &str, field: &str, direction: &str, levels: u32) -> Vec<String> {
    let summary =
        api.get(&format!("{data}/lineage/fields/{field}?{ALWAYS}&direction={direction}&levels={levels}")).json();
    assert_eq!(summary.as_object().unwrap().len(), 1);
    let show = |end: &Value| {
        let name = ["view", "dataset", "stream", "entity"].iter().find_map(|key| end["dataset"][key].as_str()).unwrap();
        end["fields"]
            .as_array()
            .unwrap()
            .iter()
            .map(|field| format!("{name}.{}", field.as_str().unwrap()))
            .collect::<Vec<_>>()
    };
    summary[direction].as_array().unwrap().iter().flat_map(show).collect()
}

#[test]
fn declared_operations_answer_in_both_directions() {
    let mut server = Server::running(DECLARER);
    let (api, all) = (server.under(NAMESPACE), operations());
    for _ in 0..2 {
        server.call("declare", json!({"operations": all})).ok();
        server.crash();
    }
    let fields = |query: &str| api.get(&format!("/datasets/out/lineage/fields?{query}")).json();
    assert_eq!(fields(ALWAYS), json!(["fullName", "item"]));
    assert_eq!(fields(&format!("{ALWAYS}&prefix=FULL")), json!(["fullName"]));
    assert_eq!(fields("start=0&end=now-1h"), json!([]));
    let current = [("fullName", true), ("item", true), ("unused", false)]
        .map(|(name, lineage)| json!({"name": name, "lineage": lineage}));
    assert_eq!(fields(&format!("{ALWAYS}&includeCurrent=true")), json!(current));

    let customers = json!({"dataset": {"entity": "DATASET", "namespace": "default", "dataset": "customers"}, "fields": ["first", "last"]});
    assert_eq!(
        api.get(&format!("/datasets/out/lineage/fields/fullName?{ALWAYS}&direction=both")).json(),
        json!({"incoming": [customers], "outgoing": []})
    );
    assert_eq!(ends(&api, "/datasets/out", "item", "incoming", 1), ["raw.body"]);
    assert_eq!(ends(&api, "/datasets/customers", "last", "outgoing", 1), ["out.fullName"]);
    assert_eq!(ends(&api, "/datasets/customers", "age", "outgoing", 1), [""; 0]);

    let ways = api.get(&format!("/datasets/out/lineage/fields/fullName/operations?{ALWAYS}")).json();
    let [way] = ways["incoming"].as_array().unwrap().as_slice() else { panic!("{ways}") };
    assert_eq!(way["operations"], json!([all[2], all[1], all[0]]));
    assert_eq!(way["programs"][0]["program"]["program"], "P");
    assert!(now_seconds() - way["programs"][0]["lastExecutedTimeInSeconds"].as_u64().unwrap() < 3600);
    let ways = api.get(&format!("/streams/raw/lineage/fields/body/operations?{ALWAYS}&direction=outgoing")).json();
    assert_eq!(ways["outgoing"][0]["operations"], json!([all[3], all[4], all[0]]));
    api.get(&format!("/datasets/out/lineage/fields/item?{ALWAYS}&direction=up")).fails(400, "direction");
    api.get("/datasets/out/lineage/fields?start=x&end=now").fails(400, "start");
}

#[test]
fn operations_that_do_not_fit_together_are_refused() {
    let server = Server::running(DECLARER);
    let own_output = json!({"origin": "join", "name": "fullName"});
    for (pointer, value, cause) in [
        ("/1/name", json!("store"), "operation \"store\": two have this name"),
        (
            "/1/inputs/fields/0/origin",
            json!("nobody"),
            "operation \"join\": no operation \"nobody\" has the output \"first\"",
        ),
        ("/1/inputs/fields/0/name", json!("middle"), "no operation \"people\" has the output \"middle\""),
        ("/1/inputs/fields/0", own_output, "form a cycle"),
        ("/0/outputs", json!({"fields": ["x"]}), "one as its outputs"),
        ("/2/outputs", json!({"endPoint": {"name": "out"}}), "only one of its inputs and outputs"),
        ("/2/inputs/endPoint/namespace", json!("other"), "must be in namespace default"),
        ("/2/inputs/endPoint/name", json!("topic:absent"), "topic \"absent\" does not exist"),
        ("/4/outputs/fields/1", json!(""), "operation \"parse\": the name \"\""),
        ("/4/inputs", json!({"field": []}), "unknown variant `field`"),
        ("", json!({}), "must be a list"),
    ] {
        let mut operations = operations();
        *operations.pointer_mut(pointer).unwrap() = value;
        server.call("declare", json!({"operations": operations})).fails(500, cause);
    }
    assert_eq!(server.under(NAMESPACE).get(&format!("/datasets/out/lineage/fields?{ALWAYS}")).json(), json!([]));
}

#[cfg(feature = "sql")]
#[test]
fn a_field_is_traced_from_a_file_through_a_topic_and_an_insert() {
    use crate::site::{Site, merged, settings};

    let site = Site::start();
    let (api, topic) = (site.under(NAMESPACE), site.topic("orders", 1));
    let column = |name, new_name, kind| json!({"name": name, "newName": new_name, "dataType": kind});
    let columns = json!([
        column("Customer", "user", "STRING"),
        column("Unit Price", "price", "LONG"),
        column("Qty", "qty", "LONG")
    ]);
    let source = site.connect(site.folder_source(&topic, json!({"columns": columns})));
    site.drop_file("a.csv", "Customer,Unit Price,Qty\nann,3,2\n");
    site.reaches(&source, 1);
    api.put(
        &format!("/streams/{topic}/views/v"),
        r#"{"format": "json", "schema": {"user": "string", "price": "long", "qty": "long"}}"#,
    )
    .ok();
    api.dataset("spent", "objectStore", json!({"schema": r#"{"total": "long"}"#}));
    api.finish("INSERT INTO spent SELECT o.user, sum(price * qty) FROM topic_orders_v o GROUP BY 1");

    assert_eq!(ends(&api, "/datasets/spent", "total", "incoming", 1), ["TOPIC.price", "TOPIC.qty"]);
    assert_eq!(ends(&api, "/topics/orders", "price", "incoming", 1), ["EXTERNAL.Unit Price"]);
    assert_eq!(ends(&api, "/datasets/spent", "key", "incoming", 2), ["EXTERNAL.Customer", "TOPIC.user"]);
    assert_eq!(ends(&api, "/topics/orders", "price", "outgoing", 1), ["spent.total", "v.price"]);
    assert_eq!(ends(&api, "/topics/orders/views/v", "price", "outgoing", 1), ["spent.total"]);
    let ways = api.get(&format!("/datasets/spent/lineage/fields/key/operations?{ALWAYS}&levels=2")).json();
    assert_eq!(
        ways["incoming"][1]["operations"][0]["inputs"],
        json!({"endPoint": {"namespace": "file", "name": site.path("in")}})
    );
    assert_eq!(ways["incoming"][1]["programs"][0]["program"]["entity"], "CONNECTOR");

    // Without columns, a connector's fields are those of its rows.
    api.dataset("last", "keyValueTable", json!({}));
    let into_last = json!({"dataset.name": "last", "dataset.key.column": "user", "dataset.value.column": "qty"});
    let sink = site.connect(merged([settings("dataset-sink", &topic), into_last]));
    site.reaches(&sink, 1);
    assert_eq!(ends(&api, "/datasets/last", "value", "incoming", 9), ["EXTERNAL.Qty", "TOPIC.qty"]);
    let shown = |connector: &str| connector[1..].replace("s/", ".");
    let mut expected = [
        format!("dataset.last {} write", shown(&sink)),
        "dataset.spent insert.spent write".to_owned(),
        format!("topic.{topic} {} read", shown(&sink)),
        format!("topic.{topic} {} write", shown(&source)),
        format!("topic.{topic} insert.spent read"),
    ];
    expected.sort();
    assert_eq!(crate::lineage::relations(&api, "/datasets/spent", ALWAYS, &[]), expected);
}

#[cfg(feature = "sql")]
#[test]
fn the_plan_of_an_insert_gives_each_columns_sources() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    let schema = |schema: Value| json!({"schema": schema.to_string()});
    api.dataset(
        "a",
        "objectStore",
        schema(json!({"X": "long", "y": "long", "list": {"type": "array", "items": "long"}})),
    );
    api.dataset("b", "objectStore", schema(json!({"x": "long"})));
    api.put("/streams/s", "").ok();
    api.put("/streams/s/views/v", r#"{"format": "csv", "schema": {"x": "long"}}"#).ok();
    server.under("/v0").topic("t", 1);
    for (number, (select, expected)) in [
        ("SELECT a.key, a.x + b.x FROM a JOIN b ON a.y = b.x WHERE a.y > 1", &["a.X", "b.x"][..]),
        ("SELECT key, x FROM a UNION SELECT key, x FROM b ORDER BY 1 LIMIT 5", &["a.X", "b.x"]),
        ("WITH c (k, v) AS (SELECT key, y FROM a) SELECT DISTINCT k, v FROM c", &["a.y"]),
        ("SELECT key, (SELECT max(x) FROM b) FROM a", &["b.x"]),
        ("SELECT key, sum(x) OVER (PARTITION BY y) FROM a", &["a.X", "a.y"]),
        ("SELECT key, max(y) FROM a GROUP BY key, ROLLUP (x)", &["a.y"]),
        ("SELECT key, unnest(list) FROM a", &["a.list"]),
        ("SELECT one.key, other.y FROM a one, a other", &["a.y"]),
        ("SELECT 'k', ts - x FROM stream_s_v", &["s.body", "s.ts"]),
        ("SELECT 'k', get_json_object(body, '$.cart[0].n') FROM topic_t", &["TOPIC.cart"]),
        ("VALUES ('k', 1)", &[]),
    ]
    .into_iter()
    .enumerate()
    {
        let target = format!("t{number}");
        api.dataset(&target, "objectStore", schema(json!({"unset": ["null", "long"], "n": ["null", "long"]})));
        api.finish(&format!("INSERT INTO {target} (key, n) {select}"));
        assert_eq!(ends(&api, &format!("/datasets/{target}"), "n", "incoming", 1), expected, "{select}");
        assert_eq!(
            api.get(&format!("/datasets/{target}/lineage/fields?{ALWAYS}")).json(),
            json!(["key", "n"]),
            "{select}"
        );
    }
    assert_eq!(ends(&api, "/streams/s/views/v", "x", "incoming", 1), ["s.body"]);
    assert_eq!(ends(&api, "/streams/s/views/v", "x", "outgoing", 1), ["t8.n"]);
    api.sql_fails("INSERT INTO b SELECT 'k', 1 / (value - value) FROM range(1)", "zero");
    assert_eq!(ends(&api, "/datasets/b", "key", "incoming", 1), [""; 0]);
    assert!(
        crate::lineage::relations(&api, "/datasets/b", ALWAYS, &[])
            .iter()
            .all(|relation| !relation.contains("insert.b"))
    );
}

#[test]
fn a_sink_reads_of_each_topic_the_fields_that_it_has() {
    let site = crate::site::Site::start();
    let (api, orders, users) = (site.under(NAMESPACE), site.topic("orders", 1), site.topic("users", 1));
    site.produce(&orders, [json!({"id": 1, "price": 2})]);
    site.produce(&users, [json!({"name": "ann"})]);
    site.reaches(&site.connect(site.folder_sink(&orders, json!({"topics": [orders, users]}))), 2);
    assert_eq!(api.get(&format!("/topics/orders/lineage/fields?{ALWAYS}")).json(), json!(["id", "price"]));
    assert_eq!(api.get(&format!("/topics/users/lineage/fields?{ALWAYS}")).json(), json!(["name"]));
}
