//! Search over metadata.

use serde_json::{Value, json};

use crate::harness::{Client, Server};
use crate::kiji;
use crate::metadata::{NAMESPACE, PURCHASES};
use crate::users::{key_for, log_in, secure_server};

/// The name of each result.
fn names(answer: &Value) -> Vec<String> {
    let name = |result: &Value| {
        let custom = &result["metadataEntity"];
        let name = result["metadata"]["SYSTEM"]["properties"].get("entity-name");
        name.unwrap_or_else(|| &custom["details"][custom["type"].as_str().unwrap()]).as_str().unwrap().to_owned()
    };
    answer["results"].as_array().unwrap().iter().map(name).collect()
}

#[track_caller]
fn search(api: &Client, query: &str) -> Value {
    api.get(&format!("/metadata/search?query={}", query.replace(' ', "+"))).json()
}

#[track_caller]
pub fn assert_finds(api: &Client, query: &str, expected: &[&str]) {
    let mut found = names(&search(api, query));
    found.sort();
    assert_eq!(found, expected, "{query}");
}

fn tables(api: &Client, names: &[&str]) {
    names.iter().for_each(|name| drop(api.put(&format!("/tables/{name}"), "").ok()));
}

#[test]
fn properties_and_tags_are_found_by_every_kind_of_term() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    tables(&api, &["a", "b", "c"]);
    api.annotate("/datasets/a", json!({"stage": "Production", "author": "joe smith"}));
    api.annotate("/datasets/b", json!({"stage": "pre-production", "empty": ""}));
    api.annotate("/datasets/c", json!(["production", "prod"]));
    for (query, expected) in [
        ("stage:PRODUCTION", &["a", "b"][..]),
        ("stage:pre-production", &["b"]),
        ("stage:pre-*", &["b"]),
        ("stage:prod", &[]),
        ("stage", &[]),
        ("stage:*", &["a", "b"]),
        ("empty:*", &["b"]),
        ("tags:production", &["c"]),
        ("tags:prod*", &["c"]),
        ("prod*", &["a", "b", "c"]),
        ("smith", &["a"]),
        ("author:joe tags:prod nothing", &["a", "c"]),
        ("dataset:b", &["b"]),
    ] {
        assert_finds(&api, query, expected);
    }
    assert_eq!(names(&search(&api, "prod*"))[0], "c");
    assert_eq!(names(&search(&api, "production pre empty:* smith")), ["b", "a", "c"]);

    let mut answer = search(&api, "joe");
    answer["results"][0]["metadata"]["SYSTEM"].take();
    let metadata =
        json!({"SYSTEM": null, "USER": {"properties": {"author": "joe smith", "stage": "Production"}, "tags": []}});
    let results =
        json!([{"entityId": {"entity": "DATASET", "namespace": "default", "dataset": "a"}, "metadata": metadata}]);
    assert_eq!(
        answer,
        json!({"cursors": [], "limit": i32::MAX, "numCursors": 0, "offset": 0, "showHidden": false, "sort": "null WEIGHTED", "total": 1, "entityScope": ["USER", "SYSTEM"], "results": results})
    );
    api.annotate("/datasets/a", json!({"stage": "retired"}));
    api.delete("/datasets/c/metadata/tags/production").ok();
    assert_finds(&api, "production", &["b"]);
}

#[test]
fn programs_and_schemas_are_found_by_what_the_system_says() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    server.deploy("shop.js", PURCHASES).ok();
    let grade = json!({"type": "enum", "name": "Grade", "symbols": ["A"]});
    let fields = [
        ("employeeName", json!("string")),
        ("departments", json!({"type": "array", "items": "long"})),
        ("rate", json!(["null", "float"])),
        ("id", json!(["int", "bytes"])),
        ("grade", grade),
        ("last", json!("Grade")),
        ("boss", json!(["null", "employee"])),
    ];
    let schema = json!({"type": "record", "name": "employee", "fields": fields.map(|(name, kind)| json!({"name": name, "type": kind}))});
    api.put(
        "/data/datasets/staff",
        json!({"typeName": "objectStore", "properties": {"schema": schema.to_string()}}).to_string(),
    )
    .ok();
    api.put("/streams/purchaseStream/views/log", r#"{"format": "clf"}"#).ok();
    server.under("/v1").put(kiji::USERS, kiji::layout().to_string()).ok();
    for query in [
        "employee:record",
        "employeeName:string",
        "departments",
        "departments:array",
        "rate:float",
        "id:union",
        "last:enum",
        "boss:record",
    ] {
        assert_finds(&api, query, &["staff"]);
    }
    for (query, expected) in [
        ("departments:long", &[][..]),
        ("quantity:int", &["history", "purchases"]),
        ("body:string", &["purchaseStream"]),
        ("status:int", &["log"]),
        ("cityName:string", &["users"]),
        ("realtime", &["CatalogLookupService", "PurchaseFlow", "PurchaseProcedure"]),
        ("batch&target=program", &["PurchaseHistoryBuilder", "PurchaseHistoryWorkflow"]),
        ("flow:PurchaseFlow", &["PurchaseHistory"]),
        ("mapreduce:purchase* workflow:none", &["PurchaseHistory"]),
        ("*&target=ARTIFACT&target=view&target=app", &["PurchaseHistory", "log", "shop"]),
        ("shop&target=all&target=view", &["PurchaseHistory", "shop"]),
        ("*&entityScope=SYSTEM", &[]),
    ] {
        assert_finds(&api, query, expected);
    }
}

