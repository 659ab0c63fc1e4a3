//! Any node of a cluster answers any request, on behalf of the whole cluster.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{BINARY, Server, eventually, lines, now_seconds};
use crate::limits::assert_bound;
use crate::nodes::{hosts, members, new_store, node, nodes, spreads_over};
use crate::peers::provided;
use crate::schema;
use crate::security::Certificates;
use crate::shell::Shell;
use crate::users::{PASSWORD, key_for, log_in};

const FLOW: &str = "/apps/A/flows/F";

const APP: &str = r#"export default { name: "A", streams: ["in"],
  datasets: { counts: { type: "keyValueTable", properties: { valueType: "counter" } } },
  flows: { F: { flowlets: { f: { from: "stream:in", instances: 3, async process(event, ctx) {
    if (event.text() === "bad") throw new Error("a bad event");
    if (event.text() === "call") await ctx.service("S").call("/");
    ctx.dataset("counts").increment("all");
  }, init: (ctx) => ctx.log.info(`instance ${ctx.instance} is up`) } } } },
  services: { S: { runnables: { r: { handle: (request) => request.headers } } } },
  procedures: { P: { methods: {
    count: (_, ctx) => ctx.dataset("counts").incrementAndGet("calls"),
    large: () => "x".repeat(3_000_000),
    fail() { throw new Error("no such luck"); },
  } } } };"#;

