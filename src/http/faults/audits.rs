//! Checks the changes of the view `audit` in bank.sql for half transactions. The tests of the real binary use this too.

use serde_json::Value;

pub const STATEMENTS: &str = include_str!("bank.sql");
pub const APP: &str = include_str!("bank.js");

/// Asserts that every row that the view has had is balanced, and that the moves never go back. Returns their number in
/// the last row.
pub fn check(changes: impl IntoIterator<Item = Value>) -> u64 {
    let mut moves = 0;
    for row in changes.into_iter().map(|mut change| change["after"].take()).filter(|row| !row.is_null()) {
        let gaps = ["of_tables", "of_views", "of_stream", "direct"].map(|column| row[column].as_i64());
        assert_eq!(gaps, [Some(0); 4], "the view has shown a part of a transaction: {row}");
        assert!(row["moves"].as_u64() > Some(moves), "the view has gone back from {moves} moves: {row}");
        moves = row["moves"].as_u64().unwrap();
    }
    moves
}