#[test]
fn hidden_and_custom_entities_show_on_request() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    tables(&api, &["_scratch", "t"]);
    ["/datasets/_scratch", "/datasets/t", "/datasets/t/field/price"]
        .iter()
        .for_each(|entity| api.annotate(entity, json!(["x"])));
    assert_finds(&api, "x", &["t"]);
    assert_finds(&api, "x&showHidden=true", &["_scratch", "t"]);
    assert_finds(&api, "x&showCustom=true", &["price", "t"]);
    assert_finds(&api, "field:price&showCustom=true", &["price"]);
}

#[test]
fn cursors_page_through_sorted_results_even_where_keys_are_equal() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    // One deploy creates them in the same millisecond.
    api.deploy("app.js", r#"export default { name: "A", streams: ["d", "B", "e", "a", "c", "f", "g"] };"#).ok();
    let page = |query: &str| search(&api, &format!("*&target=stream&{query}"));
    let first = page("sort=entity-name+asc&limit=2&offset=1&numCursors=1");
    assert_eq!(
        (names(&first), &first["cursors"], &first["total"]),
        (vec!["B".into(), "c".into()], &json!(["d"]), &json!(5))
    );
    assert_eq!(first["sort"], "entity-name ASC");
    assert_eq!(names(&page("sort=entity-name+desc&limit=2&cursor=d")), ["d", "c"]);
    for sort in ["creation-time+asc", "creation-time+desc", "entity-name+desc"] {
        let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(from) = cursor {
            let answer = page(&format!("sort={sort}&limit=2&numCursors=1&cursor={from}"));
            paged.extend(names(&answer));
            cursor = answer["cursors"][0].as_str().map(str::to_owned);
        }
        assert_eq!((paged.len(), paged), (7, names(&page(&format!("sort={sort}")))));
    }
    let unsorted = page("offset=5&limit=5");
    assert_eq!((names(&unsorted).len(), &unsorted["total"]), (2, &json!(7)));
    for (query, cause) in [
        ("", "query"),
        ("query=a&sort=entity-name+asc", "sort needs the query *"),
        ("query=*&sort=size+asc", "sort must be"),
        ("query=*&cursor=a", "cursor"),
        ("query=*&numCursors=1", "numCursors"),
        ("query=*&offset=-1", "offset"),
        ("query=*&limit=x", "limit"),
        ("query=*&target=table", "target"),
        ("query=*&entityScope=all", "entityScope"),
    ] {
        api.get(&format!("/metadata/search?{query}")).fails(400, cause);
    }
}

#[test]
fn a_search_of_all_namespaces_shows_those_that_the_caller_may_read() {
    let server = secure_server(&[]);
    let root = log_in(&server, "root");
    root.put("/v3/namespaces/other", "").ok();
    tables(&root.under(NAMESPACE), &["ours"]);
    tables(&root.under("/v3/namespaces/other"), &["theirs"]);
    let reader = root.bearing(&key_for(&root, "r", json!({"role": "reader", "namespace": "other"})));
    assert_finds(&root.under("/v3"), "*", &["ours", "theirs"]);
    assert_finds(&root.under(NAMESPACE), "*", &["ours"]);
    assert_finds(&reader.under("/v3"), "*", &["theirs"]);
}

#[test]
fn a_field_named_type_is_found() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    for (name, schema) in [("alone", json!({"type": "long"})), ("pair", json!({"type": "long", "logicalType": "int"}))]
    {
        let dataset = json!({"typeName": "objectStore", "properties": {"schema": schema.to_string()}});
        api.put(&format!("/data/datasets/{name}"), dataset.to_string()).ok();
    }
    let mut layout = kiji::layout();
    layout["locality_groups"][0]["families"][0]["columns"] = json!([kiji::column("type", json!("long"))]);
    server.under("/v1").put(kiji::USERS, layout.to_string()).ok();
    assert_finds(&api, "type:long", &["alone", "pair", "users"]);
}

#[test]
fn a_whole_tag_or_value_finds_only_the_entities_that_have_exactly_it() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    let entities = [
        ("a", "prod", "data team"),
        ("b", "production", "web team"),
        ("c", "pre-prod", "big data team"),
        ("d", "PROD", "data\tteam"),
        ("e", "test", ""),
    ];
    for (name, tag, owner) in entities {
        tables(&api, &[name]);
        api.post(&format!("/datasets/{name}/metadata/tags"), json!([tag]).to_string()).ok();
        api.post(&format!("/datasets/{name}/metadata/properties"), json!({"owner": owner}).to_string()).ok();
    }
    assert_finds(&api, "prod", &["a", "c", "d"]);
    assert_finds(&api, "*&tag=prod", &["a"]);
    assert_finds(&api, "*&tag=prod&sort=entity-name asc", &["a"]);
    assert_finds(&api, "web&tag=prod", &[]);
    assert_finds(&api, "*&property=owner&value=data team", &["a"]);
    assert_finds(&api, "*&property=owner&value=data%09team", &["d"]);
    assert_finds(&api, "*&property=owner&value=", &["e"]);
    assert_finds(&api, "*&property=owner&value=team", &[]);
    assert_finds(&api, "*&property=owner&value=web team&tag=prod", &[]);
    assert_finds(&api, "*&property=entity-name&value=b", &["b"]);
    assert_eq!(search(&api, "*&tag=prod&limit=0")["total"], 1);
    api.get("/metadata/search?query=*&property=owner").fails(400, "both property and value");
}
