//! A test's own database, in SQLite or on one of the servers that `scripts/test-integration` starts.

use mysql_async::prelude::Queryable;
use serde_json::{Value, json};
use tokio_postgres::SimpleQueryMessage;

use crate::peers::{PASSWORD, Relay, USER, provided_port};
use crate::site::{Site, merged, settings};

#[derive(Clone, Copy, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
    Mariadb,
}

enum Link {
    Sqlite(rusqlite::Connection),
    Postgres(tokio_postgres::Client),
    Mariadb(mysql_async::Conn),
}

pub struct Session {
    link: Link,
    runtime: tokio::runtime::Runtime,
}

impl Session {
    /// `name` is a path for SQLite.
    fn open(engine: Engine, name: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let link = match engine {
            Engine::Sqlite => Link::Sqlite(rusqlite::Connection::open(name).unwrap()),
            Engine::Postgres => {
                let mut config = tokio_postgres::Config::new();
                config.host("127.0.0.1").port(provided_port("POSTGRES")).user(USER).password(PASSWORD).dbname(name);
                let (client, connection) = runtime.block_on(config.connect(tokio_postgres::NoTls)).unwrap();
                runtime.spawn(connection);
                Link::Postgres(client)
            }
            Engine::Mariadb => {
                let options =
                    mysql_async::OptsBuilder::default().tcp_port(provided_port("MARIADB")).prefer_socket(false);
                let options = options.user(Some(USER)).pass(Some(PASSWORD)).db_name(Some(name));
                let options = options.init(vec!["SET NAMES utf8mb4, sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'"]);
                Link::Mariadb(runtime.block_on(mysql_async::Conn::new(options)).unwrap())
            }
        };
        Self { link, runtime }
    }

    /// Runs one statement, and returns the first column of its rows as text.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Vec<String> {
        match &mut self.link {
            Link::Sqlite(connection) => {
                let text = |row: &rusqlite::Row<'_>| row.get(0).or_else(|_| row.get(0).map(|n: i64| n.to_string()));
                connection.prepare(sql).unwrap().query_map([], text).unwrap().map(Result::unwrap).collect()
            }
            Link::Postgres(client) => {
                let text = |message| {
                    if let SimpleQueryMessage::Row(row) = message { row.get(0).map(str::to_owned) } else { None }
                };
                self.runtime.block_on(client.simple_query(sql)).unwrap().into_iter().filter_map(text).collect()
            }
            Link::Mariadb(connection) => self.runtime.block_on(connection.query(sql)).unwrap(),
        }
    }

    /// The values of the column `n`, as rows.
    pub fn numbers(&mut self, table: &str) -> Vec<Value> {
        self.run(&format!("SELECT n FROM {table}")).iter().map(|n| json!({"n": n.parse::<u64>().unwrap()})).collect()
    }
}

pub struct Database {
    pub engine: Engine,
    name: String,
    /// Connectors reach a server through this.
    pub relay: Option<Relay>,
}

impl Database {
    pub fn create(engine: Engine, site: &Site) -> Self {
        let (server, first) = match engine {
            Engine::Sqlite => return Self { engine, name: site.path("test.db").display().to_string(), relay: None },
            Engine::Postgres => ("POSTGRES", "postgres"),
            Engine::Mariadb => ("MARIADB", "test"),
        };
        let name = format!("d{}", uuid::Uuid::new_v4().simple());
        Session::open(engine, first).run(&format!("CREATE DATABASE {name}"));
        Self { engine, name, relay: Some(Relay::to(provided_port(server))) }
    }

    pub fn session(&self) -> Session {
        Session::open(self.engine, &self.name)
    }

    pub fn url(&self) -> String {
        let scheme = if self.engine == Engine::Postgres { "postgresql" } else { "mariadb" };
        match &self.relay {
            Some(relay) => format!("jdbc:{scheme}://127.0.0.1:{}/{}", relay.port, self.name),
            None => format!("jdbc:sqlite:{}", self.name),
        }
    }

    /// Settings for a `source` or a `sink`, which refer to a stored connection. A source follows the column `at`.
    pub fn connector(&self, site: &Site, side: &str, topic: &str, table: &str, more: Value) -> Value {
        let id = site.create("/jdbc", json!({"name": "db", "url": self.url(), "user": USER, "password": PASSWORD}));
        let own = json!({"jdbc.id": id, format!("{side}.table.name"): table, "source.timestamp.column.name": "at", "poll.interval.ms": 20});
        merged([settings(&format!("jdbc-{side}"), topic), own, more])
    }
}
