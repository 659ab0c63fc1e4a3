//! A test's own database, in SQLite or on one of the servers that `scripts/test-integration` starts.

use mysql_async::prelude::Queryable;
use serde_json::{Value, json};
use tokio_postgres::SimpleQueryMessage;

use crate::harness::{eventually, lines};
use crate::peers::{PASSWORD, Relay, USER, provided_port};
use crate::site::{Site, merged, settings};

/// Makes a test of a function on each of the named databases.
macro_rules! on_databases {
    ($contract:ident: $($engine:ident),+) => {
        mod $contract {
            use crate::databases::{Database, Engine};

            fn run(engine: Engine) {
                let mut site = crate::site::Site::start();
                let database = Database::create(engine, &site);
                super::$contract(&mut site, &database);
            }

            $(crate::databases::on_databases!(@$engine);)+
        }
    };
    (@sqlite) => {
        #[test]
        fn sqlite() {
            run(Engine::Sqlite);
        }
    };
    (@postgres) => { crate::databases::on_databases!(@postgres, Postgres); };
    (@mysql) => { crate::databases::on_databases!(@mysql, Mysql); };
    (@mariadb) => { crate::databases::on_databases!(@mariadb, Mariadb); };
    (@$name:ident, $engine:ident) => {
        #[test]
        #[ignore = "needs the servers of scripts/test-integration"]
        fn $name() {
            run(Engine::$engine);
        }
    };
}

macro_rules! on_each_database {
    ($($contract:ident),* $(,)?) => {
        $(crate::databases::on_databases!($contract: sqlite, postgres, mysql, mariadb);)*
    };
}

pub(crate) use {on_databases, on_each_database};

/// A kind of database. The servers keep Central European time.
#[derive(Clone, Copy, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
    Mysql,
    Mariadb,
}

impl Engine {
    pub fn is_mysql(self) -> bool {
        matches!(self, Self::Mysql | Self::Mariadb)
    }

    fn port(self) -> u16 {
        provided_port(match self {
            Self::Mysql => "MYSQL",
            Self::Mariadb => "MARIADB",
            _ => "POSTGRES",
        })
    }
}

enum Connection {
    Sqlite(rusqlite::Connection),
    Postgres(tokio_postgres::Client),
    Mysql(mysql_async::Conn),
}

pub struct Session {
    connection: Connection,
    runtime: tokio::runtime::Runtime,
}

impl Session {
    /// `name` is a path for SQLite.
    fn open(engine: Engine, name: &str) -> Self {
        Self::open_at(engine, name, || engine.port())
    }

    fn open_at(engine: Engine, name: &str, port: impl Fn() -> u16) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let connection = match engine {
            Engine::Sqlite => Connection::Sqlite(rusqlite::Connection::open(name).unwrap()),
            Engine::Postgres => {
                let mut config = tokio_postgres::Config::new();
                config.host("127.0.0.1").port(port()).user(USER).password(PASSWORD).dbname(name);
                let (client, connection) = runtime.block_on(config.connect(tokio_postgres::NoTls)).unwrap();
                runtime.spawn(connection);
                Connection::Postgres(client)
            }
            Engine::Mysql | Engine::Mariadb => {
                let options = mysql_async::OptsBuilder::default().tcp_port(port()).prefer_socket(false);
                let options = options.user(Some(USER)).pass(Some(PASSWORD)).db_name(Some(name));
                let options = options
                    .init(vec!["SET NAMES utf8mb4, autocommit = 1, sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'"]);
                Connection::Mysql(runtime.block_on(mysql_async::Conn::new(options)).unwrap())
            }
        };
        Self { connection, runtime }
    }

    /// Runs one statement, and returns the first column of its rows as text.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Vec<String> {
        match &mut self.connection {
            Connection::Sqlite(connection) => {
                let text = |row: &rusqlite::Row<'_>| row.get(0).or_else(|_| row.get(0).map(|n: i64| n.to_string()));
                connection.prepare(sql).unwrap().query_map([], text).unwrap().map(Result::unwrap).collect()
            }
            Connection::Postgres(client) => {
                let text = |message| {
                    if let SimpleQueryMessage::Row(row) = message { row.get(0).map(str::to_owned) } else { None }
                };
                self.runtime.block_on(client.simple_query(sql)).unwrap().into_iter().filter_map(text).collect()
            }
            Connection::Mysql(connection) => self.runtime.block_on(connection.query(sql)).unwrap(),
        }
    }

    /// Runs statements that have semicolons between them.
    #[track_caller]
    pub fn script(&mut self, sql: &str) {
        match &mut self.connection {
            Connection::Sqlite(connection) => connection.execute_batch(sql).unwrap(),
            Connection::Postgres(client) => self.runtime.block_on(client.batch_execute(sql)).unwrap(),
            Connection::Mysql(_) => sql.split(';').for_each(|statement| drop(self.run(statement))),
        }
    }

    /// The values of the column `n`, as rows.
    pub fn numbers(&mut self, table: &str) -> Vec<Value> {
        self.run(&format!("SELECT n FROM {table}")).iter().map(|n| json!({"n": n.parse::<u64>().unwrap()})).collect()
    }
}

