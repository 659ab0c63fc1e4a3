//! Random queries of all that a materialized view maintains, and random changes of their inputs, as SQL text. It
//! depends only on fastrand, since the server's tests include it too.
//!
//! Every query has the columns `a` and `b`, which are integers, the text `x` and the timestamp `ts`, so any query can
//! be the input of any other. No result depends on how ties are broken, no expression fails, and no event is late.

use fastrand::Rng;

pub const COLUMNS: &str = "id BIGINT, a BIGINT, b INT, x TEXT, ts TIMESTAMP";
pub const LATENESS_MS: i64 = 2000;
/// The first two are streams by the event time `ts`. The others are tables, and all but `bag` have the primary key
/// `id`. `fixed` has the rows of [`fixed_rows`], and never changes.
pub const RELATIONS: [&str; 5] = ["s", "r", "keyed", "bag", "fixed"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Row {
    pub id: i64,
    pub a: Option<i64>,
    pub b: Option<i64>,
    pub x: Option<&'static str>,
    pub ts_ms: Option<i64>,
}

/// The relation is an index into [`RELATIONS`].
#[derive(Debug, Clone, Copy)]
pub enum Change {
    Insert(usize, Row),
    /// Deletes the rows with this id.
    Delete(usize, i64),
    /// Gives the rows with this row's id its other values.
    Update(usize, Row),
}

impl Change {
    pub fn sql(&self) -> String {
        let values = |row: &Row| {
            let (x, ts) = (row.x.map(|x| format!("'{x}'")), row.ts_ms.map(|ms| format!("to_timestamp_millis({ms})")));
            [row.a.map(|a| a.to_string()), row.b.map(|b| b.to_string()), x, ts].map(|it| it.unwrap_or("NULL".into()))
        };
        match self {
            Self::Insert(to, row) => {
                format!("INSERT INTO {} VALUES ({}, {})", RELATIONS[*to], row.id, values(row).join(", "))
            }
            Self::Delete(from, id) => format!("DELETE FROM {} WHERE id = {id}", RELATIONS[*from]),
            Self::Update(table, row) => {
                let [a, b, x, ts] = values(row);
                format!("UPDATE {} SET a = {a}, b = {b}, x = {x}, ts = {ts} WHERE id = {}", RELATIONS[*table], row.id)
            }
        }
    }
}

/// The statements that create the relations.
pub fn definitions() -> Vec<String> {
    let options = format!("WITH (event_time = 'ts', lateness = '{} seconds')", LATENESS_MS / 1000);
    let definition = |name: &str| match name {
        "s" | "r" => format!("CREATE STREAM {name} ({COLUMNS}) {options}"),
        "bag" => format!("CREATE TABLE bag ({COLUMNS})"),
        _ => format!("CREATE TABLE {name} ({COLUMNS}, PRIMARY KEY (id))"),
    };
    RELATIONS.map(definition).into()
}

pub fn fixed_rows() -> [Change; 3] {
    [(0, Some(1), Some("p")), (1, None, Some("q")), (3, Some(2), None)]
        .map(|(id, a, x)| Change::Insert(4, Row { id, a, b: Some(id), x, ts_ms: Some(id * 1000) }))
}

pub struct Generator {
    rng: Rng,
    /// No event is after this time, which begins before 1970.
    pub time_ms: i64,
    ids_in_keyed: Vec<i64>,
    names: usize,
    /// Whether queries may call `now()`.
    pub uses_clock: bool,
    /// Whether the present query keeps to streams and to their event times, so that its state can expire.
    is_timed: bool,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let rng = Rng::with_seed(seed);
        Self { rng, time_ms: -3000, ids_in_keyed: Vec::new(), names: 0, uses_clock: false, is_timed: false }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.rng.usize(..count) == 0
    }

    fn row(&mut self) -> Row {
        let (id, a, b) = (self.rng.i64(0..6), self.rng.i64(0..4), self.rng.i64(0..3));
        let (x, ts_ms) = (self.pick(&["p", "q", ""]), self.time_ms - 500 * self.rng.i64(0..=LATENESS_MS / 500));
        let [has_a, has_b, has_x, has_ts] = [7, 7, 7, 15].map(|count| !self.one_in(count));
        Row { id, a: has_a.then_some(a), b: has_b.then_some(b), x: has_x.then_some(x), ts_ms: has_ts.then_some(ts_ms) }
    }

    /// Some changes, each of which succeeds after those before it.
    pub fn changes(&mut self) -> Vec<Change> {
        self.time_ms += 500 * self.rng.i64(0..5);
        let mut changes = Vec::new();
        for _ in 0..self.rng.usize(4..14) {
            let (relation, row) = (self.rng.usize(..4), self.row());
            let (is_keyed, is_taken) = (relation == 2, self.ids_in_keyed.contains(&row.id));
            if relation >= 2 && self.one_in(3) {
                self.ids_in_keyed.retain(|id| !is_keyed || *id != row.id);
                changes.push(Change::Delete(relation, row.id));
            } else if (is_keyed && is_taken) || (relation == 3 && self.one_in(5)) {
                changes.push(Change::Update(relation, row));
            } else {
                self.ids_in_keyed.extend(is_keyed.then_some(row.id));
                let copies = if !is_keyed && self.one_in(4) { 2 } else { 1 };
                changes.extend(vec![Change::Insert(relation, row); copies]);
            }
        }
        changes
    }

    pub fn query(&mut self) -> String {
        self.is_timed = self.one_in(3);
        let depth = self.pick(&[1, 1, 2, 2, 2, 3]);
        self.select(depth)
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("q{}", self.names)
    }

    /// An input for a `FROM` clause, and its alias.
    fn input(&mut self, depth: usize) -> (String, String) {
        let alias = self.name();
        let relation = match depth {
            0 if self.one_in(2) => self.relation().to_owned(),
            _ => format!("({})", self.select(depth)),
        };
        (format!("{relation} AS {alias}"), alias)
    }

    fn relation(&mut self) -> &'static str {
        if self.is_timed { self.pick(&["s", "r"]) } else { self.pick(&["s", "r", "keyed", "keyed", "bag", "bag"]) }
    }

    fn seconds(&mut self) -> String {
        format!("INTERVAL '{} seconds'", self.pick(&["1", "1.5", "2", "3"]))
    }

    fn number(&mut self, of: &str) -> String {
        let forms = ["@.a", "@.a", "@.b", "@.b", "@.a + @.b", "@.a % 2", "coalesce(@.a, @.b)", "length(@.x)"];
        self.pick(&forms).replace('@', of)
    }

    fn condition(&mut self, of: &str) -> String {
        let forms =
            ["@.a < 3", "@.a <> @.b", "@.x = 'p' OR @.b > 0", "@.b IS NOT NULL", "@.a IN (0, 1, 3)", "@.x <> ''"];
        format!("({})", self.pick(&forms).replace('@', of))
    }

    fn select(&mut self, depth: usize) -> String {
        let Some(below) = depth.checked_sub(1) else {
            return format!("SELECT {} AS a, b, x, ts FROM {}", self.pick(&["a", "id"]), self.relation());
        };
        let kind = if self.is_timed && self.one_in(3) { self.pick(&[4, 4, 11]) } else { self.rng.usize(..15) };
        match kind {
            0 => self.rows(below),
            1 | 2 => self.grouped(below),
            3..=5 => self.join(below),
            6 => self.set_operation(below),
            7 | 8 => self.subquery(below),
            9 | 10 => self.ordered(below),
            11 | 12 => self.windowed(below),
            13 => self.shared(below),
            _ => self.lookup(),
        }
    }

    fn rows(&mut self, depth: usize) -> String {
        let (from, q) = self.input(depth);
        let (number, condition, seconds) = (self.number(&q), self.condition(&q), self.seconds());
        match self.rng.usize(..if self.uses_clock { 7 } else { 4 }) {
            0 => format!("SELECT {number} AS a, b, x || 'y' AS x, ts + {seconds} AS ts FROM {from} WHERE {condition}"),
            1 => format!("SELECT DISTINCT {number} AS a, b, x, ts FROM {from}"),
            2 => format!("SELECT unnest(CASE WHEN b > 0 THEN [a, a, 1] END) AS a, b, x, ts FROM {from}"),
            3 => format!("SELECT a, n AS b, x, ts FROM {from} JOIN (VALUES (0), (1), (1)) AS v (n) ON n <= b"),
            4 => format!("SELECT a, b, x, ts FROM {from} WHERE ts BETWEEN now() - {seconds} AND now()"),
            _ => format!(
                "SELECT a, b, x, ts FROM {from} WHERE now() - {seconds} {} ts",
                self.pick(&["<", "<=", ">", ">="])
            ),
        }
    }

    fn aggregate(&mut self, of: &str) -> String {
        let (number, condition) = (self.number(of), self.condition(of));
        let filter = if self.one_in(4) { format!(" FILTER (WHERE {condition})") } else { String::new() };
        let distinct = if self.one_in(4) { "DISTINCT " } else { "" };
        match self.pick(&[
            "count", "count", "sum", "sum", "min", "max", "*", "avg", "var_pop", "stddev", "bool_and", "bool_or",
        ]) {
            "*" => format!("count(*){filter}"),
            // The odd fraction keeps results away from where an error in the last digit would show.
            name @ ("avg" | "var_pop" | "stddev") => format!("CAST({name}({number}){filter} * 2 + 0.01234 AS BIGINT)"),
            name @ ("bool_and" | "bool_or") => format!("CAST({name}({condition}) AS INT)"),
            name => format!("{name}({distinct}{number}){filter}"),
        }
    }

    fn grouped(&mut self, depth: usize) -> String {
        let (from, q) = self.input(depth);
        let (one, other, number) = (self.aggregate(&q), self.aggregate(&q), self.number(&q));
        let having = self.pick(&["", "", " HAVING count(*) > 1"]);
        match if self.is_timed { 0 } else { self.rng.usize(..5) } {
            0 => format!("SELECT {q}.a, {one} AS b, min(x) AS x, ts FROM {from} GROUP BY ts, {q}.a{having}"),
            1 => format!("SELECT {one} AS a, {other} AS b, max(x) AS x, min(ts) AS ts FROM {from}{having}"),
            2 => format!("SELECT {number} AS a, {one} AS b, min(x) AS x, max(ts) AS ts FROM {from} GROUP BY 1{having}"),
            3 => format!("SELECT {one} AS a, {other} AS b, x, max(ts) AS ts FROM {from} GROUP BY x, {q}.b{having}"),
            _ => {
                let sets = self.pick(&["ROLLUP (x, ts)", "CUBE (ts, x)", "GROUPING SETS ((x), (ts), (x))"]);
                format!("SELECT grouping(x, ts) AS a, {one} AS b, x, ts FROM {from} GROUP BY {sets}")
            }
        }
    }

    /// How a row of one input matches a row of another.
    fn matching(&mut self, l: &str, r: &str) -> String {
        let keys = ["<.a = >.a", "<.a = >.a", "<.a = >.b", "<.x = >.x AND <.b = >.b", "<.a + 1 = >.a", "<.ts = >.ts"];
        let mut parts = vec![self.pick(&keys).replace('<', l).replace('>', r)];
        if self.is_timed || self.one_in(5) {
            let (before, after) = (self.seconds(), self.seconds());
            parts.push(match self.rng.usize(..5) {
                0 | 1 => format!("{l}.ts = {r}.ts"),
                2 => format!("{l}.ts BETWEEN {r}.ts - {before} AND {r}.ts + {after}"),
                3 => format!("{l}.ts > {r}.ts AND {l}.ts - {after} < {r}.ts"),
                _ => format!("{l}.ts + {after} <= {r}.ts"),
            });
        }
        match self.rng.usize(..9) {
            0 => parts.push(format!("{l}.b <= {r}.b")),
            1 => parts.push(self.condition(l)),
            2 => parts.push(self.condition(r)),
            3 => parts[0] = format!("{l}.a > {r}.a + 1"),
            _ => {}
        }
        parts.join(" AND ")
    }

    fn join(&mut self, depth: usize) -> String {
        let lesser = self.rng.usize(..=depth);
        let ((left, l), (right, r)) = (self.input(depth), self.input(lesser));
        let kind = self.pick(&["", "", "", "LEFT ", "LEFT ", "RIGHT ", "FULL ", "LEFT SEMI ", "RIGHT ANTI "]);
        let on = if self.one_in(12) { format!("{l}.a IS NOT DISTINCT FROM {r}.a") } else { self.matching(&l, &r) };
        let [a, b, x, ts] = match kind {
            "LEFT SEMI " => [&l; 4],
            "RIGHT ANTI " => [&r; 4],
            _ => [&l, &r, self.pick(&[&l, &r]), self.pick(&[&l, &r])],
        };
        let condition = if self.one_in(5) { format!(" WHERE {}", self.condition(x)) } else { String::new() };
        let second = self.pick(&["a", "b"]);
        format!("SELECT {a}.a, {b}.{second} AS b, {x}.x, {ts}.ts FROM {left} {kind}JOIN {right} ON {on}{condition}")
    }

    fn set_operation(&mut self, depth: usize) -> String {
        let operation =
            self.pick(&["UNION", "UNION ALL", "UNION ALL", "EXCEPT", "EXCEPT ALL", "INTERSECT", "INTERSECT ALL"]);
        let columns = match self.is_timed {
            true => "a, b, x, ts",
            false => self.pick(&["a, b, x, ts", "a, 1 AS b, x, to_timestamp_micros(0) AS ts"]),
        };
        let ((left, _), (right, _)) = (self.input(depth), self.input(depth.min(1)));
        format!("SELECT {columns} FROM {left} {operation} SELECT {columns} FROM {right}")
    }

    fn subquery(&mut self, depth: usize) -> String {
        let ((outer, l), (inner, r)) = (self.input(depth), self.input(depth.min(1)));
        let (not, on, condition) = (self.pick(&["", "NOT "]), self.matching(&l, &r), self.condition(&r));
        let (aggregate, own) = (self.pick(&["count(*)", "max(@.b)", "sum(@.a)"]).replace('@', &r), self.condition(&l));
        let test = match self.rng.usize(..9) {
            0 | 1 => format!("{not}EXISTS (SELECT 1 FROM {inner} WHERE {on})"),
            2 | 3 => format!("{l}.a {not}IN (SELECT {r}.a FROM {inner} WHERE {condition})"),
            // DataFusion can't plan this with a value that it has to cast and that the condition reads too.
            4 => format!("{l}.x {not}IN (SELECT {r}.x FROM {inner} WHERE {on})"),
            5 => format!("{l}.a {} (SELECT {aggregate} FROM {inner})", self.pick(&["=", "<"])),
            6 => format!("{l}.b < (SELECT {aggregate} FROM {inner} WHERE {r}.a = {l}.a)"),
            7 => format!("{l}.a = (SELECT {r}.a FROM {inner} GROUP BY {r}.a HAVING {r}.a = 1)"),
            _ => format!("{l}.a > {} (SELECT {r}.b FROM {inner} WHERE {condition})", self.pick(&["ANY", "ALL"])),
        };
        match self.rng.usize(..4) {
            0 => format!("SELECT {l}.a, CAST({test} AS INT) AS b, x, ts FROM {outer}"),
            1 => format!("SELECT a, b, x, ts FROM {outer} WHERE {test} OR NOT {own}"),
            _ => format!("SELECT a, b, x, ts FROM {outer} WHERE {test}"),
        }
    }

    /// An order in which only equal rows are tied.
    fn total_order(&mut self, of: &str) -> String {
        let mut columns = ["a", "b", "x", "ts"];
        self.rng.shuffle(&mut columns);
        let directions = ["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"];
        columns.map(|column| format!("{of}.{column}{}", self.pick(&directions))).join(", ")
    }

    fn ordered(&mut self, depth: usize) -> String {
        let (from, q) = self.input(depth);
        let key = if self.is_timed { "ts" } else { self.pick(&["x", "a", "ts"]) };
        let partition = if self.one_in(5) { String::new() } else { format!("PARTITION BY {q}.{key} ") };
        let (order, bound) = (self.total_order(&q), self.pick(&["<= 2", "< 4", "= 1", "= 2", "BETWEEN 2 AND 3"]));
        let rank = match self.pick(&["row_number", "row_number", "rank", "dense_rank"]) {
            "row_number" => format!("row_number() OVER ({partition}ORDER BY {order})"),
            name => format!("{name}() OVER ({partition}ORDER BY {q}.b DESC)"),
        };
        let shift = self.pick(&["lag(@.a)", "lead(@.a)", "lag(@.b, 2, 9)", "lead(@.a + 1, 2)"]).replace('@', &q);
        match self.rng.usize(..7) {
            0 => format!("SELECT a, b, x, ts FROM {from} ORDER BY {order} LIMIT 3{}", self.pick(&["", " OFFSET 2"])),
            1 => format!("SELECT DISTINCT ON ({q}.{key}) a, b, x, ts FROM {from} ORDER BY {q}.{key}, {order}"),
            2 => format!("SELECT a, b, x, ts FROM {from} QUALIFY {rank} {bound}"),
            3 | 4 => format!(
                "SELECT a, CAST(n AS BIGINT) AS b, x, ts FROM (SELECT *, {rank} AS n FROM {from}) WHERE n {bound}"
            ),
            _ => format!("SELECT {q}.a, {shift} OVER ({partition}ORDER BY {order}) AS b, x, ts FROM {from}"),
        }
    }

    fn windowed(&mut self, depth: usize) -> String {
        let (cte, q, one, other) = (self.name(), self.name(), self.seconds(), self.seconds());
        let window = match self.rng.usize(..5) {
            0 | 1 => format!("TUMBLE({cte}, ts, {one})"),
            2 => format!("HOP({cte}, ts, {one}, {other})"),
            _ => format!("SESSION({cte}, ts, {one}{})", self.pick(&["", ", x", ", a"])),
        };
        let (input, aggregate, bound) =
            (self.select(depth), self.aggregate(&q), self.pick(&["window_start", "window_end"]));
        let select = match self.rng.usize(..4) {
            0 => format!("SELECT a, b, x, {bound} AS ts FROM {window} AS {q} WHERE {}", self.condition(&q)),
            1 => format!(
                "SELECT count(*) AS a, {aggregate} AS b, min(x) AS x, max(ts) AS ts FROM {window} AS {q} \
                 GROUP BY {bound}"
            ),
            _ => format!(
                "SELECT {q}.a, {aggregate} AS b, max(x) AS x, {bound} AS ts FROM {window} AS {q} \
                 GROUP BY {q}.a, window_start, window_end"
            ),
        };
        format!("WITH {cte} AS ({input}) {select}")
    }

    /// One CTE on both sides of a join.
    fn shared(&mut self, depth: usize) -> String {
        let [cte, l, r] = [(); 3].map(|()| self.name());
        let (input, kind, on) = (self.select(depth), self.pick(&["", "LEFT ", "FULL "]), self.matching(&l, &r));
        format!(
            "WITH {cte} AS ({input}) SELECT {l}.a, {r}.b, {r}.x, {l}.ts FROM {cte} {l} {kind}JOIN {cte} {r} ON {on}"
        )
    }

    fn lookup(&mut self) -> String {
        let (stream, kind, key) = (self.pick(&["s", "r"]), self.pick(&["", "LEFT "]), self.number("e"));
        let more = self.pick(&["", "", " AND f.x <> e.x", " AND f.a > 1", " AND e.b > 0"]);
        format!(
            "SELECT e.a, f.a AS b, f.x, e.ts FROM {stream} e {kind}JOIN fixed FOR SYSTEM_TIME AS OF PROCTIME() f \
             ON f.id = {key}{more}"
        )
    }
}
