use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually};

pub fn start(flags: &[&str]) -> (Server, Client) {
    let server = Server::with(flags);
    let registry = server.under("");
    (server, registry)
}

#[track_caller]
pub fn register(registry: &Client, id: &str, timeout: u64) -> String {
    token(registry.post("/services", json!({"id": id, "heartbeat_timeout": timeout}).to_string()).is(201))
}

pub fn heartbeat(registry: &Client, id: &str, token: &str) -> Response {
    registry.post(&format!("/services/{id}/heartbeat"), json!({"token": token}).to_string())
}

#[track_caller]
pub fn token(response: Response) -> String {
    response.value()["token"].as_str().unwrap_or_else(|| panic!("{}", response.text())).to_owned()
}

#[track_caller]
pub fn set(registry: &Client, id: &str, value: &str) {
    registry.put(&format!("/configuration/{id}"), json!({"value": value}).to_string()).is(204);
}

/// One member of each value in a page.
#[track_caller]
pub fn members(registry: &Client, path: &str, member: &str) -> Value {
    registry.get(path).json()["values"].as_array().unwrap().iter().map(|value| value[member].clone()).collect()
}

#[track_caller]
pub fn assert_fault(response: Response, status: u16, kind: &str) -> Value {
    let fault = response.is(status).value();
    assert_eq!((&fault["type"], &fault["code"]), (&json!(kind), &json!(status)), "{fault}");
    assert!(["message", "details", "txnId"].iter().all(|member| fault[member].is_string()), "{fault}");
    fault
}

