use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Server, eventually};
use crate::process::{assert_says, refusal};
use crate::registry::assert_fault;
use crate::users::{PASSWORD, key_for, log_in, secure_server, token_of, try_log_in, with_root};

const APP: &str = r#"export default { name: "A", datasets: { kv: "keyValueTable" },
  procedures: { P: { methods: {
    read: (_, ctx) => ctx.dataset("kv").getCounter("n"),
    write: (_, ctx) => ctx.dataset("kv").increment("n"),
    relay: (_, ctx) => ctx.service("S").call("write"),
  } } },
  services: { S: { runnables: { r: { handle: (request, ctx) => request.path.includes("write") ? ctx.dataset("kv").increment("n") : request.headers } } } } };"#;

/// A certificate for loopback with its key, and the authority that signed it, as files.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
        let (authority, key) = (
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap(),
            KeyPair::generate().unwrap(),
        );
        let certificate =
            CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
        let files = Self(TempDir::new().unwrap());
        let as_windows_saves_it = format!("\u{feff}{}", certificate.pem().replace('\n', "\r\n"));
        for (name, pem) in [("authority", authority.pem()), ("cert", as_windows_saves_it), ("key", key.serialize_pem())]
        {
            std::fs::write(files.path(name), pem).unwrap();
        }
        files
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn authority(&self) -> String {
        std::fs::read_to_string(self.path("authority")).unwrap()
    }

    pub fn secure_server(&self) -> Server {
        secure_server(&["--tls-cert", &self.path("cert"), "--tls-key", &self.path("key")])
    }
}

#[test]
fn an_anonymous_client_is_told_where_to_log_in_in_each_apis_shape() {
    let server = secure_server(&[]);
    let (stranger, uri) = (server.under(""), format!("{}/token", server.url()));
    stranger.get("/healthz").ok();
    stranger.get("/readyz").ok();
    for path in ["/v2/apps", "/metrics", "/nothing", "/v3/namespaces/absent/apps"] {
        let refused = stranger.get(path).is(401);
        assert!(refused.header("www-authenticate").unwrap().starts_with("Bearer"));
        assert_eq!(refused.value(), json!({"auth_uri": [uri]}));
    }
    assert_eq!(stranger.bearing("junk").get("/v2/apps").is(401).value()["error"], "invalid_token");
    assert_eq!(assert_fault(stranger.get("/services"), 401, "unauthorizedError")["auth_uri"][1], uri);
    let granted = try_log_in(&server, "root", PASSWORD).json();
    assert_eq!((&granted["token_type"], &granted["expires_in"]), (&json!("Bearer"), &json!(86400)));

    let reader = stranger.bearing(&key_for(&log_in(&server, "root"), "r", json!({"role": "reader"})));
    assert_eq!(reader.put("/v2/streams/s", "").fails(403, "needs the role writer").value()["auth_uri"], json!([uri]));
    assert_eq!(assert_fault(reader.delete("/services/abc"), 403, "forbiddenError")["auth_uri"][1], uri);
}

