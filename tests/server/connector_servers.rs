//! Pipelines between real servers, through crashes and outages.

use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::connector_files::wide_csv;
use crate::databases::{Database, Engine};
use crate::harness::{Server, eventually};
use crate::peers::{PASSWORD, Relay, RelayState, USER, provided, provided_port};
use crate::site::{
    Site, assert_each_once, columns, deliver, merged, names_in, numbered, published_rows, quick_polls, settings,
};

const CLEANER: &str = r#"export default { name: "A", flows: { F: { flowlets: {
  clean: { from: "topic:raw", instances: 2, process: (event, ctx) => ctx.send("topic:clean", { n: Number(event.json().n) }) },
} } } };"#;

/// A test's own folder on the FTP server.
struct Ftp {
    folder: TempDir,
    relay: Relay,
}

impl Ftp {
    fn new() -> Self {
        let folder = TempDir::with_prefix_in("földer ", provided("TEST_FTP_ROOT")).unwrap();
        std::fs::create_dir(folder.path().join("input")).unwrap();
        Self { folder, relay: Relay::to(provided_port("FTP")) }
    }

    fn local(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn connector(&self, site: &Site, class: &str, topic: &str, more: Value) -> Value {
        let connection =
            json!({"name": "f", "hostname": "127.0.0.1", "port": self.relay.port, "user": USER, "password": PASSWORD});
        let base = self.folder.path().file_name().unwrap().display();
        let folders = ["input", "error", "completed", "output"]
            .map(|name| (format!("ftp.{name}.folder"), format!("/{base}/{name}")));
        merged([
            settings(class, topic),
            json!({"ftp.id": site.create("/ftp", connection)}),
            folders.into_iter().collect(),
            quick_polls(),
            more,
        ])
    }
}

/// Takes the relay down, runs `meanwhile`, and brings the relay up once the connector has noticed.
fn outage(site: &Site, relay: &Relay, connector: &str, meanwhile: impl FnOnce()) {
    relay.set(RelayState::Down);
    meanwhile();
    site.wait_for_error(connector, "RUNNING", "");
    relay.set(RelayState::Up);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn from_ftp_through_a_flow_to_postgres_no_row_is_lost_or_doubled() {
    const ROWS: u64 = 12_000;
    let (mut site, ftp) = (Site::start(), Ftp::new());
    let (database, raw, clean) =
        (Database::create(Engine::Postgres, &site), site.topic("raw", 2), site.topic("clean", 3));
    site.server.launch(CLEANER);
    let source = site.connect(ftp.connector(&site, "ftp-source", &raw, json!({"numberOfTasks": 2})));
    let sink = site.connect(database.connector(
        &site,
        "sink",
        &clean,
        "t",
        merged([columns(&[("n", "LONG")]), json!({"numberOfTasks": 2})]),
    ));
    let upload = |number: u64| {
        deliver(&ftp.local("input"), &format!("ü {number}.csv"), wide_csv(number * ROWS..(number + 1) * ROWS))
    };

    upload(0);
    site.passes(&source, 1);
    site.server.crash();
    upload(1);
    site.passes(&source, ROWS + 1);
    outage(&site, &ftp.relay, &source, || ());
    site.passes(&sink, ROWS + 1);
    outage(&site, database.relay.as_ref().unwrap(), &sink, || upload(2));
    site.passes(&sink, 2 * ROWS + 1);
    site.server.crash();
    deliver(&ftp.local("input"), "bad.csv", "n,filler\n1\n");

    site.reaches(&sink, 3 * ROWS);
    eventually(|| names_in(&ftp.local("input")), [""; 0]);
    assert_each_once(&database.session().numbers("t"), 3 * ROWS);
    assert_eq!(site.count(&source, "rows"), 3 * ROWS);
    assert_eq!(names_in(&ftp.local("completed")), ["ü 0.csv", "ü 1.csv", "ü 2.csv"]);
    assert_eq!(names_in(&ftp.local("error")), ["bad.csv", "bad.csv.error.txt"]);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn from_postgres_to_files_no_row_is_lost_or_doubled() {
    const ROWS: u64 = 12_000;
    let (mut site, ftp) = (Site::start(), Ftp::new());
    let (database, topic) = (Database::create(Engine::Postgres, &site), site.topic("t", 2));
    let mut session = database.session();
    session.run("CREATE TABLE t (n BIGINT PRIMARY KEY, at TIMESTAMPTZ DEFAULT now())");
    let mut insert = |number: u64| {
        drop(session.run(&format!(
            "INSERT INTO t SELECT generate_series({}, {})",
            number * ROWS,
            (number + 1) * ROWS - 1
        )))
    };
    let files = json!({"file.format": "jsonl", "flush.line.count": 900, "rotate.interval.ms": 50});
    let source = site.connect(database.connector(&site, "source", &topic, "t", json!({})));
    let sinks = [
        site.connect(ftp.connector(&site, "ftp-sink", &topic, files.clone())),
        site.connect(site.folder_sink(&topic, files)),
    ];

    insert(0);
    site.passes(&source, 1);
    site.server.crash();
    insert(1);
    site.passes(&source, ROWS + 1);
    outage(&site, database.relay.as_ref().unwrap(), &source, || ());
    site.passes(&sinks[0], ROWS + 1);
    outage(&site, &ftp.relay, &sinks[0], || insert(2));
    site.passes(&sinks[0], 2 * ROWS + 1);
    site.server.crash();

    for (sink, folder) in sinks.iter().zip([ftp.local("output"), site.path("out")]) {
        site.reaches(sink, 3 * ROWS);
        eventually(|| names_in(&folder).iter().any(|name| name.starts_with('.')), false);
        assert_each_once(&published_rows(&folder), 3 * ROWS);
    }
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_wrong_password_or_a_silent_server_shows_in_the_status() {
    let (site, ftp) =
        (Site::with(|flags| Server::with(&[flags, &["--connector-timeout-ms", "5000"]].concat())), Ftp::new());
    let topic = site.topic("t", 1);
    let databases = [Engine::Postgres, Engine::Mariadb].map(|engine| Database::create(engine, &site));
    let sinks = |more: Value| {
        let [postgres, mariadb] =
            databases.each_ref().map(|database| database.connector(&site, "sink", &topic, "t", more.clone()));
        [postgres, mariadb, ftp.connector(&site, "ftp-sink", &topic, more)].map(|settings| site.connect(settings))
    };
    let wrong = sinks(json!({"sink.db.password": "mistyped", "ftp.user.password": "mistyped"}));
    for (sink, cause) in wrong.iter().zip(["password authentication failed", "Access denied", "530"]) {
        site.wait_for_error(sink, "RUNNING", cause);
        site.act(sink, "stop");
    }
    assert!(!site.server.log().contains("mistyped"));
    databases
        .iter()
        .flat_map(|database| &database.relay)
        .chain([&ftp.relay])
        .for_each(|relay| relay.set(RelayState::Silent));
    sinks(json!({})).iter().for_each(|sink| site.wait_for_error(sink, "RUNNING", "has not answered for 5000 ms"));
}

fn from_webhdfs(path: &str, operation: &str) -> Option<String> {
    let url = format!("http://127.0.0.1:{}/webhdfs/v1{path}?op={operation}&user.name={USER}", provided_port("WEBHDFS"));
    let agent = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
    agent.get(url).call().ok()?.body_mut().read_to_string().ok()
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn hdfs_gets_each_row_once_by_either_protocol() {
    const ROWS: u64 = 1000;
    for (scheme, server) in [("hdfs", "HDFS"), ("webhdfs", "WEBHDFS")] {
        let (mut site, relay) = (Site::start(), Relay::to(provided_port(server)));
        let topic = site.topic("t", 1);
        let id = site.create("/hdfs", json!({"name": "h", "uri": format!("{scheme}://127.0.0.1:{}", relay.port)}));
        let more = json!({"hdfs.id": id, "hdfs.user": USER, "data.dir": "/my data", "flush.line.count": 100, "file.format": "jsonl"});
        site.produce(&topic, numbered(0..ROWS / 2));
        let sink = site.connect(merged([settings("hdfs-sink", &topic), more]));
        site.passes(&sink, 1);
        site.server.crash();
        outage(&site, &relay, &sink, || site.produce(&topic, numbered(ROWS / 2..ROWS)));
        site.reaches(&sink, ROWS);

        let folder = format!("/my%20data/{topic}/partition0");
        eventually(|| from_webhdfs(&folder, "LISTSTATUS").unwrap().matches("pathSuffix").count(), 10);
        let file = |start| from_webhdfs(&format!("{folder}/part-{start:09}-{:09}.jsonl", start + 100), "OPEN").unwrap();
        let text: String = (0..ROWS).step_by(100).map(file).collect();
        assert_each_once(&text.lines().map(|line| line.parse().unwrap()).collect::<Vec<_>>(), ROWS);
    }
}
