//! A cluster whose database fails over, turns read-only, freezes or waits for its standby.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;

use crate::harness::{Client, Response, Server, eventually, lines};
use crate::nodes::{Postgres, node, nodes};
use crate::peers::Relay;
use crate::shell::Shell;

const WAITING_COMMITS: &str = "pg_stat_activity WHERE wait_event = 'SyncRep' AND query = 'COMMIT'";

fn readiness(node: &Client) -> u16 {
    node.under("").get("/readyz").status
}

fn url_of_both(first: &Postgres, second: &Postgres) -> String {
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", first.port, second.port);
    format!("postgres://tester@{hosts}/postgres?target_session_attrs=read-write")
}

fn send_once(node: &Client, body: &str) -> Response {
    node.request("POST", "/streams/s", &[("Idempotency-Key", &body.replace(' ', "-"))], body)
}

/// `reveal` makes a commit visible that waits for the standby.
fn a_commit_that_the_standby_lacks_is_not_acknowledged(reveal: fn(&mut Postgres)) {
    let mut primary = Postgres::start();
    let mut standby = primary.start_standby();
    primary.set("synchronous_standby_names", "*");
    let [one, other] = nodes(&url_of_both(&standby, &primary), &[]);
    one.put("/streams/s", "").ok();
    // The event's transaction waits until the standby is gone, so that no other commit is the first to miss it.
    primary.value(
        "CREATE FUNCTION outlast_standby() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
           WHILE EXISTS (SELECT FROM pg_stat_replication) LOOP PERFORM pg_sleep(0.01), pg_stat_clear_snapshot(); END LOOP;
           RETURN NEW; END $$;
         CREATE TRIGGER slow BEFORE INSERT ON flowstead_heads FOR EACH ROW
           WHEN (position('in doubt'::bytea IN NEW.bytes) > 0) EXECUTE FUNCTION outlast_standby()",
    );
    let send_from_thread = |node: Client| std::thread::spawn(move || send_once(&node, "in doubt"));
    let first_try = send_from_thread(one.client());
    eventually(|| primary.value("SELECT bool_or(wait_event = 'PgSleep') FROM pg_stat_activity"), "t");
    standby.kill();
    eventually(|| primary.value(&format!("SELECT count(*) FROM {WAITING_COMMITS}")), "1");
    reveal(&mut primary);
    let retry = send_from_thread(other.client());
    first_try.join().unwrap().fails(503, "may have been applied");
    assert!(!retry.is_finished() || retry.join().unwrap().status == 503);
    eventually(|| readiness(&one), 503);

    standby.revive();
    eventually(|| send_once(&one, "in doubt").status, 200);
    primary.kill();
    assert_eq!(standby.value("SELECT pg_promote()"), "t");
    for node in [&one, &other] {
        eventually(|| send_once(node, "after").status, 200);
        assert_eq!(node.bodies("s"), json!(["in doubt", "after"]));
        eventually(|| readiness(node), 200);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_that_a_restart_makes_visible_is_not_acknowledged_without_the_standby() {
    a_commit_that_the_standby_lacks_is_not_acknowledged(|primary| {
        primary.kill();
        primary.revive();
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_wait_is_cancelled_is_not_acknowledged_without_the_standby() {
    a_commit_that_the_standby_lacks_is_not_acknowledged(|primary| {
        primary.value(&format!("SELECT pg_cancel_backend(pid) FROM {WAITING_COMMITS}"));
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_is_not_ready_while_its_database_is_read_only_and_writes_again_afterwards() {
    let mut primary = Postgres::start();
    let (standby, relay) = (primary.start_standby(), Relay::to(primary.port));
    let server = node(&format!("postgres://tester@127.0.0.1:{}/postgres", relay.port), &[]);
    server.put("/streams/s", "").ok();
    let fails_and_recovers = |mend: &dyn Fn(), body: &str| {
        eventually(|| server.under("").get("/readyz").text().contains("read-only"), true);
        send_once(&server, body).is(503);
        mend();
        eventually(|| send_once(&server, body).status, 200);
        eventually(|| readiness(&server), 200);
    };
    relay.point_at(standby.port);
    // The connections that reach the standby are not cut.
    fails_and_recovers(&|| relay.point_new_connections_at(primary.port), "one");
    primary.set("default_transaction_read_only", "on");
    fails_and_recovers(&|| primary.set("default_transaction_read_only", "off"), "two");
    assert_eq!(server.bodies("s"), json!(["one", "two"]));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_job_and_a_workflow_outlast_a_frozen_database() {
    const APP: &str = r#"export default { name: "A", streams: ["in"], datasets: { kv: "keyValueTable" },
      mapreduce: { M: { input: "stream:in", map(_, event, ctx) {
        ctx.dataset("kv").get(`not in the cache ${Math.random()}`);
        for (const end = Date.now() + 10; Date.now() < end; );
        ctx.dataset("kv").increment("n");
      } } },
      workflows: { W: { steps: ["mapreduce:M"] } },
      procedures: { P: { methods: { count: (_, ctx) => ctx.dataset("kv").getCounter("n") } } } };"#;
    let postgres = Postgres::start();
    let server = node(&postgres.url(), &["--call-timeout-ms", "1000", "--stall-timeout-ms", "3000"]);
    server.launch(APP);
    server.post("/streams/in/batch", lines(0..200)).ok();
    // The first freeze is longer than a call may take, and the second longer than a read and than a stall.
    for (program, frozen_ms, total) in [("/apps/A/mapreduce/M", 1500, 200), ("/apps/A/workflows/W", 13_000, 400)] {
        let mapped = || server.metric("reactor/apps/A/mapreduce/M/mappers/process.entries.in");
        let before = mapped();
        server.post(&format!("{program}/start"), "").ok();
        eventually(|| mapped() > before, true);
        let frozen = postgres.freeze("true");
        std::thread::sleep(Duration::from_millis(frozen_ms));
        drop(frozen);
        eventually(|| server.get("/apps").status, 200);
        let run = server.wait_for_end(program);
        assert_eq!(
            (&run["status"], server.call("count", json!({})).json()),
            (&json!("STOPPED"), json!(total)),
            "{run}"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn reads_that_wait_for_the_database_hold_up_no_other_request() {
    let postgres = Postgres::start();
    let server = node(&postgres.url(), &[]);
    // The journal is still read, so requests get as far as their own reads.
    let frozen = postgres.freeze("query NOT LIKE 'SELECT seq, id%'");
    let start_reading = |number| {
        let mut socket = TcpStream::connect(server.url().trim_start_matches("http://")).unwrap();
        write!(socket, "GET /v2/streams/s{number}/info HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        socket
    };
    let mut readers: Vec<_> = (0..12).map(start_reading).collect();
    for path in ["/healthz", "/console/"].repeat(10) {
        server.under("").request("GET", path, &[("Connection", "close")], "").ok();
    }
    for reader in &mut readers {
        reader.set_nonblocking(true).unwrap();
        assert_eq!(reader.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
        reader.set_nonblocking(false).unwrap();
    }
    // Some clients give up.
    readers.truncate(6);
    drop(frozen);
    for mut reader in readers {
        let mut status = [0; 12];
        reader.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 404");
    }
    assert!(!server.log().contains("panicked"), "{}", server.log());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_urls_certificates_are_used_as_libpq_uses_them() {
    let (mut postgres, shell) = (Postgres::start(), Shell::new(""));
    let issue = |file: &str, name: &str, issuer: Option<&rcgen::Issuer<'_, rcgen::KeyPair>>| {
        let (key, mut params) =
            (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::new([name.into()]).unwrap());
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let certificate = match issuer {
            Some(issuer) => params.signed_by(&key, issuer),
            None => {
                params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
                params.self_signed(&key)
            }
        };
        shell.write(&format!("{file}.crt"), certificate.unwrap().pem());
        shell.write(&format!("{file}.key"), key.serialize_pem());
        rcgen::Issuer::new(params, key)
    };
    // The server's certificate is its own authority, as in PostgreSQL's manual.
    let authority = issue("server", "db.example", None);
    issue("stranger", "db.example", None);
    issue("client", "tester", Some(&authority));
    postgres.kill();
    for file in ["server.crt", "server.key"] {
        postgres.write(file, std::fs::read(shell.path(file)).unwrap());
    }
    postgres.write("pg_hba.conf", "hostssl all all 127.0.0.1/32 cert\n");
    postgres.write("postgresql.auto.conf", "ssl = on\nssl_ca_file = 'server.crt'\n");
    postgres.revive();

    let file = |name: &str| shell.path(name).display().to_string();
    let client = format!("&sslcert={}&sslkey={}", file("client.crt"), file("client.key"));
    let url = |host: &str, mode: &str, root: &str, more: &str| {
        let (port, root) = (postgres.port, file(root));
        format!("postgres://tester@{host}:{port}/postgres?hostaddr=127.0.0.1&sslmode={mode}&sslrootcert={root}{more}")
    };
    for url in
        [url("db.example", "verify-full", "server.crt", &client), url("other", "verify-ca", "server.crt", &client)]
    {
        Server::embedded(&["--store", &url]).put("/streams/s", "").ok();
    }
    for (url, cause) in [
        (url("other", "verify-full", "server.crt", &client), "not valid for name"),
        (url("db.example", "require", "stranger.crt", &client), "invalid peer certificate"),
        (url("db.example", "require", "server.crt", ""), "client certificate"),
    ] {
        shell.line(&format!("timeout 60 flowstead serve --port 0 --store '{url}'"), b"").fails(1, cause);
    }
}
