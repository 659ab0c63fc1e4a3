use serde_json::json;

use crate::harness::{Server, eventually};

const HELLO: &str = include_str!("../../examples/hello-world.js");

#[test]
fn namespaces_are_created_listed_and_deleted() {
    let server = Server::start();
    let namespaces = server.under("/v3/namespaces");
    assert_eq!(namespaces.pluck("", "name"), json!(["default"]));
    namespaces.put("/team", r#"{"description": "Ours"}"#).ok();
    namespaces.put("/team", "").ok();
    namespaces.put("/default", "").ok();
    assert_eq!(namespaces.get("/team").json(), json!({"name": "team", "description": "Ours"}));
    assert_eq!(namespaces.pluck("", "name"), json!(["default", "team"]));
    namespaces.put("/a.b", "").fails(400, "not a valid namespace name");
    namespaces.put("/system", "").fails(400, "reserved");
    namespaces.put("/other", "{").fails(400, "JSON object");
    namespaces.delete("/default").fails(409, "can't be deleted");
    namespaces.delete("/team").ok();
    for (method, path) in [("GET", ""), ("DELETE", ""), ("GET", "/apps"), ("PUT", "/streams/s"), ("PUT", "/tables/t")] {
        namespaces.request(method, &format!("/team{path}"), &[], "").fails(404, "namespace team does not exist");
    }
}

#[test]
fn the_same_names_in_two_namespaces_share_nothing() {
    let mut server = Server::running(HELLO);
    let (namespaces, team) = (server.under("/v3/namespaces"), server.under("/v3/namespaces/team"));
    namespaces.put("/team", "").ok();
    for listing in ["/apps", "/streams", "/data/datasets", "/flows"] {
        assert_eq!(team.get(listing).json(), json!([]));
    }
    team.launch(HELLO);
    team.post("/streams/who", "team").ok();
    server.under("/v3/namespaces/default").post("/streams/who/batch", "first\nsecond").ok();
    let greet = "/apps/HelloWorld/procedures/Greeting/methods/greet";
    eventually(|| (team.get(greet).json(), server.get(greet).json()), (json!("Hello team!"), json!("Hello second!")));
    assert_eq!((team.metric("reactor/collect.events"), server.metric("reactor/collect.events")), (1, 2));
    server.crash();
    assert_eq!(team.get(greet).json(), "Hello team!");

    namespaces.delete("/team").fails(409, "first stop");
    team.post("/apps/HelloWorld/flows/WhoFlow/stop", "").ok();
    team.post("/apps/HelloWorld/procedures/Greeting/stop", "").ok();
    namespaces.delete("/team").ok();
    namespaces.put("/team", "").ok();
    team.launch(HELLO);
    assert_eq!(
        (team.get(greet).json(), team.bodies("who"), team.metric("reactor/collect.events")),
        (json!("Hello World!"), json!([]), 0)
    );
    assert_eq!(server.get(greet).json(), "Hello second!");
}
