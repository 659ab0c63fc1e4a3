use std::ffi::OsString;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use base64::Engine;
use serde_json::{Value, json};

use crate::harness::{BINARY, Client, Response, Server, eventually, utf16};
use crate::process::assert_says;
use crate::registry::assert_fault;

pub const PASSWORD: &str = "correct: hörse";

fn add_user(store: &[OsString], arguments: &[&str], input: &[u8]) -> Output {
    let mut command = Command::new(BINARY);
    command.args(["user", "add", "--password-stdin"]).args(store).args(arguments);
    let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The command may fail before it reads its input.
    let _ = process.stdin.take().unwrap().write_all(input);
    process.wait_with_output().unwrap()
}

/// A server with `--secure` and the admin `root`.
pub fn secure_server(flags: &[&str]) -> Server {
    with_root(Server::with(&[&["--secure"], flags].concat()))
}

pub fn with_root(mut server: Server) -> Server {
    server.kill();
    assert!(
        add_user(&server.store_flags(), &["root", "--role", "admin"], format!("{PASSWORD}\n").as_bytes())
            .status
            .success()
    );
    server.revive();
    server
}

pub fn try_log_in(client: &Client, name: &str, password: &str) -> Response {
    let basic = base64::engine::general_purpose::STANDARD.encode(format!("{name}:{password}"));
    client.under("").request("GET", "/token", &[("Authorization", &format!("Basic {basic}"))], "")
}

#[track_caller]
pub fn token_of(client: &Client, name: &str) -> String {
    try_log_in(client, name, PASSWORD).json()["access_token"].as_str().unwrap().to_owned()
}

/// Logs in, and returns a client whose paths start at the root.
#[track_caller]
pub fn log_in(client: &Client, name: &str) -> Client {
    client.under("").bearing(&token_of(client, name))
}

/// Makes a user who has no password, and returns a key of theirs.
#[track_caller]
pub fn key_for(admin: &Client, name: &str, grant: Value) -> String {
    admin.put(&format!("/v3/users/{name}"), grant.to_string()).ok();
    admin.post(&format!("/v3/users/{name}/keys"), "").json()["key"].as_str().unwrap().to_owned()
}

#[test]
fn the_command_line_adds_users_to_a_stopped_server() {
    let mut server = with_root(Server::embedded(&["--secure"]));
    let directory = server.store_flags();
    let refusal = |arguments: &[&str], input: &str| {
        String::from_utf8(add_user(&directory, arguments, input.as_bytes()).stderr).unwrap()
    };
    assert_says(&refusal(&["a", "--role=reader"], "x"), "stop it, or PUT /v3/users/a");
    server.kill();
    assert_says(&refusal(&["root", "--role=admin"], "x"), "exists already");
    assert_says(&refusal(&["root", "--role=reader", "--replace"], "x"), "last admin");
    assert_says(&refusal(&["a b", "--role=reader"], "x"), "not a valid user name");
    assert_says(&refusal(&["a", "--role=reader"], "\n"), "from 1 to 1024 bytes");
    assert_says(&refusal(&["a", "--role=reader"], "x\ny"), "one line");
    for (name, input) in
        [("marked", format!("\u{feff}{PASSWORD}\r\n").into_bytes()), ("wide", utf16(&format!("{PASSWORD}\r\n")))]
    {
        assert!(add_user(&directory, &[name, "--role=writer", "--namespace=shop"], &input).status.success());
    }
    server.revive();
    log_in(&server, "marked");
    let user = log_in(&server, "wide").get("/v3/users/wide").json();
    assert_eq!(user, json!({"name": "wide", "grants": [{"role": "writer", "namespace": "shop"}], "hasPassword": true}));
}

