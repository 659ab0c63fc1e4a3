use serde_json::json;

use crate::harness::{eventually, now_seconds, wait_for};
use crate::registry::{assert_fault, heartbeat, members, register, set, start, token};

#[test]
fn every_change_is_in_the_feed_once() {
    let (_server, registry) = start(&[]);
    register(&registry, "abc", 120);
    registry.put("/services/abc", r#"{"tags": ["a"]}"#).is(204);
    registry.delete("/services/abc").is(204);
    ["1", "1", "2"].into_iter().for_each(|value| set(&registry, "key", value));
    registry.delete("/configuration/key").is(204);
    assert_eq!(
        members(&registry, "/events", "type"),
        json!([
            "service.join",
            "service.remove",
            "configuration_value.update",
            "configuration_value.update",
            "configuration_value.remove"
        ])
    );
    assert_eq!(
        members(&registry, "/events", "payload"),
        json!([
            {"id": "abc", "heartbeat_timeout": 120, "tags": [], "metadata": {}},
            {"id": "abc", "heartbeat_timeout": 120, "tags": ["a"], "metadata": {}},
            {"old_value": null, "new_value": "1", "configuration_value_id": "key"},
            {"old_value": "1", "new_value": "2", "configuration_value_id": "key"},
            {"old_value": "2", "configuration_value_id": "key"},
        ])
    );
    assert_eq!(members(&registry, "/events?type=service.remove", "type"), json!(["service.remove"]));
    let future = "ffffffff-ffff-1fff-bfff-ffffffffffff";
    for query in [
        "type=nothing",
        "marker=x",
        "wait=61",
        "marker=9b1deb4d-3b7d-4bad-9bdd-2b0d7b3dcb6d",
        &format!("marker={future}"),
    ] {
        assert_fault(registry.get(&format!("/events?{query}")), 400, "badRequest");
    }
}

#[test]
fn markers_page_through_events_that_share_a_millisecond() {
    let (_server, registry) = start(&[]);
    std::thread::scope(|scope| {
        let registry = &registry;
        (0..8).for_each(|writer| {
            drop(scope.spawn(move || (0..10).for_each(|n| set(registry, &format!("key{writer}"), &n.to_string()))))
        });
    });
    let (mut ids, mut query) = (Vec::new(), Some(String::new()));
    while let Some(marker) = query {
        let page = registry.get(&format!("/events?limit=3{marker}")).json();
        ids.extend(page["values"].as_array().unwrap().iter().map(|event| event["id"].clone()));
        query = page["metadata"]["next_marker"].as_str().map(|marker| format!("&marker={marker}"));
    }
    assert_eq!((ids.len(), json!(ids)), (80, members(&registry, "/events", "id")));
}

#[test]
fn a_long_poll_returns_with_the_next_event() {
    let (_server, registry) = start(&[]);
    let poll = |query: String, value: &str| {
        std::thread::scope(|scope| {
            let used = || registry.get("/limits").json()["rate"]["/.*"]["used"].as_u64().unwrap();
            let mut last = used();
            let poll = scope.spawn(|| registry.get(&format!("/events?wait=60{query}")).json()["values"].take());
            wait_for("the poll to arrive", || {
                let now = used();
                (now > std::mem::replace(&mut last, now) + 1).then_some(())
            });
            set(&registry, "key", value);
            poll.join().unwrap()
        })
    };
    let poll_removal =
        |marker: &str| members(&registry, &format!("/events?wait=60&type=configuration_value.remove{marker}"), "type");
    let first = poll(String::new(), "1")[0].take();
    let marker = format!("&marker={}", first["id"].as_str().unwrap());
    assert_eq!(members(&registry, &format!("/events?wait=1{marker}"), "id"), json!([first["id"]]));
    let events = poll(marker.clone(), "2");
    assert_eq!((&events[0], &events[1]["payload"]["new_value"]), (&first, &json!("2")));
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| poll_removal(&marker));
        (3..20).for_each(|value| set(&registry, "key", &value.to_string()));
        registry.delete("/configuration/key").is(204);
        assert_eq!(poll.join().unwrap(), json!(["configuration_value.remove"]));
    });
}

#[test]
fn a_silent_service_times_out_once_and_frees_its_id() {
    let (mut server, registry) = start(&[]);
    let spent = register(&registry, "silent", 3);
    register(&registry, "deleted", 3);
    registry.delete("/services/deleted").is(204);
    register(&registry, "deleted", 120);
    eventually(|| members(&registry, "/services", "id"), json!(["deleted"]));
    assert_fault(heartbeat(&registry, "silent", &spent), 404, "notFoundError");
    register(&registry, "silent", 120);
    server.crash();
    let events = registry.get("/events").json()["values"].take();
    assert_eq!(members(&registry, "/events?type=service.timeout", "payload"), json!([events[0]["payload"]]));
    assert!(events[4]["timestamp"].as_u64().unwrap() >= events[0]["timestamp"].as_u64().unwrap() + 3000);
}