fn count(node: &Server) -> Value {
    node.rows("counts", "&counter=true")["all"].clone()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_on_one_node_shows_at_once_on_the_others() {
    let nodes: [Server; 3] = nodes(&new_store(), &[]);
    nodes[0].launch(APP);
    nodes[1].put("/streams/s", "").ok();
    for (turn, node) in nodes.iter().cycle().take(30).enumerate() {
        assert_eq!(node.call("count", json!({})).json(), turn + 1);
        assert_eq!(node.bodies("s").as_array().unwrap().len(), turn);
        node.post("/streams/s", "x").ok();
    }
    for (node, next) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
        assert_eq!(node.call("large", json!({})).ok().body.len(), 3_000_002);
        node.call("fail", json!({})).fails(500, "no such luck");
        node.deploy("app.js", APP).fails(409, "running");
        node.post(&format!("{FLOW}/stop"), "").ok();
        assert_eq!(next.status(FLOW), "STOPPED");
        next.post(&format!("{FLOW}/start"), "").ok();
        node.post(&format!("{FLOW}/start"), "").is(409);
    }
    assert_eq!(nodes[2].get(&format!("{FLOW}/history")).json().as_array().unwrap().len(), 3);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_new_node_takes_over_instances_and_metrics_logs_and_the_monitor_cover_all_nodes() {
    let store = new_store();
    let first = node(&store, &[]);
    first.launch(APP);
    let [second, mut third] = nodes(&store, &[]);
    spreads_over(FLOW, [&first, &second, &third]);
    for node in [&first, &second, &third] {
        node.post("/streams/in/batch", lines(["call"; 10].into_iter().chain(["x"; 290]))).ok();
    }
    eventually(|| count(&first).to_string().contains("900"), true);
    for node in [&first, &second, &third] {
        assert_eq!(members(node), 3);
        eventually(|| node.metric("reactor/apps/A/flows/F/process.events"), 900);
        assert_eq!(node.metric("reactor/streams/in/collect.events"), 900);
        let series = node
            .get(&format!("/metrics/reactor/streams/in/collect.events?start={}&end=now", now_seconds() - 100))
            .json();
        assert_eq!(
            series["data"].as_array().unwrap().iter().map(|point| point["value"].as_u64().unwrap()).sum::<u64>(),
            900
        );
        let log = node.log_of(FLOW);
        assert!((0..3).all(|instance| log.contains(&format!("instance {instance} is up"))), "{log}");
        assert!(
            node.get("/system/services/status")
                .json()
                .as_object()
                .unwrap()
                .values()
                .all(|status| status == "OK" || !cfg!(feature = "sql"))
        );
    }
    assert!(third.terminate().success());
    assert_eq!(members(&first), 2, "it has not waited for its lease to run out");
    spreads_over(FLOW, [&first, &second]);
    assert_eq!(second.metric("reactor/apps/A/flows/F/process.events"), 900);
}

#[test]
#[ignore = "needs PostgreSQL"]
#[cfg(feature = "sql")]
fn a_query_is_followed_on_any_node_and_ends_with_its_own() {
    let [mut one, two] = nodes(&new_store(), &[]);
    let query = one.submit("SELECT value FROM range(3)");
    assert_eq!(two.outcome(&query)["status"], "FINISHED");
    let next = |node: &Server| node.post(&format!("{query}/next"), r#"{"size": 1}"#).json()[0]["columns"][0].clone();
    assert_eq!([next(&two), next(&one), next(&two)], [0, 1, 2]);
    two.delete(&query).ok();
    one.get(&query).is(404);
    let lost = one.submit(crate::sql::ENDLESS);
    one.kill();
    two.get(&lost).is(404);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_prove_themselves_to_each_other_and_keep_a_users_limits() {
    let (store, certificates, shell) = (new_store(), Certificates::new(), Shell::new(""));
    let add = format!("flowstead user add root --role admin --password-stdin --store '{store}'");
    shell.line(&add, PASSWORD.as_bytes()).ok();
    let nodes = [(); 2].map(|()| {
        let mut command = Command::new(BINARY);
        command.args(["serve", "--secure", "--store", &store, "--tls-cert", &certificates.path("cert")]);
        command.args(["--tls-key", &certificates.path("key")]).env("SSL_CERT_FILE", certificates.path("authority"));
        Server::spawn(command)
    });
    let clients = nodes.each_ref().map(|node| node.trusting(&certificates.authority()));
    let admin = log_in(&clients[0], "root");
    admin.under("/v2").launch(APP);
    assert!(hosts(&admin.under("/v2"), "/apps/A/procedures/P").iter().all(|url| url.starts_with("https://")));
    let (reader, writer) =
        (key_for(&admin, "r", json!({"role": "reader"})), key_for(&admin, "w", json!({"role": "writer"})));
    for (turn, client) in clients.iter().enumerate() {
        client.call("count", json!({})).is(401);
        client.bearing(&reader).call("count", json!({})).is(403);
        assert_eq!(client.bearing(&writer).call("count", json!({})).json(), turn + 1);
        let seen = client.bearing(&writer).get("/apps/A/services/S/methods/x").json();
        assert!(seen["authorization"].is_null() && seen["x-flowstead-node"].is_null(), "{seen}");
        client.request("GET", "/apps", &[("X-Flowstead-Node", "a guess")], "").fails(403, "not the secret");
        client.under("").bearing(&writer).post("/v3/cluster/flush", "").fails(403, "only the nodes");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_programs_instances_are_bounded_on_whichever_nodes_they_run() {
    let nodes: [Server; 2] = nodes(&new_store(), &["--instances-max=4"]);
    nodes[0].deploy("a.js", APP).ok();
    let scale = |node: &Server, count: usize| {
        node.put(&format!("{FLOW}/flowlets/f/instances"), json!({"instances": count}).to_string())
    };
    scale(&nodes[0], 5).ok();
    nodes.iter().for_each(|node| drop(node.post(&format!("{FLOW}/start"), "").fails(422, "instances_max")));
    scale(&nodes[1], 3).ok();
    nodes[1].post(&format!("{FLOW}/start"), "").ok();
    for node in &nodes {
        assert_bound(4, 409, "5 instances would run; the limit is 4 (instances_max)", |count| scale(node, count));
    }
    spreads_over(FLOW, [&nodes[0], &nodes[1]]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_store_that_cant_be_used_is_refused_with_the_cause_and_no_password() {
    let (store, shell) = (new_store(), Shell::new(""));
    let serve = |url: &str| {
        shell.line(&format!("SSL_CERT_FILE=/dev/null SSL_CERT_DIR= timeout 60 flowstead serve --store '{url}'"), b"")
    };
    serve("mysql://host/db").fails(1, "postgres://user:password@host/database");
    let refused = serve(&store.replace("tester:", "tester:secret")).fails(1, "password authentication failed");
    assert!(!refused.err.contains("secret"), "{}", refused.err);
    assert!(!serve("postgres://tester:12/secret@127.0.0.1:0/db").fails(1, "127.0.0.1").err.contains("secret"));
    let encrypted = format!("{store}&sslmode=require");
    serve(&encrypted).fails(1, "certificate");
    shell.run(&format!("serve --secure --bind 0.0.0.0 --store '{store}'")).fails(1, "--advertise");

    let mut command = Command::new(BINARY);
    command.args(["serve", "--store", &encrypted]).env("SSL_CERT_FILE", provided("TEST_AUTHORITY"));
    Server::spawn(command).put("/streams/s", "").ok();
    schema::execute(&store, "UPDATE flowstead_marks SET value = 99 WHERE name = 'format'");
    serve(&store).fails(1, "upgrade Flowstead");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_migrated_directory_goes_on_where_it_was() {
    let (store, shell, mut single) = (new_store(), Shell::new(""), Server::embedded(&[]));
    single.launch(APP);
    single.post("/streams/in/batch", lines(0..500)).ok();
    single.post("/streams/in", "bad").ok();
    let letters = format!("{FLOW}/flowlets/f/dead-letters");
    eventually(|| single.pluck(&letters, "source"), json!(["stream:in"]));
    eventually(|| single.metric("reactor/apps/A/flows/F/process.events"), 501);
    let migrate = format!("migrate --data-dir '{}' --store '{store}'", single.data_dir().display());
    shell.run(&migrate).fails(1, "in use");
    let before = (single.bodies("in"), single.get(&letters).json());
    assert!(single.terminate().success());
    assert!(shell.run(&migrate).ok().contains("is the same"));
    shell.run(&migrate).fails(1, "has data already");
    shell.run(&format!("migrate --data-dir missing --store '{store}'")).fails(1, "not a data directory");

    let [one, two] = nodes(&store, &[]);
    assert_eq!((two.bodies("in"), two.get(&letters).json()), before);
    spreads_over(FLOW, [&one, &two]);
    two.post("/streams/in/batch", lines(0..11)).ok();
    eventually(|| one.metric("reactor/apps/A/flows/F/process.events"), 512);
    assert!(count(&one).to_string().contains("511"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn dev_does_not_join_the_cluster_that_a_variable_names() {
    let (store, shell) = (new_store(), Shell::new(""));
    let server = node(&store, &[]);
    shell.run("new draft").ok();
    let dev = shell.background_program(&format!("env -u FLOWSTEAD_URL FLOWSTEAD_STORE='{store}' flowstead dev draft"));
    dev.prints("Draft");
    assert_eq!((members(&server), server.get("/apps").json()), (1, json!([])));
}
