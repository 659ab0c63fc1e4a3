use serde_json::json;

use crate::harness::Server;

#[test]
fn the_system_services_report_their_health() {
    let server = Server::start();
    let statuses = json!({
        "appfabric": "OK", "dataset.executor": "OK", "explore.service": if cfg!(feature = "sql") { "OK" } else { "NA" }, "log.saver": "OK",
        "metrics": "OK", "metrics.processor": "OK", "streams": "OK", "transaction": "OK",
    });
    assert_eq!(server.get("/system/services/status").json(), statuses);
    let names: Vec<_> = statuses.as_object().unwrap().keys().collect();
    assert_eq!(server.pluck("/system/services", "name"), json!(names));
    assert_eq!(
        server.get("/system/services").json()[4],
        json!({
            "name": "metrics", "description": "Answers queries for metrics", "status": "OK", "logs": "NA",
            "min": "1", "max": "64", "requested": "1", "provisioned": "1",
        })
    );
    for name in names.iter().filter(|name| statuses[name] == "OK") {
        assert_eq!(server.get(&format!("/system/services/{name}/status")).ok().text(), "OK");
    }
    #[cfg(not(feature = "sql"))]
    server.get("/system/services/explore.service/status").fails(404, "is not running");
    for (method, route) in [("GET", "status"), ("GET", "instances"), ("PUT", "instances")] {
        server
            .request(method, &format!("/system/services/none/{route}"), &[], r#"{"instances": 1}"#)
            .fails(404, "no system service");
    }
    for check in ["/healthz", "/readyz"] {
        assert_eq!(server.under("").get(check).ok().text(), "OK\n");
    }
}

#[test]
fn instances_are_set_within_their_range_and_saved() {
    let mut server = Server::start();
    let instances = |name: &str| format!("/system/services/{name}/instances");
    assert_eq!(server.get(&instances("metrics")).json(), json!({"provisioned": 1, "requested": 1}));
    server.put(&instances("metrics"), r#"{ "instances" : 2 }"#).ok();
    server.put(&instances("dataset.executor"), r#"{"instances": 1}"#).ok();
    server.put(&instances("streams"), r#"{"instances": 1}"#).ok();
    server.put(&instances("streams"), r#"{"instances": 2}"#).fails(400, "from 1 to 1, not 2");
    #[cfg(not(feature = "sql"))]
    server.put(&instances("explore.service"), r#"{"instances": 1}"#).fails(403, "does not have");
    for count in ["0", "65", "-1", "\"two\""] {
        server.put(&instances("metrics"), format!(r#"{{"instances": {count}}}"#)).fails(400, "from 1 to 64");
    }
    server.crash();
    assert_eq!(server.get(&instances("metrics")).json(), json!({"provisioned": 2, "requested": 2}));
    assert_eq!(server.get(&instances("dataset.executor")).json()["provisioned"], 1);
}

#[test]
fn the_instances_of_appfabric_are_how_many_deploys_run_at_once() {
    let server = Server::start();
    server.put("/system/services/appfabric/instances", r#"{"instances": 1}"#).ok();
    // Each module notes when it was being evaluated.
    let deploy = |client: crate::harness::Client, name: &str| {
        let source = format!(
            "const start = Date.now(); while (Date.now() < start + 200); export default {{ name: '{name}', description: `[${{start}}, ${{Date.now()}}]` }};"
        );
        client.deploy("app.js", source).ok();
    };
    std::thread::scope(|scope| {
        for name in ["A", "B", "C"] {
            let client = server.client();
            scope.spawn(move || deploy(client, name));
        }
    });
    let descriptions = server.pluck("/apps", "description");
    let mut times: Vec<[u64; 2]> = descriptions
        .as_array()
        .unwrap()
        .iter()
        .map(|times| serde_json::from_str(times.as_str().unwrap()).unwrap())
        .collect();
    times.sort_unstable();
    assert!(times.concat().is_sorted(), "{times:?}");
}
