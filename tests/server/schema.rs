//! Gives each test a PostgreSQL schema of its own for its store.

use tokio_postgres::NoTls;

/// Runs statements, and returns the first value that they give.
pub fn execute(url: &str, sql: &str) -> Option<String> {
    let run = async {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(connection);
        client.simple_query(sql).await.unwrap().iter().find_map(|message| match message {
            tokio_postgres::SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        })
    };
    let on_own_runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(run);
    std::thread::scope(|scope| scope.spawn(on_own_runtime).join().unwrap())
}

/// The URL of a new schema in a database.
pub fn create(url: &str) -> String {
    let name = format!("test_{}", uuid::Uuid::new_v4().simple());
    execute(url, &format!("CREATE SCHEMA {name}"));
    format!("{url}?options=-csearch_path%3D{name}")
}

/// With `TEST_STORE` set to a database, every test runs on the PostgreSQL store.
pub fn of_this_run() -> Option<String> {
    std::env::var("TEST_STORE").ok().map(|url| create(&url))
}