#[test]
fn a_service_is_created_read_changed_and_deleted() {
    let (server, registry) = start(&[]);
    let mut service = json!({"id": "dfw1-db1", "tags": ["database", "mysql"], "metadata": {"region": "dfw", "port": "3306"}, "heartbeat_timeout": 120});
    let created = registry.post("/services", service.to_string()).is(201);
    assert_eq!(created.header("location").unwrap(), format!("{}/services/dfw1-db1", server.url()));
    assert_fault(registry.post("/services", service.to_string()), 400, "serviceWithThisIdExists");
    service["last_seen"] = Value::Null;
    assert_eq!(registry.get("/services/dfw1-db1").json(), service);
    assert_eq!(
        registry.get("/v1.0/default/services").json(),
        json!({"values": [service], "metadata": {"count": 1, "limit": 100, "marker": null, "next_marker": null, "next_href": null}})
    );

    assert!(registry.put("/services/dfw1-db1", r#"{"tags": ["www"]}"#).is(204).header("location").is_some());
    service["tags"] = json!(["www"]);
    assert_eq!(registry.get("/services/dfw1-db1").json(), service);
    assert_fault(registry.put("/services/dfw1-db1", r#"{"id": "other"}"#), 400, "badRequest");

    registry.delete("/services/dfw1-db1").is(204);
    for method in ["GET", "PUT", "DELETE"] {
        assert_fault(registry.request(method, "/services/dfw1-db1", &[], "{}"), 404, "notFoundError");
    }
    assert_fault(heartbeat(&registry, "dfw1-db1", &token(created)), 404, "notFoundError");
    assert_fault(registry.get("/services/a"), 400, "badRequest");
    assert_fault(registry.get("/services/abc/nothing"), 404, "notFoundError");
    assert_fault(registry.delete("/services"), 405, "methodNotAllowedError");
}

#[test]
fn every_rule_of_a_service_holds_at_its_edge() {
    let (_server, registry) = start(&[]);
    let text = |chars: usize| "é".repeat(chars);
    let metadata = |count: usize| (0..count).map(|n| (format!("k{n}"), json!("v"))).collect::<Value>();
    for (key, good, bad) in [
        (
            "id",
            vec![json!("A_-"), json!("a.".repeat(32) + "a")],
            vec![json!("ab"), json!("a".repeat(66)), json!("a b"), json!(123), Value::Null],
        ),
        (
            "heartbeat_timeout",
            vec![json!(3), json!(120)],
            vec![json!(2), json!(121), json!(3.5), json!("5"), Value::Null],
        ),
        (
            "tags",
            vec![json!(vec![text(55); 10]), json!([])],
            vec![json!([""]), json!([text(56)]), json!(vec!["a"; 11]), json!("a"), json!([1])],
        ),
        (
            "metadata",
            vec![metadata(20), json!({text(255): text(255)})],
            vec![
                metadata(21),
                json!({"": "v"}),
                json!({"k": ""}),
                json!({text(256): "v"}),
                json!({"k": text(256)}),
                json!({"k": 1}),
                json!([]),
            ],
        ),
    ] {
        let with = |value| {
            let mut service = json!({"id": "abc", "heartbeat_timeout": 120});
            service[key] = value;
            service
        };
        for service in bad.into_iter().map(with) {
            let fault = assert_fault(registry.post("/services", service.to_string()), 400, "badRequest");
            assert_eq!(fault["message"], format!("Validation error for key '{key}'"));
        }
        assert_eq!(members(&registry, "/services", "id"), json!([]));
        for service in good.into_iter().map(with) {
            registry.post("/services", service.to_string()).is(201);
            registry.delete(&format!("/services/{}", service["id"].as_str().unwrap()));
        }
    }
    assert_fault(registry.post("/services", "{"), 400, "badRequest");
    assert_fault(registry.post("/services", json!({"id": "a".repeat(5000)}).to_string()), 413, "requestTooLargeError");
}

#[test]
fn a_token_works_once() {
    let (_server, registry) = start(&[]);
    let first = register(&registry, "abc", 120);
    let second = token(heartbeat(&registry, "abc", &first).ok());
    assert!(registry.get("/services/abc").json()["last_seen"].as_u64().unwrap() > 1_700_000_000_000);
    assert_fault(heartbeat(&registry, "abc", &first), 404, "notFoundError");
    assert_fault(heartbeat(&registry, "abc", &register(&registry, "other", 120)), 404, "notFoundError");
    assert_fault(heartbeat(&registry, "abc", "9b1deb4d-3b7d-4bad-9bdd-2b0d7b3dcb6d"), 400, "badRequest");
    let wins = std::thread::scope(|scope| {
        let beats = [(); 8].map(|()| scope.spawn(|| heartbeat(&registry, "abc", &second).status));
        beats.into_iter().map(|beat| beat.join().unwrap()).filter(|status| *status == 200).count()
    });
    assert_eq!(wins, 1);
}

#[test]
fn services_page_and_filter_by_tag() {
    let (server, registry) = start(&[]);
    for number in [4, 2, 0, 3, 1] {
        let tags = if number % 2 == 0 { json!(["a b", "even"]) } else { json!([]) };
        registry
            .post(
                "/services",
                json!({"id": format!("srv{number}"), "heartbeat_timeout": 120, "tags": tags}).to_string(),
            )
            .is(201);
    }
    assert_eq!(members(&registry, "/services?marker=srv3", "id"), json!(["srv3", "srv4"]));
    assert_eq!(members(&registry, "/services?tag=a%20b&limit=2", "id"), json!(["srv0", "srv2"]));
    let paging = registry.get("/services?tag=a%20b&limit=2").json()["metadata"].take();
    assert_eq!(paging["next_marker"], "srv4");
    assert_eq!(
        members(&registry, paging["next_href"].as_str().unwrap().strip_prefix(&server.url()).unwrap(), "id"),
        json!(["srv4"])
    );
    for limit in ["0", "1001", "x"] {
        assert_fault(registry.get(&format!("/services?limit={limit}")), 400, "invalidLimit");
    }
}

#[test]
fn configuration_values_live_in_namespaces() {
    let (_server, registry) = start(&[]);
    for id in [
        "configId1",
        "/production/cassandra/port",
        "production/cassandra/rpc/type",
        "/production/cassandra2/port",
        "%2Fproduction%2Fzoo",
    ] {
        set(&registry, id, "v");
    }
    assert_eq!(registry.get("/configuration/configId1").json(), json!({"id": "configId1", "value": "v"}));
    assert_eq!(registry.get("/configuration//production/zoo").json()["id"], "/production/zoo");
    assert_eq!(
        members(&registry, "/configuration/production/cassandra/", "id"),
        json!(["/production/cassandra/port", "/production/cassandra/rpc/type"])
    );
    assert_eq!(
        members(&registry, "/configuration?marker=/production/zoo", "id"),
        json!(["/production/zoo", "configId1"])
    );
    assert_eq!(
        registry.get("/configuration/production/?limit=1").json()["metadata"]["next_marker"],
        "/production/cassandra/rpc/type"
    );

    set(&registry, "long", &"é".repeat(1024));
    for body in [json!({"value": ""}), json!({"value": "é".repeat(1025)}), json!({"value": 1}), json!({})] {
        assert_fault(registry.put("/configuration/abc", body.to_string()), 400, "badRequest");
    }
    for id in ["ab", "a%20b", "/ab/key", "production/"] {
        assert_fault(registry.put(&format!("/configuration/{id}"), r#"{"value": "v"}"#), 400, "badRequest");
    }
    registry.delete("/configuration/configId1").is(204);
    for response in [
        registry.get("/configuration/configId1"),
        registry.delete("/configuration/configId1"),
        registry.delete("/configuration/production/"),
    ] {
        assert_fault(response, 404, "notFoundError");
    }
}

#[test]
fn limits_are_reported_and_kept_for_each_tenant() {
    let (_server, registry) =
        start(&["--registry-services-max=1", "--registry-values-max=1", "--registry-requests-max=8"]);
    let first = register(&registry, "abc", 120);
    assert_fault(registry.post("/services", r#"{"id": "def", "heartbeat_timeout": 9}"#), 400, "limitReached");
    set(&registry, "one", "1");
    set(&registry, "one", "2");
    assert_fault(registry.put("/configuration/two", r#"{"value": "v"}"#), 400, "limitReached");
    registry.delete("/configuration/one").is(204);
    set(&registry, "two", "2");
    let limits = registry.get("/limits");
    assert_eq!((limits.header("x-ratelimit-used"), limits.header("x-ratelimit-limit")), (Some("8"), Some("8")));
    assert_eq!(
        limits.json(),
        json!({"resource": {"session": 100, "service": 1, "configuration_value": 1}, "rate": {"/.*": {"limit": 8, "used": 8, "window": "24.0 hours"}}})
    );
    assert_fault(registry.get("/services"), 400, "rateLimitReached");
    assert_eq!(heartbeat(&registry, "abc", &first).ok().header("x-ratelimit-used"), Some("9"));

    let tenant = registry.under("/v1.0/7777");
    assert_eq!(members(&tenant, "/services", "id"), json!([]));
    register(&tenant, "abc", 120);
    assert_eq!(registry.pluck("/v3/namespaces", "name"), json!(["default", "7777"]));
    registry.delete("/v3/namespaces/7777").ok();
    assert_eq!((members(&tenant, "/services", "id"), members(&tenant, "/events", "type")), (json!([]), json!([])));
    register(&tenant, "def", 120);
}

#[test]
fn concurrent_registrations_each_get_their_own_answer() {
    let (_server, registry) = start(&["--registry-services-max=30"]);
    let register_at_once = |ids: Vec<usize>| {
        let (registry, together) = (&registry, &std::sync::Barrier::new(ids.len()));
        let register = move |id: String| {
            together.wait();
            let response = registry.post("/services", json!({"id": id, "heartbeat_timeout": 120}).to_string());
            match response.value()["token"].as_str() {
                Some(token) => heartbeat(registry, &id, token).status.to_string(),
                None => response.value()["type"].as_str().unwrap().to_owned(),
            }
        };
        let mut answers: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = ids.iter().map(|id| scope.spawn(move || register(format!("srv{id}")))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        answers.sort_unstable();
        answers
    };
    assert_eq!(
        register_at_once((0..40).map(|number| number / 2).collect()),
        [["200"; 20], ["serviceWithThisIdExists"; 20]].concat()
    );
    assert_eq!(register_at_once((20..40).collect()), [["200"; 10], ["limitReached"; 10]].concat());
    assert_eq!(members(&registry, "/events", "type"), json!(vec!["service.join"; 30]));
}

#[test]
fn user_code_reads_configuration_and_its_services_are_listed() {
    let (server, registry) = start(&[]);
    server.launch(
        r#"export default { name: "A", procedures: { P: { methods: { read: (args, ctx) => [ctx.config(args.key)] } } },
        services: { Catalog: { runnables: { r: { handle: () => "found" } } } } };"#,
    );
    set(&registry, "/shop/rate", "7");
    assert_eq!(server.call("read", json!({"key": "/shop/rate"})).json(), json!(["7"]));
    assert_eq!(server.call("read", json!({"key": "absent"})).json(), json!([null]));

    let path = registry.get("/services/A.Catalog").json()["metadata"]["path"].take();
    assert!(registry.get(path.as_str().unwrap()).ok().text().contains("found"));
    assert_fault(registry.delete("/services/A.Catalog"), 403, "forbiddenError");
    server.post("/apps/A/services/Catalog/stop", "").ok();
    eventually(|| members(&registry, "/services", "id"), json!([]));
    assert_eq!(
        members(&registry, "/events", "type"),
        json!(["service.join", "configuration_value.update", "service.remove"])
    );
}

#[test]
fn an_original_client_logs_in_with_security_off() {
    let (server, registry) = start(&[]);
    let access = registry
        .post("/v2.0/tokens", r#"{"auth": {"RAX-KSKEY:apiKeyCredentials": {"username": "u", "apiKey": "k"}}}"#)
        .json()["access"]
        .take();
    let endpoints = json!([{"tenantId": "default", "publicURL": format!("{}/v1.0/default", server.url())}]);
    assert_eq!(access["serviceCatalog"], json!([{"name": "cloudServers", "type": "compute", "endpoints": endpoints}]));
    chrono::DateTime::parse_from_rfc3339(access["token"]["expires"].as_str().unwrap()).unwrap();
    registry
        .request("GET", "/v1.0/default/services", &[("X-Auth-Token", access["token"]["id"].as_str().unwrap())], "")
        .ok();
    assert_fault(registry.post("/v2.0/tokens", r#"{"auth": {}}"#), 400, "badRequest");
}

#[test]
fn a_broken_body_is_shown_the_members_of_its_own_route() {
    let (_server, registry) = start(&[]);
    register(&registry, "web-1", 30);
    for (method, path, member) in [
        ("POST", "/services", "{\\\"id"),
        ("PUT", "/services/web-1", "{\\\"heartbeat_timeout"),
        ("POST", "/services/web-1/heartbeat", "{\\\"token"),
        ("PUT", "/configuration/port", "{\\\"value"),
    ] {
        let fault = registry.request(method, path, &[], "{").is(400).text();
        assert!(fault.contains(member), "{fault}");
    }
}
