//! Real brokers that belong to one test, and the independent client.

use std::fs::File;
use std::io::{Seek, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Client, Server, wait_for};
use crate::peers::{Relay, RelayState, provided};
use crate::site::Site;

pub const TOKEN: &str = "a-secret-token";

fn installed(program: &str) -> PathBuf {
    Path::new(&provided("TEST_BROKERS")).join("bin").join(program)
}

fn free_ports(count: usize) -> Vec<u16> {
    let listeners: Vec<_> = (0..count).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
    listeners.iter().map(|listener| listener.local_addr().unwrap().port()).collect()
}

struct Node {
    command: Command,
    port: u16,
    process: Option<Child>,
}

impl Node {
    fn start(&mut self) {
        self.process = Some(self.command.spawn().unwrap());
        wait_for("a broker to listen", || TcpStream::connect(("127.0.0.1", self.port)).ok());
    }

    fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }
}

pub struct Broker {
    pub kind: &'static str,
    nodes: Vec<Node>,
    /// A relay in front of Tansu, to make outages with, since a restart would lose the data that Tansu keeps in memory.
    relay: Option<Relay>,
    directory: TempDir,
}

impl Broker {
    pub fn kafka() -> Self {
        let port = free_ports(1)[0];
        let (relay, mut command) = (Relay::to(port), Command::new(installed("tansu")));
        command.args(["broker", "--listener-url", &format!("tcp://127.0.0.1:{port}")]);
        command.args(["--advertised-listener-url", &format!("tcp://127.0.0.1:{}", relay.port)]);
        Self::start("kafka", vec![Node { command, port, process: None }], Some(relay))
    }

    /// Starts `count` NATS nodes, which are named by their numbers.
    pub fn nats(count: usize) -> Self {
        let ports = free_ports(2 * count);
        let routes: Vec<_> = ports[count..].iter().map(|port| format!("nats://127.0.0.1:{port}")).collect();
        let node = |number: usize| {
            let (mut command, name, port) = (Command::new(installed("nats-server")), number.to_string(), ports[number]);
            command.args(["--addr", "127.0.0.1", "--port", &port.to_string(), "--auth", TOKEN]);
            command.args(["--jetstream", "--store_dir", &name, "--name", &name]);
            if count > 1 {
                command.args(["--cluster_name", "test", "--cluster", &routes[number], "--routes", &routes.join(",")]);
            }
            Node { command, port, process: None }
        };
        Self::start("nats", (0..count).map(node).collect(), None)
    }

    fn start(kind: &'static str, nodes: Vec<Node>, relay: Option<Relay>) -> Self {
        let mut broker = Self { kind, nodes, relay, directory: TempDir::new().unwrap() };
        let log = File::options().create(true).append(true).open(broker.directory.path().join("log")).unwrap();
        for node in &mut broker.nodes {
            node.command.current_dir(broker.directory.path()).stdout(Stdio::null()).stderr(log.try_clone().unwrap());
            node.start();
        }
        broker
    }

    pub fn addresses(&self) -> Vec<String> {
        let ports = self.nodes.iter().map(|node| self.relay.as_ref().map_or(node.port, |relay| relay.port));
        ports.map(|port| format!("127.0.0.1:{port}")).collect()
    }

    /// The request body that registers this broker under the name `b`.
    pub fn record(&self) -> Value {
        let token = (self.kind == "nats").then_some(TOKEN);
        json!({"name": "b", "kind": self.kind, "addresses": self.addresses(), "token": token})
    }

    /// A server that has this broker registered.
    pub fn site(&self, more: &[&str]) -> Site {
        let site = Site::with(|flags| Server::with(&[flags, &["--broker-timeout-ms", "2000"], more].concat()));
        self.register_with(&site);
        site
    }

    pub fn register_with(&self, ohara: &Client) {
        // A new cluster takes a moment to elect its leader.
        wait_for("the broker", || (ohara.post("/brokers", self.record().to_string()).status == 200).then_some(()));
    }

    pub fn kill_leader_of(&mut self, topic: &str) {
        let leader: usize = self.ask("describe", topic, Value::Null)["leader"].as_str().unwrap().parse().unwrap();
        self.nodes[leader].kill();
    }

    pub fn go_down(&mut self) {
        match &self.relay {
            Some(relay) => relay.set(RelayState::Down),
            None => self.nodes.iter_mut().for_each(Node::kill),
        }
    }

    pub fn come_back(&mut self) {
        self.relay.iter().for_each(|relay| relay.set(RelayState::Up));
        self.nodes.iter_mut().filter(|node| node.process.is_none()).for_each(Node::start);
    }

    /// Kills its nodes, runs a line of shell in their folder, and starts them again.
    fn restart_after(&mut self, line: &str) {
        self.nodes.iter_mut().for_each(Node::kill);
        assert!(Command::new("sh").args(["-c", line]).current_dir(self.directory.path()).status().unwrap().success());
        self.nodes.iter_mut().for_each(Node::start);
    }

    pub fn restart(&mut self) {
        self.restart_after("true");
    }

    /// Copies the files of a single NATS server.
    pub fn save_store(&mut self) {
        self.restart_after("cp -a 0 saved");
    }

    pub fn restore_store(&mut self) {
        self.restart_after("rm -r 0 && cp -a saved 0");
    }

    pub fn try_ask(&self, command: &str, topic: &str, argument: &Value) -> Result<Value, String> {
        let mut input = tempfile::tempfile().unwrap();
        write!(input, "{argument}").and_then(|()| input.rewind()).unwrap();
        let mut python = Command::new(installed("python"));
        python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/brokers/client.py")).env("NATS_TOKEN", TOKEN);
        let output =
            python.args([self.kind, &self.addresses().join(","), command, topic]).stdin(input).output().unwrap();
        serde_json::from_slice(&output.stdout).map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())
    }

    /// Runs a command of the independent client.
    #[track_caller]
    pub fn ask(&self, command: &str, topic: &str, argument: Value) -> Value {
        self.try_ask(command, topic, &argument).unwrap_or_else(|error| panic!("{command} failed: {error}"))
    }

    pub fn read(&self, topic: &str) -> Vec<Value> {
        let records = wait_for("the broker's records", || self.try_ask("read", topic, &Value::Null).ok());
        records.as_array().unwrap().clone()
    }

    pub fn id_header(&self) -> &'static str {
        if self.kind == "kafka" { "Flowstead-Id" } else { "Nats-Msg-Id" }
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.nodes.iter_mut().for_each(Node::kill);
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.directory.path().join("log")).unwrap();
            let lines: Vec<_> = log.lines().filter(|line| !line.contains("[INF]")).collect();
            eprintln!("--- the end of the broker's log\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}

impl Client {
    /// Makes a topic on the broker `b`, and returns its path.
    #[track_caller]
    pub fn broker_topic(&self, name: &str, more: Value) -> String {
        let topic = crate::site::merged([json!({"name": name, "brokerClusterName": "b"}), more]);
        format!("/topics/{}", self.create("/topics", topic))
    }
}