#[test]
fn a_restart_grants_a_whole_time_out_and_keeps_the_token() {
    let (mut server, registry) = start(&[]);
    let last = token(heartbeat(&registry, "kept", &register(&registry, "kept", 120)));
    let answer_lost = register(&registry, "unlucky", 120);
    heartbeat(&registry, "unlucky", &answer_lost).ok();
    register(&registry, "brief", 3);
    server.kill();
    let killed = now_seconds();
    wait_for("its deadline to pass", || (now_seconds() > killed + 3).then_some(()));
    let revived_ms = now_seconds() * 1000;
    server.revive();
    heartbeat(&registry, "kept", &last).ok();
    heartbeat(&registry, "unlucky", &answer_lost).ok();
    heartbeat(&registry, "unlucky", &answer_lost).is(404);
    let timed_out_ms =
        wait_for("the time-out", || members(&registry, "/events?type=service.timeout", "timestamp")[0].as_u64());
    assert!(timed_out_ms >= revived_ms + 3000);
}

#[test]
fn a_flow_consumes_the_feed_and_nothing_else_writes_it() {
    let (server, registry) = start(&[]);
    server.launch(
        r#"export default { name: "A", datasets: { seen: "table" },
        flows: { F: { flowlets: { f: { from: "stream:registry-events", process: (event, ctx) => ctx.dataset("seen").put(event.key, { type: event.json().type }) } } } },
        procedures: { P: { methods: { forge: (_, ctx) => ctx.send("registry-events", "{}") } } } };"#,
    );
    register(&registry, "abc", 120);
    set(&registry, "key", "1");
    eventually(
        || server.rows("seen", ""),
        json!({"abc": {"type": "service.join"}, "key": {"type": "configuration_value.update"}}),
    );
    server.post("/streams/registry-events", "{}").fails(409, "only the registry");
    server.post("/streams/registry-events/batch", "{}").fails(409, "only the registry");
    server.delete("/streams/registry-events").fails(409, "only the registry");
    server.post("/streams/registry-events/truncate", "").fails(409, "only the registry");
    server.put("/streams/registry-events/config", r#"{"ttl": 0}"#).fails(409, "only the registry");
    server.call("forge", json!({})).fails(500, "only the registry");
}

#[test]
fn no_service_times_out_while_the_server_drains() {
    let (mut server, registry) = start(&[]);
    // This request never ends, so the drain outlasts the service's time-out.
    let mut slow = std::net::TcpStream::connect(server.url().replace("http://", "")).unwrap();
    std::io::Write::write_all(
        &mut slow,
        b"PUT /configuration/key HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{",
    )
    .unwrap();
    register(&registry, "abc", 8);
    assert!(server.terminate().success());
    server.revive();
    assert_eq!(members(&registry, "/events", "type"), json!(["service.join"]));
}

#[test]
fn the_feed_has_system_metadata_from_its_first_event() {
    let (server, registry) = start(&[]);
    set(&registry, "key", "1");
    let [properties, tags] = server.under(crate::metadata::NAMESPACE).annotations("/streams/registry-events", "system");
    assert!(properties["creation-time"].is_string(), "{properties}");
    assert_eq!(tags, json!(["explore"]));
}

#[test]
fn the_feed_is_paged_back_from_its_newest_event_and_searched_as_a_whole() {
    let (_server, registry) = start(&[]);
    assert_eq!(members(&registry, "/events?reverse=true", "id"), json!([]));
    register(&registry, "Early-Bird", 120);
    (0..300).for_each(|n| set(&registry, &format!("key{n}"), "1"));
    let (mut ids, mut query) = (Vec::new(), Some(String::new()));
    while let Some(marker) = query {
        let page = registry.get(&format!("/events?reverse=true&limit=130{marker}")).json();
        ids.extend(page["values"].as_array().unwrap().iter().map(|event| event["id"].clone()));
        query = page["metadata"]["next_marker"].as_str().map(|marker| format!("&marker={marker}"));
    }
    ids.reverse();
    assert_eq!((ids.len(), json!(ids)), (301, members(&registry, "/events?limit=1000", "id")));

    for filter in ["search=early-b", "search=JOIN+early", "type=service.join"] {
        assert_eq!(members(&registry, &format!("/events?reverse=true&limit=5&{filter}"), "id"), json!([ids[0]]));
    }
    assert_eq!(members(&registry, "/events?reverse=true&limit=2&search=key29", "id"), json!([ids[300], ids[299]]));
    for query in ["reverse=maybe", "reverse=true&wait=1", "reverse=true&marker=9b1deb4d-3b7d-4bad-9bdd-2b0d7b3dcb6d"] {
        assert_fault(registry.get(&format!("/events?{query}")), 400, "badRequest");
    }
}
