//! Random views on the real server, compared with their queries after every step.

#[path = "../../src/sql/engine/view_planner/tests/generator.rs"]
mod generator;

use self::generator::Generator;
use crate::harness::{Client, Server};

const VIEWS: usize = 8;
const STEPS: usize = 4;

fn change(server: &Client, generator: &mut Generator) {
    generator.changes().iter().for_each(|change| drop(server.sql(&change.sql())));
}

#[test]
fn random_views_equal_their_queries_through_restarts() {
    let (mut server, mut generator) = (Server::start(), Generator::new(crate::ledger::seeded().u64(..)));
    let fixed_rows = generator::fixed_rows().map(|change| change.sql());
    generator::definitions().iter().chain(&fixed_rows).for_each(|statement| drop(server.sql(statement)));
    let mut queries = Vec::new();
    for step in 0..STEPS {
        // The first views see every change, and the later ones fill from the rows that there are.
        while queries.len() < VIEWS.min(VIEWS / 2 + 2 * step) {
            let (number, query) = (queries.len(), generator.query());
            server.sql(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}"));
            queries.push(query);
        }
        if step == 1 {
            let united = "SELECT a, x FROM v0 UNION ALL SELECT v1.b, keyed.x FROM v1 JOIN keyed ON keyed.id = v1.a";
            server.sql(&format!("CREATE MATERIALIZED VIEW v{} AS {united}", queries.len()));
            queries.push(united.to_owned());
        }
        change(&server, &mut generator);
        if step % 2 == 1 {
            server.crash();
        }
        server.sql("FLUSH");
        for (number, query) in queries.iter().enumerate() {
            assert_eq!(server.sorted_rows(&format!("SELECT * FROM v{number}")), server.sorted_rows(query), "{query}");
        }
    }
    for view in server.get("/data/views").json().as_array().unwrap() {
        assert!(view["status"] == "RUNNING" && view["deadLetters"] == 0, "{view}");
    }
}