pub struct Database {
    pub engine: Engine,
    pub name: String,
    /// The relay through which connectors reach a server.
    pub relay: Option<Relay>,
}

impl Database {
    pub fn create(engine: Engine, site: &Site) -> Self {
        let first = match engine {
            Engine::Sqlite => return Self { engine, name: site.path("test.db").display().to_string(), relay: None },
            Engine::Postgres => "postgres",
            Engine::Mysql | Engine::Mariadb => "test",
        };
        let name = format!("d{}", uuid::Uuid::new_v4().simple());
        let mut session = Session::open(engine, first);
        session.run(&format!("CREATE DATABASE {name}"));
        if engine == Engine::Postgres {
            session.run(&format!("ALTER DATABASE {name} SET timezone = 'Europe/Berlin'"));
        }
        Self { engine, name, relay: Some(Relay::to(engine.port())) }
    }

    pub fn session(&self) -> Session {
        Session::open(self.engine, &self.name)
    }

    /// A session through the pooler on this port.
    pub fn session_at(&self, port: u16) -> Session {
        Session::open_at(self.engine, &self.name, || port)
    }

    pub fn url(&self) -> String {
        let scheme = match self.engine {
            Engine::Postgres => "postgresql",
            Engine::Mysql => "mysql",
            _ => "mariadb",
        };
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

    /// Starts a source of a table into a new topic of the same name.
    pub fn source(&self, site: &Site, table: &str, more: Value) -> String {
        site.connect(self.connector(site, "source", &site.topic(table, 1), table, more))
    }

    /// Sends rows, which are JSON text, to a table through a new topic of the same name, and waits until each has been
    /// written or refused. Returns the errors of those that were refused.
    #[track_caller]
    pub fn write(&self, site: &Site, table: &str, more: Value, rows: &[&str]) -> Vec<String> {
        let topic = site.topic(table, 1);
        site.post(&format!("/topics/{topic}/events"), lines(rows)).ok();
        let sink = site.connect(self.connector(site, "sink", &topic, table, more));
        settled(site, &sink, rows.len())
    }
}

/// Waits until a connector has handled so many rows, and returns the errors of its dead letters.
#[track_caller]
pub fn settled(site: &Site, connector: &str, rows: usize) -> Vec<String> {
    let handled = || site.count(connector, "rows") + site.count(connector, "rejected");
    eventually(|| (handled(), site.get(connector).json()["error"].clone()), (rows as u64, Value::Null));
    serde_json::from_value(site.pluck(&format!("{connector}/dead-letters"), "error")).unwrap()
}

/// Waits until a connector's `lastError` contains `part`.
#[track_caller]
pub fn wait_for_last_error(site: &Site, connector: &str, part: &str) {
    let note = || site.get(connector).json()["lastError"]["message"].as_str().unwrap_or_default().to_owned();
    eventually(|| Some(note()).filter(|note| !note.contains(part)), None::<String>);
}
