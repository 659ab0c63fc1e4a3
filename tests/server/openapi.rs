use serde_json::{Value, json};

use crate::harness::Server;

/// Every `$ref` within a value.
fn references(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(references).collect(),
        Value::Object(members) => {
            members.values().flat_map(references).chain(members.get("$ref").and_then(Value::as_str)).collect()
        }
        _ => Vec::new(),
    }
}

#[test]
fn the_description_is_served_with_roles_schemas_and_each_apis_errors() {
    let response = Server::start().under("").get("/openapi.json");
    assert_eq!(response.header("content-type"), Some("application/json"));
    let document = response.json();
    let paths = &document["paths"];
    assert_eq!(document["openapi"], "3.1.0");

    let start = &paths["/v2/apps/{app}/flows/{program}/start"]["post"];
    assert_eq!((&start["operationId"], &start["security"][0]), (&json!("startFlow"), &json!({"bearer": ["writer"]})));
    let start = &paths["/v3/namespaces/{namespace}/apps/{app}/services/{program}/start"]["post"];
    assert_eq!(start["operationId"], "startServiceInNamespace");
    assert_eq!(paths["/healthz"]["get"]["security"], json!([]));
    assert_eq!(paths["/token"]["get"]["security"], json!([{"basic": []}]));
    assert_eq!(document["components"]["schemas"]["Acknowledgement"]["required"], json!(["offsets"]));
    for (path, api) in [("/v2/apps", "Reactor"), ("/v0/ftp", "Ohara"), ("/v1/version", "Kiji"), ("/limits", "Registry")]
    {
        assert_eq!(paths[path]["get"]["responses"]["4XX"]["$ref"], format!("#/components/responses/{api}Error"));
    }
    for reference in references(&document) {
        assert!(document.pointer(&reference[1..]).is_some(), "{reference} leads nowhere");
    }
}

#[test]
fn an_unknown_route_is_refused_in_the_shape_of_its_api_in_any_namespace() {
    let server = Server::start();
    for (base, member) in [
        ("/v0", "stack"),
        ("/v3/namespaces/default/v0", "stack"),
        ("/v1/instances/default", "exception"),
        ("/v1.0/default", "message"),
    ] {
        let error = server.under(base).get("/nothing").is(404).value();
        assert!(error[member].as_str().unwrap().contains("there is no route"), "{base}: {error}");
    }
    server.under("/v3/namespaces/default").get("/nothing").fails(404, "there is no route");
}