#[test]
fn a_grant_reaches_no_further_than_its_namespace_and_role() {
    let server = secure_server(&[]);
    let admin = log_in(&server, "root");
    admin.put("/v3/namespaces/shop", "").ok();
    let writer = admin.bearing(&key_for(&admin, "w", json!({"role": "writer", "namespace": "shop"})));
    writer.put("/v3/namespaces/shop/streams/s", "").ok();
    writer.put("/v1.0/shop/configuration/key", r#"{"value": "v"}"#).is(204);
    assert_eq!(writer.pluck("/v3/namespaces", "name"), json!(["shop"]));
    for path in [
        "/v2/streams",
        "/services",
        "/v1.0/other/events",
        "/metrics",
        "/v3/audit",
        "/v3/namespaces/shop/system/services",
    ] {
        writer.get(path).is(403);
    }
    writer.delete("/v3/namespaces/shop").is(403);
    writer.delete("/v3/namespaces/shop/apps").is(403);
}

#[test]
fn a_reader_may_call_code_but_not_write_through_it() {
    let server = secure_server(&[]);
    let root = log_in(&server, "root");
    let key = key_for(&root, "r", json!({"role": "reader"}));
    let (admin, reader) = (root.under("/v2"), server.bearing(&key));
    admin.launch(APP);
    admin.call("write", json!({})).ok();
    admin.call("relay", json!({})).ok();
    assert!(reader.call("write", json!({})).fails(403, "may only read").value()["auth_uri"].is_array());
    reader.get("/apps/A/services/S/methods/write").fails(403, "may only read");
    assert_says(&reader.call("relay", json!({})).text(), "may only read");
    assert_eq!(reader.call("read", json!({})).json(), 2);
    let headers = reader
        .request(
            "GET",
            "/apps/A/services/S/methods/headers",
            &[("X-Auth-Token", &key), ("X-Continuity-APIKey", &key)],
            "",
        )
        .ok()
        .text();
    assert!(headers.contains("host") && !headers.contains(&key), "{headers}");
}

#[test]
fn a_web_page_cannot_drive_an_open_server() {
    let server = Server::with(&["--allowed-hosts", "events.internal, other"]);
    server.launch(APP);
    let put = |header: (&str, &str)| server.request("PUT", "/streams/s", &[header], "");
    for header in [
        ("Origin", "https://example.net"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1:1"),
        ("Sec-Fetch-Site", "cross-site"),
    ] {
        put(header).fails(403, "another origin");
        server.request("GET", "/apps/A/procedures/P/methods/write", &[header], "").is(403);
    }
    for host in ["example.net", "localhost.example.net:80"] {
        server.request("GET", "/apps", &[("Host", host)], "").fails(403, "allowed_hosts");
    }
    assert_eq!((server.get("/streams").json(), server.call("read", json!({})).json()), (json!([]), json!(0)));
    for header in [
        ("Origin", &*server.url()),
        ("Host", "LOCALHOST:1"),
        ("Host", "[::1]:1"),
        ("Host", "events.internal"),
        ("Authorization", "junk"),
    ] {
        put(header).ok();
    }
}

#[test]
fn an_open_server_stays_on_loopback() {
    assert_says(&refusal(&["serve", "--bind", "0.0.0.0"]), "use --secure, or --allow-insecure-bind");
    assert_says(&refusal(&["demo", "--bind", "::"]), "use --secure");
}

#[test]
fn tls_is_served_from_pem_files() {
    let (files, other) = (Certificates::new(), Certificates::new());
    let server = files.secure_server();
    assert!(server.url().starts_with("https://"));
    let client = server.trusting(&files.authority());
    assert_eq!(client.get("/apps").is(401).value()["auth_uri"][0], format!("{}/token", server.url()));
    log_in(&client, "root").get("/v2/apps").ok();
    assert!(server.trusting(&other.authority()).try_request("GET", "/ping", &[], b"").is_err());

    let (cert, key) = (files.path("cert"), files.path("key"));
    assert_says(&refusal(&["serve", "--tls-cert", &cert]), "needs both");
    assert_says(&refusal(&["serve", "--tls-cert", &key, "--tls-key", &key]), "no certificate in PEM");
    assert_says(&refusal(&["serve", "--tls-cert", &cert, "--tls-key", &cert]), "no unencrypted private key");
    assert_says(&refusal(&["serve", "--tls-cert", &cert, "--tls-key", &other.path("key")]), "can't be used together");
}

#[test]
fn changes_are_audited_and_no_secret_is_kept() {
    fn holds(path: &Path, secret: &str) -> bool {
        std::fs::read(path).is_ok_and(|bytes| memchr::memmem::find(&bytes, secret.as_bytes()).is_some())
            || path.read_dir().into_iter().flatten().any(|entry| holds(&entry.unwrap().path(), secret))
    }
    let mut server = with_root(Server::embedded(&["--secure", "--log-level=debug"]));
    let token = token_of(&server, "root");
    let admin = server.under("").bearing(&token);
    try_log_in(&server, "typed-in-the-wrong-place", "x").is(401);
    admin.put("/v2/streams/s", "").ok();
    admin.post("/v2/streams/s", "an event").ok();
    let key = key_for(&admin, "r", json!({"role": "reader", "password": "second password"}));
    admin.bearing(&key).delete("/v2/streams/s").is(403);
    admin.bearing(&key).delete(&format!("/v3/users/root/keys/{key}")).is(403);
    assert!(!admin.delete(&format!("/v3/users/r/keys/{key}")).is(404).text().contains(&key));
    server.delete("/streams/s").is(401);
    server.crash();

    let entries = admin.get("/v3/audit").json();
    let told: Vec<_> = entries
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| json!([entry["user"], entry["action"], entry["status"]]))
        .collect();
    let expected = json!([
        [null, "flowstead user add root --role admin", null],
        ["root", "GET /token", 200],
        [null, "GET /token", 401],
        ["root", "PUT /v2/streams/s", 200],
        ["root", "PUT /v3/users/r", 200],
        ["root", "POST /v3/users/r/keys", 200],
        ["r", "DELETE /v2/streams/s", 403],
        ["r", "DELETE /v3/users/root/keys/…", 403],
    ]);
    assert_eq!(json!(told), expected);
    assert_says(entries[4]["detail"].as_str().unwrap(), r#"{"role":"reader","namespace":null}"#);
    assert_eq!(admin.pluck("/v3/audit?from=3&limit=1", "from"), json!(["127.0.0.1"]));

    let directory = server.data_dir();
    assert!(holds(&directory, "$argon2id$"));
    for secret in [PASSWORD, "second password", "typed-in-the-wrong-place", &token, &key] {
        assert!(!holds(&directory, secret) && !server.log().contains(secret), "{secret}");
    }
    assert_eq!(directory.metadata().unwrap().permissions().mode() & 0o777, 0o700);
}

#[test]
fn the_audit_log_keeps_its_newest_entries() {
    let server = Server::with(&["--audit-bytes-max=1024"]);
    (0..50).for_each(|number| drop(server.put(&format!("/streams/s{number}"), "").ok()));
    let entries = server.under("").get("/v3/audit?from=0").json();
    let entries = entries.as_array().unwrap();
    assert!((5..20).contains(&entries.len()), "{}", entries.len());
    assert_eq!(entries.last().unwrap()["action"], "PUT /v2/streams/s49");
}

#[test]
fn a_change_is_audited_when_its_client_hangs_up() {
    let (server, target) = (Server::running(APP), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, mut client) = (
        target.local_addr().unwrap().to_string(),
        std::net::TcpStream::connect(server.url().replace("http://", "")).unwrap(),
    );
    let body = json!({"hostname": address}).to_string();
    let promote = format!(
        "POST /v2/apps/A/promote HTTP/1.1\r\nHost: localhost\r\nX-Continuity-APIKey: k\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    // Closing with a reply unread resets the connection.
    client.write_all(b"GET /v2/ping HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    client.peek(&mut [0]).unwrap();
    client.write_all(promote.as_bytes()).unwrap();
    let mut deploy = target.accept().unwrap().0;
    drop(client);
    server.get("/ping").ok();
    deploy.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
    eventually(|| server.under("").pluck("/v3/audit?limit=1", "detail"), json!([address]));
    assert_eq!(server.under("").pluck("/v3/audit?from=0&limit=1", "detail"), json!(["A"]));
}