#[test]
fn users_are_managed_on_a_running_server() {
    let server = secure_server(&[]);
    let admin = log_in(&server, "root");
    admin.put("/v3/users/u", json!({"password": PASSWORD, "role": "reader"}).to_string()).ok();
    let user = log_in(&server, "u");
    user.put("/v2/streams/s", "").is(403);
    user.put("/v3/users/u", r#"{"role": "admin"}"#).is(403);
    user.get("/v3/users/root").is(403);
    admin.put("/v3/users/u", r#"{"role": "writer"}"#).ok();
    user.put("/v2/streams/s", "").ok();
    assert_eq!(admin.pluck("/v3/users", "name"), json!(["root", "u"]));
    for body in [
        r#"{"role": "king"}"#,
        r#"{"role": "admin", "namspace": "a"}"#,
        r#"{"password": "x"}"#,
        r#"{"role": "reader", "password": ""}"#,
    ] {
        admin.put("/v3/users/new", body).is(400);
    }
    admin.delete("/v3/users/root").fails(409, "last admin");

    admin.put("/v3/users/u", r#"{"password": "new"}"#).ok();
    user.get("/v3/namespaces").fails(401, "revoked");
    let user = user.bearing(try_log_in(&server, "u", "new").json()["access_token"].as_str().unwrap());
    admin.delete("/v3/users/u").ok();
    admin.put("/v3/users/u", r#"{"role": "admin"}"#).ok();
    user.get("/v3/namespaces").is(401);
}

#[test]
fn keys_and_tokens_expire_and_are_revoked() {
    let mut server = secure_server(&[]);
    let (admin, stranger) = (log_in(&server, "root"), server.under(""));
    let key = key_for(&admin, "robot", json!({"role": "writer", "namespace": "shop"}));
    let body =
        |key: &str| json!({"auth": {"RAX-KSKEY:apiKeyCredentials": {"username": "robot", "apiKey": key}}}).to_string();
    assert_fault(stranger.post("/v2.0/tokens", body("wrong")), 401, "unauthorizedError");
    let access = stranger.post("/v2.0/tokens", body(&key)).json()["access"].take();
    assert_eq!(access["serviceCatalog"][0]["endpoints"][0]["tenantId"], "shop");
    let token = access["token"]["id"].as_str().unwrap();
    server.crash();
    let uses = [("X-Continuity-APIKey", &*key), ("X-Continuuity-ApiKey", &key), ("X-Auth-Token", token)];
    let statuses = || uses.map(|header| stranger.request("GET", "/v1.0/shop/services", &[header], "").status);
    assert_eq!(statuses(), [200; 3]);
    stranger.bearing(&key).post("/v3/users/robot/keys", "").fails(403, "a key can't make another");

    let listed = admin.get("/v3/users/robot/keys").json();
    assert!(!listed.to_string().contains(&key));
    admin.delete(&format!("/v3/users/robot/keys/{}", listed[0]["id"].as_str().unwrap())).ok();
    assert_eq!(statuses(), [401; 3]);

    let brief = admin.post("/v3/users/robot/keys", r#"{"ttl": 1}"#).json()["key"].take();
    eventually(|| stranger.bearing(brief.as_str().unwrap()).get("/v3/namespaces").text().contains("has expired"), true);
    let other = log_in(&server, "root");
    other.delete("/token").ok();
    other.get("/v3/namespaces").is(401);
    assert_eq!(admin.delete("/v3/users/root/tokens").json(), json!({"revoked": 1}));
    admin.get("/v3/namespaces").is(401);

    let server = secure_server(&["--token-ttl-ms=1"]);
    let admin = log_in(&server, "root");
    eventually(|| admin.get("/v3/namespaces").text().contains("has expired"), true);
}

#[test]
fn failed_log_ins_are_throttled() {
    let server = secure_server(&[]);
    std::thread::scope(|scope| (0..10).for_each(|_| drop(scope.spawn(|| token_of(&server, "root")))));
    assert_eq!(try_log_in(&server, "nobody", "x").is(401).value(), try_log_in(&server, "root", "x").is(401).value());
    (0..4).for_each(|_| drop(try_log_in(&server, "root", "x").is(401)));
    assert_eq!(try_log_in(&server, "root", PASSWORD).fails(429, "too many").header("retry-after"), Some("60"));
    let body = json!({"auth": {"passwordCredentials": {"username": "root", "password": PASSWORD}}});
    assert_fault(server.under("").post("/v2.0/tokens", body.to_string()), 429, "rateLimitReached");
}
