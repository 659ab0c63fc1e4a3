//! Random rows and random SQL expressions over them, for tests. Most values are at the edges of their types.

use fastrand::Rng;

use crate::model::row::{Datum, Interval, push_list};
use crate::model::sql_type::{SqlField, SqlType, sql_fields};

pub fn columns() -> Vec<SqlField> {
    let numeric = |precision, scale| SqlType::Numeric { precision, scale };
    let columns = [
        ("l", SqlType::Long),
        ("s", SqlType::String),
        ("i", SqlType::Int),
        ("k", SqlType::SmallInt),
        ("d", SqlType::Double),
        ("r", SqlType::Real),
        ("n", numeric(12, 2)),
        ("m", numeric(38, 10)),
        ("b", SqlType::Boolean),
        ("u", SqlType::Uuid),
        ("y", SqlType::Binary),
        ("e", SqlType::Date),
        ("c", SqlType::Time),
        ("t", SqlType::Timestamp),
        ("z", SqlType::TimestampTz),
        ("v", SqlType::Interval),
        ("a", SqlType::Array(SqlType::Long.into())),
        ("h", SqlType::Map(SqlType::Long.into())),
        ("o", SqlType::Struct(sql_fields([("w", SqlType::String), ("x", SqlType::Int)], 0))),
    ];
    sql_fields(columns, 0)
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn random_row(random: &mut Rng) -> Vec<u8> {
    let mut row = Vec::new();
    columns().iter().for_each(|column| push_value(random, &column.sql_type, &mut row));
    row
}

/// A small number, one at an edge, or one of any magnitude.
fn number(random: &mut Rng, min: i128, max: i128) -> i128 {
    match random.u8(..6) {
        0 => pick(random, &[min, max, min + 1, max - 1]),
        1 | 2 => random.i128(min..=max) >> random.u32(..128 - max.leading_zeros()),
        _ => random.i128(-3..=5),
    }
}

fn push_value(random: &mut Rng, sql_type: &SqlType, row: &mut Vec<u8>) {
    const FLOATS: [f64; 12] = [
        0.0,
        -0.0,
        0.5,
        -2.5,
        1.005,
        32767.9,
        9.223372036854776e18,
        1e300,
        1e-310,
        f64::NAN,
        f64::INFINITY,
        -1.0 / 0.0,
    ];
    const TEXTS: [&str; 12] =
        ["", "a", "ab", "A_b%", "a/b//c", "12", " 7", "é€a", "ΟΔΟΣ ß", "a\nb", "aab\\", "2020-02-29"];
    let integer = |random: &mut Rng, bits: u32| number(random, -1 << (bits - 1), (1 << (bits - 1)) - 1) as i64;
    let float = |random: &mut Rng| if random.bool() { pick(random, &FLOATS) } else { integer(random, 64) as f64 / 7.0 };
    let datum = match sql_type {
        _ if random.u8(..8) == 0 => Datum::Null,
        SqlType::Boolean => Datum::Bool(random.bool()),
        SqlType::SmallInt => Datum::Int(integer(random, 16)),
        SqlType::Int | SqlType::Date => Datum::Int(integer(random, 32)),
        SqlType::Timestamp | SqlType::TimestampTz if random.bool() => Datum::Int(random.i64(-1 << 52..1 << 52)),
        SqlType::Long | SqlType::Timestamp | SqlType::TimestampTz => Datum::Int(integer(random, 64)),
        SqlType::Time => Datum::Int(random.i64(0..86_400_000_000)),
        SqlType::Double => Datum::Float(float(random)),
        SqlType::Real => Datum::Float((float(random) as f32).into()),
        SqlType::Numeric { precision, .. } => {
            let max = 10i128.pow((*precision).into()) - 1;
            Datum::Decimal(number(random, -max, max))
        }
        SqlType::String | SqlType::Json | SqlType::Uuid | SqlType::Binary => {
            Datum::Bytes(pick(random, &TEXTS).as_bytes())
        }
        SqlType::Interval => Datum::Interval(Interval {
            months: random.i32(-1..2),
            days: random.i32(-1..2),
            nanoseconds: integer(random, 64),
        }),
        SqlType::Array(item) => {
            return push_list(row, |row| (0..random.u8(..3)).for_each(|_| push_value(random, item, row)));
        }
        SqlType::Struct(fields) => {
            return push_list(row, |row| fields.iter().for_each(|field| push_value(random, &field.sql_type, row)));
        }
        SqlType::Map(value) => {
            return push_list(row, |row| {
                for key in [b"b", b"a"].iter().take(random.usize(..3)) {
                    Datum::Bytes(*key).push(row);
                    push_value(random, value, row);
                }
            });
        }
    };
    datum.push(row);
}

/// A grammar. Each rule has a letter, its leaves and its other forms, which `;` separates. `$` and a letter stand for
/// that rule, and `$X` for one rule that is the same throughout the form.
const RULES: [(char, &str, &str); 12] = [
    (
        'B',
        "b;b;b;true;CAST(NULL AS BOOLEAN)",
        "$B AND $B;$B OR $B;$B AND $B AND $B;NOT $B;$X IS NULL;$X IS NOT NULL;$B IS TRUE;$B IS NOT FALSE;$B IS UNKNOWN;\
         $X = $X;$X <> $X;$X < $X;$N <= $N;$X > $X;$T >= $T;$X IS DISTINCT FROM $X;$X IS NOT DISTINCT FROM $X;\
         $X BETWEEN $X AND $X;$N NOT BETWEEN $N AND $N;$N IN (1, 2, 0, -3, 5);$I NOT IN (1, 2, NULL, 4, 5);\
         $X IN ($X, $X, $X, $X);$S IN ('a', '', 'ab', '12');$S LIKE $L;$S NOT LIKE $L;$S LIKE $L;$S ILIKE $L;$S ~ '^a.';\
         $S SIMILAR TO 'a%';starts_with($S, 'a');ends_with($S, 'b');y = y;c < TIME '12:00:00';v > INTERVAL '1 day';\
         a = [1, 2];array_has(a, $I)",
    ),
    (
        'I',
        "l;l;i;i;k;0;1;-1;7;9223372036854775807;o['x'];h['a']",
        "$I + $I;$I - $I;$I * $I;$I / $I;$I % $I;k * k;i + i;i / i;k % k;- $I;abs($I);CAST($N AS BIGINT);CAST($N AS INT);\
         CAST($N AS SMALLINT);TRY_CAST($N AS INT);TRY_CAST($S AS INT);CAST($S AS BIGINT);length($S);date_part($U, $T);\
         extract(hour FROM $T);e - CAST($T AS DATE);$I & $I;$I ^ 3;a[1];cardinality(a);CAST($I AS TINYINT);CAST($B AS INT)",
    ),
    (
        'N',
        "d;d;r;r;n;n;m;m;l;i;1.5;0.0;CAST(0.908 AS NUMERIC(4,3));18446744073709551615",
        "$I;$I;$N + $N;$N - $N;$N * $N;$N / $N;$N % $N;r * r;r / r;r % r;r - r;$D;$D;$D;- $N;abs($N);CAST($N AS DOUBLE);\
         CAST($N AS REAL);CAST($D AS DOUBLE);sqrt($N);round($N)",
    ),
    (
        'D',
        "n;m;m;CAST(3 AS NUMERIC(1,0))",
        "$D + $D;$D - $D;$D * $D;$D / $D;$D % $D;$D * $I;$D / $I;CAST($N AS NUMERIC(12,2));CAST($N AS NUMERIC(38,0));\
         CAST($N AS NUMERIC(38,30));TRY_CAST($N AS NUMERIC(5,1));CAST($D AS NUMERIC(20,1))",
    ),
    (
        'S',
        "s;s;s;u;'a';'';o['w']",
        "$S || $S;concat($S, $S, $S);lower($S);upper($S);CAST($I AS TEXT);CAST($N AS TEXT);split_part($S, '/', 2);\
         split_part($S, 'a', 1);substr($S, 2);to_char($T, '%Y-%m-%d');to_char($T, 'é%H:%M:%S');to_char($T, '%j');\
         get_json_object($S, '$');replace($S, 'a', 'b');arrow_cast($S, 'Utf8View')",
    ),
    (
        'T',
        "t;t;t;z;z;e;TIMESTAMP '1970-01-01 00:00:00';TIMESTAMP '2020-02-29 10:00:00.000000001';to_timestamp_millis(l)",
        "$T + $V;$T - $V;t + $V;z - $V;CAST($T AS DATE);CAST($T AS TIMESTAMP);CAST($T AS TIMESTAMPTZ);\
         TRY_CAST($T AS TIMESTAMP);date_trunc($U, $T);date_trunc($U, $T);to_timestamp_seconds($I);to_timestamp_micros($I);\
         arrow_cast($T, 'Timestamp(s)');arrow_cast($T, 'Timestamp(ms, \"UTC\")');arrow_cast($T, 'Timestamp(µs, \"+00:00\")');\
         $T AT TIME ZONE 'Europe/Berlin'",
    ),
    (
        'V',
        "v;INTERVAL '1 day';INTERVAL '-36 hours';INTERVAL '2 days 1 millisecond';INTERVAL '1 month';INTERVAL '5 nanoseconds'",
        "",
    ),
    ('U', "'year';'month';'day';'HOUR';'minute';'second';'week'", ""),
    ('L', "'a%';'%b';'%a%';'_';'%_a';'a_b%';'%a%b';'A\\_b\\%';'%\\';'%';'';'%/%/_';'__a';s", ""),
    (
        'O',
        "a;h;o;y;c;v;NULL;[]",
        "[$N, $N];named_struct('p', $T, 'q', $S);t - $T;- v;string_to_array($S, '/');array_append(a, $I)",
    ),
    (
        'C',
        "",
        "CASE WHEN $B THEN $X ELSE $X END;CASE WHEN $B THEN $X WHEN $B THEN $X END;CASE $X WHEN $X THEN $X ELSE $X END;\
         CASE $I WHEN 1 THEN $X WHEN 2 THEN $X END;coalesce($X, $X, $X);nullif($X, $X)",
    ),
    ('R', "", "$B;$B;$B;$I;$I;$N;$N;$D;$S;$S;$T;$T;$O"),
];

pub fn random_sql(random: &mut Rng) -> String {
    let depth = random.u32(2..=4);
    expanded(random, 'R', depth)
}

fn expanded(random: &mut Rng, letter: char, depth: u32) -> String {
    let rule = |letter| RULES.iter().find(|rule| rule.0 == letter).unwrap();
    let (_, leaves, forms) = *rule(letter);
    let is_leaf = forms.is_empty() || (letter != 'R' && (depth == 0 || random.u8(..8) == 0));
    let is_conditional = !is_leaf && "BINDST".contains(letter) && random.u8(..8) == 0;
    let same = if is_conditional { letter } else { pick(random, &['I', 'N', 'D', 'S', 'T', 'B']) };
    let choices = if is_leaf {
        leaves
    } else if is_conditional {
        rule('C').2
    } else {
        forms
    };
    let mut characters = pick(random, &choices.split(';').collect::<Vec<_>>()).chars().peekable();
    let mut sql = String::new();
    while let Some(character) = characters.next() {
        match characters.next_if(|next| character == '$' && next.is_ascii_uppercase()) {
            Some(inner) => sql += &expanded(random, if inner == 'X' { same } else { inner }, depth - 1),
            None => sql.push(character),
        }
    }
    if is_leaf { sql } else { format!("({sql})") }
}
