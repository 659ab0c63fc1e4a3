//! A server with a folder that its connectors may use, and the Ohara requests that tests share.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Client, Server, eventually, lines, wait_for};

pub struct Site {
    pub server: Server,
    /// A client for paths under `/v0`.
    api: Client,
    root: TempDir,
}

impl std::ops::Deref for Site {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.api
    }
}

impl Site {
    pub fn start() -> Self {
        Self::with(Server::with)
    }

    /// `start` is given the flags that allow the folder.
    pub fn with(start: impl FnOnce(&[&str]) -> Server) -> Self {
        let root = TempDir::new().unwrap();
        let server = start(&["--connector-roots", root.path().to_str().unwrap()]);
        Self { api: server.under("/v0"), server, root }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// Settings that read the folder `in` into a topic, with `done` and `bad` beside it.
    pub fn folder_source(&self, topic: &str, more: Value) -> Value {
        std::fs::create_dir_all(self.path("in")).unwrap();
        let folders = json!({"input.folder": self.path("in"), "completed.folder": self.path("done"), "error.folder": self.path("bad")});
        merged([settings("folder-source", topic), folders, quick_polls(), more])
    }

    /// Settings that write a topic into the folder `out`.
    pub fn folder_sink(&self, topic: &str, more: Value) -> Value {
        merged([
            settings("folder-sink", topic),
            json!({"output.folder": self.path("out"), "rotate.interval.ms": 50}),
            more,
        ])
    }

    pub fn drop_file(&self, name: &str, content: impl AsRef<[u8]>) {
        deliver(&self.path("in"), name, content);
    }
}

pub fn settings(class: &str, topic: &str) -> Value {
    json!({"connector.class": class, "topics": [topic]})
}

pub fn quick_polls() -> Value {
    json!({"file.stable.ms": 20, "poll.interval.ms": 20})
}

pub fn merged<const N: usize>(objects: [Value; N]) -> Value {
    objects.iter().flat_map(|object| object.as_object().unwrap().clone()).collect()
}

/// `columns` from names and types.
pub fn columns(columns: &[(&str, &str)]) -> Value {
    json!({"columns": columns.iter().map(|(name, kind)| json!({"name": name, "dataType": kind})).collect::<Value>()})
}

/// Puts a whole file into a folder at once.
pub fn deliver(folder: &Path, name: &str, content: impl AsRef<[u8]>) {
    std::fs::write(folder.join(".upload"), content).unwrap();
    std::fs::rename(folder.join(".upload"), folder.join(name)).unwrap();
}

/// The sorted names in a folder, hidden ones included. A missing folder has none.
pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().into_iter().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// The text of each file that a sink has published, in the order of their names.
pub fn published(folder: &Path) -> Vec<String> {
    let names = names_in(folder).into_iter().filter(|name| !name.starts_with('.'));
    names.map(|name| std::fs::read_to_string(folder.join(name)).unwrap()).collect()
}

/// The rows of the JSON Lines files that a sink has published.
pub fn published_rows(folder: &Path) -> Vec<Value> {
    published(folder).concat().lines().map(|line| line.parse().unwrap()).collect()
}

pub fn numbered(numbers: impl IntoIterator<Item = u64>) -> impl Iterator<Item = Value> {
    numbers.into_iter().map(|n| json!({"n": n}))
}

/// Asserts that the member `n` of the rows has each number below `count` once.
#[track_caller]
pub fn assert_each_once(rows: &[Value], count: u64) {
    let mut numbers: Vec<_> = rows.iter().map(|row| row["n"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    let wrong = (0..).zip(&numbers).find(|(expected, found)| expected != *found);
    assert_eq!((wrong, numbers.len() as u64), (None, count));
}

/// The Ohara requests, for a client under `/v0`. A connector is known by its path.
impl Client {
    /// Creates an object, and returns its id.
    #[track_caller]
    pub fn create(&self, collection: &str, body: Value) -> String {
        self.post(collection, body.to_string()).json()["id"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn topic(&self, name: &str, partitions: u32) -> String {
        self.create("/topics", json!({"name": name, "numberOfPartitions": partitions}))
    }

    #[track_caller]
    pub fn produce(&self, topic: &str, rows: impl IntoIterator<Item = Value>) {
        self.post(&format!("/topics/{topic}/events"), lines(rows)).ok();
    }

    #[track_caller]
    pub fn topic_rows(&self, topic: &str) -> Vec<Value> {
        let bodies = self.pluck(&format!("/topics/{topic}/events"), "body");
        bodies.as_array().unwrap().iter().map(|body| body.as_str().unwrap().parse().unwrap()).collect()
    }

    #[track_caller]
    pub fn connector(&self, settings: Value) -> String {
        format!("/connectors/{}", self.create("/connectors", settings))
    }

    /// Makes a connector and starts it.
    #[track_caller]
    pub fn connect(&self, settings: Value) -> String {
        let connector = self.connector(settings);
        self.act(&connector, "start");
        connector
    }

    #[track_caller]
    pub fn act(&self, object: &str, action: &str) -> Value {
        self.put(&format!("{object}/{action}"), "").json()
    }

    #[track_caller]
    pub fn count(&self, connector: &str, counter: &str) -> u64 {
        let shown = self.get(connector).json();
        assert_ne!(shown["state"], "FAILED", "{}", shown["error"]);
        let counters = shown["metrics"]["counters"].as_array().unwrap();
        counters.iter().find(|found| found["name"] == counter).unwrap()["value"].as_u64().unwrap()
    }

    /// Waits until the connector has handled exactly `rows` rows.
    #[track_caller]
    pub fn reaches(&self, connector: &str, rows: u64) {
        eventually(|| self.count(connector, "rows"), rows);
    }

    /// Waits until the connector has handled at least `rows` rows.
    #[track_caller]
    pub fn passes(&self, connector: &str, rows: u64) {
        wait_for("a connector to get on", || (self.count(connector, "rows") >= rows).then_some(()));
    }

    /// Waits until the connector shows an error, and asserts its state and the cause.
    #[track_caller]
    pub fn wait_for_error(&self, connector: &str, state: &str, cause: &str) {
        let shown =
            wait_for("an error", || Some(self.get(connector).json()).filter(|shown| shown["error"].is_string()));
        assert!(shown["state"] == state && shown["error"].as_str().unwrap().contains(cause), "{shown}");
    }
}
