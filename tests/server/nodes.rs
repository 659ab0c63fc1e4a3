//! The nodes of a cluster, and a PostgreSQL that a test may restart.

use std::collections::BTreeSet;
use std::fs::Permissions;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Client, Server, eventually, wait_for};
use crate::peers::provided;
use crate::schema;

const NOBODY: u32 = 65534;

pub fn new_store() -> String {
    schema::create(&provided("TEST_DATABASE"))
}

pub fn node(store: &str, flags: &[&str]) -> Server {
    Server::with(&[&["--store", store], flags].concat())
}

pub fn nodes<const N: usize>(store: &str, flags: &[&str]) -> [Server; N] {
    std::array::from_fn(|_| node(store, flags))
}

#[track_caller]
pub fn members(client: &Client) -> usize {
    client.under("/v0").get("/workers").json()[0]["nodeNames"].as_array().unwrap().len()
}

/// The URLs of the nodes that have the program's instances.
#[track_caller]
pub fn hosts(client: &Client, program: &str) -> BTreeSet<String> {
    let response = client.get(&format!("{program}/live-info"));
    let info = if response.status == 503 { Value::Null } else { response.json() };
    let containers = info["containers"].as_array().into_iter().flatten();
    containers.map(|container| container["node"].as_str().unwrap_or("none").to_owned()).collect()
}

#[track_caller]
pub fn spreads_over<const N: usize>(program: &str, nodes: [&Server; N]) {
    eventually(|| hosts(nodes[0], program), BTreeSet::from(nodes.map(|node| node.url())));
}

pub struct Postgres {
    directory: TempDir,
    pub port: u16,
    process: Option<Child>,
}

impl Postgres {
    fn without_data() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self { directory: TempDir::new_in("/tmp").unwrap(), port, process: None }
    }

    pub fn start() -> Self {
        let mut server = Self::without_data();
        let made =
            server.program("initdb").args(["-D", "data", "-U", "tester", "-A", "trust", "--no-sync"]).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        server.revive();
        server
    }

    /// Starts a standby. The primary is restarted, so that its files can be copied.
    pub fn start_standby(&mut self) -> Self {
        self.end(libc::SIGINT);
        let mut standby = Self::without_data();
        let copy =
            Command::new("cp").arg("-a").arg(self.directory.path().join("data")).arg(standby.directory.path()).status();
        assert!(copy.unwrap().success());
        standby.write("standby.signal", "");
        standby.write("postgresql.auto.conf", format!("primary_conninfo = '{}'\n", self.url()));
        self.revive();
        standby.revive();
        standby
    }

    /// Writes a file of its data directory.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let data = self.directory.path().join("data");
        let (file, owner) = (data.join(name), data.metadata().unwrap().uid());
        std::fs::write(&file, content).unwrap();
        std::fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
        std::os::unix::fs::chown(file, Some(owner), None).unwrap();
    }

    /// The first value of a query, or the empty text.
    pub fn value(&self, sql: &str) -> String {
        schema::execute(&self.url(), sql).unwrap_or_default()
    }

    pub fn set(&self, setting: &str, value: &str) {
        self.value(&format!("ALTER SYSTEM SET {setting} = '{value}'"));
        self.value("SELECT pg_reload_conf()");
        eventually(|| self.value(&format!("SHOW {setting}")), value);
    }

    /// Stops the postmaster, and those of Flowstead's sessions that meet a condition on `pg_stat_activity`.
    pub fn freeze(&self, condition: &str) -> Frozen {
        let sessions = self.value(&format!(
            "SELECT string_agg(pid::text, ' ') FROM pg_stat_activity WHERE application_name = 'flowstead' AND {condition}"
        ));
        let postmaster = self.process.as_ref().unwrap().id().cast_signed();
        let frozen =
            Frozen([postmaster].into_iter().chain(sessions.split(' ').map(|id| id.parse().unwrap())).collect());
        frozen.signal(libc::SIGSTOP);
        frozen
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(Path::new(&provided("TEST_POSTGRES_BIN")).join(name));
        command.current_dir(self.directory.path()).env("LC_ALL", "C");
        command.env("LD_LIBRARY_PATH", std::env::var("TEST_POSTGRES_LIBRARIES").unwrap_or_default());
        // SAFETY: it has no preconditions.
        if unsafe { libc::geteuid() } == 0 {
            // PostgreSQL refuses to run as root.
            std::os::unix::fs::chown(self.directory.path(), Some(NOBODY), None).unwrap();
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn url(&self) -> String {
        format!("postgres://tester@127.0.0.1:{}/postgres", self.port)
    }

    pub fn revive(&mut self) {
        let mut command = self.program("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-F", "-p", &self.port.to_string()]);
        self.process = Some(command.stderr(Stdio::null()).spawn().unwrap());
        let state = || std::fs::read_to_string(self.directory.path().join("data/postmaster.pid")).unwrap_or_default();
        wait_for("PostgreSQL", || state().lines().any(|line| line.starts_with("ready")).then_some(()));
    }

    /// Ends PostgreSQL at once, so that it has to recover from its log.
    pub fn kill(&mut self) {
        self.end(libc::SIGQUIT);
    }

    fn end(&mut self, signal: libc::c_int) {
        if let Some(mut process) = self.process.take() {
            // SAFETY: the process is our child and has not been waited for, so the id is still its own.
            unsafe { libc::kill(process.id().cast_signed(), signal) };
            process.wait().unwrap();
        }
    }
}

/// Processes of a test's own PostgreSQL, which go on when this is dropped.
pub struct Frozen(Vec<libc::pid_t>);

impl Frozen {
    fn signal(&self, signal: libc::c_int) {
        for id in &self.0 {
            // SAFETY: it has no preconditions.
            unsafe { libc::kill(*id, signal) };
        }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.signal(libc::SIGCONT);
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}
