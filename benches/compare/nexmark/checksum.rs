//! A checksum of rows of whole numbers, in any order, that Rust and SQL both compute.

/// The square of a remainder fits in a BIGINT.
const PRIME: i64 = 1_000_000_007;

#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub struct Checksum {
    pub rows: i64,
    pub sum: i64,
}

fn weight(place: usize) -> i64 {
    3 + 28 * (place * place) as i64
}

impl Checksum {
    /// Each row's hash is squared, so that two rows can't swap values unnoticed.
    pub fn of<const N: usize>(rows: impl IntoIterator<Item = [i64; N]>) -> Self {
        rows.into_iter().fold(Self::default(), |Self { rows, sum }, row| {
            let hash = row.iter().enumerate().map(|(place, value)| value * weight(place)).sum::<i64>() % PRIME;
            Self { rows: rows + 1, sum: sum + hash * hash % PRIME }
        })
    }

    /// The query for the checksum of a view. Each of the columns is an expression, or `ms(COLUMN)` for a time.
    pub fn query(view: &str, columns: &[&str]) -> String {
        let term = |(place, column): (usize, &&str)| {
            let number = match column.strip_prefix("ms(") {
                Some(rest) => format!("round(1000 * date_part('epoch', {rest})"),
                None => (*column).to_owned(),
            };
            format!("CAST({number} AS BIGINT) * {}", weight(place))
        };
        let terms = columns.iter().enumerate().map(term).collect::<Vec<_>>().join(" + ");
        format!("SELECT count(*), sum(h * h % {PRIME}) FROM (SELECT ({terms}) % {PRIME} AS h FROM {view}) AS hashes")
    }
}
