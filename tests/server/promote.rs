use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

use serde_json::json;

use crate::harness::{BINARY, Client, Response, Server};
use crate::security::Certificates;
use crate::users::{key_for, log_in, secure_server};

const APP: &str = r#"export default { name: "A", procedures: { P: { methods: { hello: () => "promoted" } } } };"#;

fn promote(source: &Client, hostname: &str, key: &str) -> Response {
    source.request(
        "POST",
        "/apps/A/promote",
        &[("X-Continuity-APIKey", key)],
        json!({"hostname": hostname}).to_string(),
    )
}

#[test]
fn an_application_is_promoted_over_tls() {
    let files = Certificates::new();
    let target = files.secure_server();
    let admin = log_in(&target.trusting(&files.authority()), "root");
    let [writer, reader] = ["writer", "reader"].map(|role| key_for(&admin, role, json!({"role": role})));

    let distrustful = Server::running(APP);
    promote(&distrustful, &target.url(), &writer).fails(502, "certificate");
    let mut command = Command::new(BINARY);
    command.arg("serve").env("SSL_CERT_FILE", files.path("authority"));
    let source = Server::spawn(command);
    promote(&source, &target.url(), &writer).is(404);
    // The archive is so large that a refusal comes before it has all been sent.
    source.deploy("app.js", format!("{APP}{}", "\n".repeat(8 << 20))).ok();
    promote(&source, &target.url(), "wrong").fails(502, "refused the deploy with 401");
    promote(&source, &target.url(), &reader).fails(502, "needs the role writer");
    assert_eq!(admin.get("/v2/apps").json(), json!([]));

    promote(&source, &target.url(), &writer).ok();
    admin.post("/v2/apps/A/procedures/P/start", "").ok();
    assert_eq!(admin.under("/v2").call("hello", json!({})).json(), "promoted");
    promote(&source, &target.url(), &writer).fails(502, "409");
    assert!(!source.log().contains(&writer));
}

#[test]
fn only_an_admin_promotes_and_the_key_is_only_forwarded() {
    let (source, target) = (secure_server(&[]), Server::start());
    let root = log_in(&source, "root");
    let [admin, writer] = ["admin", "writer"].map(|role| key_for(&root, role, json!({"role": role})));
    let hostname = target.url().replace("http://", "");
    source.bearing(&writer).deploy("app.js", APP).ok();
    promote(&source, &hostname, &admin).is(401);
    promote(&source.bearing(&writer), &hostname, &admin).is(403);
    let admin = source.bearing(&admin);
    admin.post("/apps/A/promote", json!({"hostname": hostname}).to_string()).fails(400, "API key");
    admin.post("/apps/A/promote", "{}").fails(400, "hostname");
    promote(&admin, &format!("{hostname}/path"), "key").fails(400, "HOST:PORT");
    promote(&admin, &hostname, "key").ok();
    target.get("/apps/A").ok();
}

#[test]
fn no_redirect_is_followed() {
    let (source, elsewhere, listener) =
        (Server::running(APP), Server::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let socket = listener.accept().unwrap().0;
            let mut lines = BufReader::new(&socket).lines().map_while(Result::ok);
            lines.find(String::is_empty);
            write!(
                &socket,
                "HTTP/1.1 307 Moved\r\nLocation: {}/v2/apps/A\r\nContent-Length: 0\r\n\r\n",
                elsewhere.url()
            )
            .unwrap();
            lines.for_each(drop);
        });
        promote(&source, &listener.local_addr().unwrap().to_string(), "key").fails(502, "307");
    });
    elsewhere.get("/apps/A").is(404);
}
