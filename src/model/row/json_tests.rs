use fastrand::Rng;
use serde_json::Value;

use super::check::check_row;
use super::datum::{Datum, Interval, encoded_values, push_list};
use super::json::{ChangeKeys, KeyColumns, RowDecoder, normalize, write_object};
use super::text::DAY_US;
use crate::model::sql_type::{SqlType, sql_fields};
use crate::model::table_schema::{ColumnDefault, RowLayout, TableColumn, TableSchema};

fn columns(declared: &[(&str, SqlType)]) -> Vec<TableColumn> {
    declared.iter().map(|(name, sql_type)| TableColumn::new(name, sql_type.clone())).collect()
}

/// The row as JSON again, or the error.
fn decoded(columns: &[TableColumn], json: &str) -> String {
    let (mut row, mut text) = (Vec::new(), Vec::new());
    match RowDecoder::of_all(columns).decode(json.as_bytes(), &mut row) {
        Ok(()) => write_object(columns, &row, &mut text),
        Err(error) => return error.to_string(),
    }
    String::from_utf8(text).unwrap()
}

fn random_text(random: &mut Rng) -> String {
    let length = random.choice([0, 1, 3, 20, 150]).unwrap();
    let special = ['"', '\\', '\n', '\0', '/', 'é', '😀', '\x7f', ' ', '!', '#'];
    (0..length).map(|_| if random.usize(..length) == 0 { random.choice(special).unwrap() } else { 'a' }).collect()
}

fn random_json(random: &mut Rng, depth: usize) -> Value {
    match random.u8(..if depth == 0 { 5 } else { 7 }) {
        0 => Value::Null,
        1 => random.bool().into(),
        2 => (random.i64(..) >> random.u32(..64)).into(),
        3 => (f64::from(random.i32(..) | 1) / 64.0).into(),
        4 => random_text(random).into(),
        5 => (0..random.usize(..4)).map(|_| random_json(random, depth - 1)).collect(),
        _ => (0..random.usize(..4)).map(|_| (random_text(random), random_json(random, depth - 1))).collect(),
    }
}

fn random_type(random: &mut Rng, depth: usize) -> SqlType {
    use SqlType::*;
    let numeric = Numeric { precision: random.u8(1..=38), scale: random.i8(-5..=38) };
    let numbers = [SmallInt, Int, Long, Real, Double, numeric];
    let others = [Boolean, String, Binary, Json, Date, Time, Timestamp, TimestampTz, Interval, Uuid];
    match random.u8(..if depth == 0 { 5 } else { 8 }) {
        0..2 => random.choice(numbers).unwrap(),
        2..5 => random.choice(others).unwrap(),
        5 => Array(random_type(random, depth - 1).into()),
        6 => Map(random_type(random, depth - 1).into()),
        _ => Struct(sql_fields((0..random.usize(1..4)).map(|_| ("F", random_type(random, depth - 1))), 0)),
    }
}

fn push_random(sql_type: &SqlType, random: &mut Rng, row: &mut Vec<u8>) {
    let edge = random.choice([i64::MIN, i64::MAX, 0, -1]).unwrap();
    let integer = if random.u8(..4) == 0 { edge } else { random.i64(..) >> random.u32(..64) };
    let special = random.choice([f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0]).filter(|_| random.u8(..4) == 0);
    let (text, count) = (random_text(random), random.usize(..3));
    match sql_type {
        _ if random.u8(..8) == 0 => Datum::Null.push(row),
        SqlType::Boolean => Datum::Bool(random.bool()).push(row),
        SqlType::SmallInt => Datum::Int(integer >> 48).push(row),
        SqlType::Int | SqlType::Date => Datum::Int(integer >> 32).push(row),
        SqlType::Long | SqlType::Timestamp | SqlType::TimestampTz => Datum::Int(integer).push(row),
        SqlType::Time => Datum::Int(integer.rem_euclid(DAY_US)).push(row),
        SqlType::Real => Datum::Float(special.unwrap_or(f32::from_bits(random.u32(..)).into())).push(row),
        SqlType::Double => Datum::Float(special.unwrap_or(f64::from_bits(random.u64(..)))).push(row),
        SqlType::Numeric { precision, .. } => {
            Datum::Decimal((random.i128(..) >> random.u32(..128)) % 10i128.pow((*precision).into())).push(row);
        }
        SqlType::String | SqlType::Binary => Datum::Bytes(text.as_bytes()).push(row),
        SqlType::Json => Datum::Bytes(&normalize(random_json(random, 2).to_string().as_bytes()).unwrap()).push(row),
        SqlType::Uuid => Datum::Bytes(uuid::Uuid::from_u128(random.u128(..)).to_string().as_bytes()).push(row),
        SqlType::Interval => {
            Datum::Interval(Interval { months: (edge >> 32) as i32, days: random.i32(..), nanoseconds: integer })
                .push(row)
        }
        SqlType::Array(item) => push_list(row, |row| (0..count).for_each(|_| push_random(item, random, row))),
        SqlType::Map(value) => push_list(row, |row| {
            for _ in 0..count {
                Datum::Bytes(random_text(random).as_bytes()).push(row);
                push_random(value, random, row);
            }
        }),
        SqlType::Struct(fields) => {
            push_list(row, |row| fields.iter().for_each(|field| push_random(&field.sql_type, random, row)));
        }
    }
}

#[test]
fn every_row_comes_back_exactly_in_any_order_of_members_and_of_picked_columns() {
    for seed in 0..1500 {
        let random = &mut Rng::with_seed(seed);
        let count = if seed % 100 == 0 { 140 } else { random.usize(1..6) };
        let column = |index| TableColumn::new(&format!("{}{index}", random_text(random)), random_type(random, 2));
        let (columns, mut row, mut json) = ((0..count).map(column).collect::<Vec<_>>(), Vec::new(), Vec::new());
        columns.iter().for_each(|column| push_random(&column.sql_type, random, &mut row));
        assert_eq!(check_row(&columns, &row), Ok(()), "seed {seed}");
        let (values, mut order) = (encoded_values(&row).collect::<Vec<_>>(), (0..count).collect::<Vec<_>>());
        let of = |indexes: &[usize]| indexes.iter().flat_map(|index| values[*index]).copied().collect::<Vec<_>>();
        let mut picked = order.clone();
        if random.bool() {
            random.shuffle(&mut order);
        }
        if random.bool() {
            picked = (0..random.usize(..=count)).map(|_| random.usize(..count)).collect();
        }
        write_object(&order.iter().map(|index| columns[*index].clone()).collect::<Vec<_>>(), &of(&order), &mut json);
        assert!(serde_json::from_slice::<Value>(&json).is_ok() && !json.contains(&b'\n'), "seed {seed}");
        let mut again = vec![7];
        assert_eq!(RowDecoder::new(&columns, &picked).decode(&json, &mut again), Ok(()), "seed {seed}");
        assert_eq!(again, [vec![7], of(&picked)].concat(), "seed {seed}: {}", String::from_utf8_lossy(&json));
    }
}

#[test]
fn damaged_json_is_refused_exactly_where_serde_json_refuses_it() {
    let [reading, skipping] = ["a", "b"].map(|name| RowDecoder::of_all(&columns(&[(name, SqlType::Json)])));
    for seed in 0..5000 {
        let random = &mut Rng::with_seed(seed);
        let value = serde_json::json!({ "a": random_json(random, 3) });
        let mut json = if random.bool() { format!("{value:#}") } else { value.to_string() }.into_bytes();
        assert_eq!(serde_json::from_slice::<Value>(&normalize(&json).unwrap()).unwrap(), value, "seed {seed}");
        let (at, byte) = (random.usize(..json.len()), *random.choice(b"\"\\,:{}[]0-. \n\x01\xffu").unwrap());
        drop(json.splice(at..at + random.usize(..2), random.bool().then_some(byte)));
        let is_valid = serde_json::from_slice::<Value>(&json).is_ok();
        for decoder in [&reading, &skipping] {
            let mut row = Vec::new();
            assert_eq!(decoder.decode(&json, &mut row).is_ok(), is_valid, "seed {seed}");
            assert_eq!(row.is_empty(), !is_valid, "seed {seed}");
        }
    }
}

#[test]
fn an_exact_name_wins_and_then_the_last() {
    let columns = columns(&[("id", SqlType::Int), ("été", SqlType::String)]);
    for json in [
        r#"{"ID": 1, "ÉTÉ": "x", "other": "\ud83d"}"#,
        r#"{"id": "no", "\u00e9t\u00e9": "\u0078", "id": 1.0}"#,
        r#"{"Id": [], "id": "1", "ID": 2, "iD": {}, "été": "x"}"#,
        "\u{feff} {\"Id\" : 2 , \"iD\" : 1 , \"été\" : \"x\" }\r\n",
    ] {
        assert_eq!(decoded(&columns, json), r#"{"id":1,"été":"x"}"#, "{json}");
    }
    let twins = self::columns(&[("a", SqlType::Int), ("A", SqlType::Int)]);
    assert_eq!(decoded(&twins, r#"{"A": 1, "and some padding": 0}"#), r#"{"a":null,"A":1}"#);
}

#[test]
fn errors_name_the_column_the_value_and_the_type_whatever_is_picked() {
    let point = SqlType::Struct(sql_fields([("x", SqlType::Boolean)], 0));
    let mut columns =
        columns(&[("id", SqlType::Long), ("name", SqlType::String), ("at", SqlType::Array(point.into()))]);
    columns[0].is_not_null = true;
    let deep = format!("{{\"id\": 1, \"other\": {}", "[".repeat(100_000));
    for (json, expected) in [
        (r#"{"id": 5.5}"#, r#"the column "id": 5.5 does not fit the type BIGINT"#),
        (r#"{"id": 1, "name": [1]}"#, r#"the column "name": [1] does not fit the type TEXT"#),
        (r#"{"id": 1, "at": [{"x": 1}]}"#, r#"the column "at": the field "x": 1 does not fit the type BOOLEAN"#),
        (r#"{"id": 1, "name": "\ud83d"}"#, r#"the column "name": the string "\\ud83d" holds half a surrogate pair"#),
        (r#"{"id": 1, "id": null}"#, r#"the column "id" is NOT NULL, but has no value"#),
        ("{}", r#"the column "id" is NOT NULL, but has no value"#),
        (r#"{"id": 01}"#, r#"not JSON: expected a comma or } at byte 9, but found "1}""#),
        ("[]", r#"a row must be a JSON object, not "[]""#),
        (&deep, "JSON may be nested at most 100 deep"),
    ] {
        assert_eq!(decoded(&columns, json), expected);
        assert_eq!(RowDecoder::new(&columns, &[]).decode(json.as_bytes(), &mut vec![]).unwrap_err().message, expected);
    }
}

#[test]
fn a_row_of_a_program_gets_defaults_and_has_no_unknown_member() {
    let mut columns = columns(&[("n", SqlType::Boolean), ("at", SqlType::Timestamp), ("day", SqlType::Date)]);
    columns[0].default = Some(ColumnDefault::Constant(vec![2]));
    columns[1..].iter_mut().for_each(|column| column.default = Some(ColumnDefault::Now));
    let (decoder, mut row, mut json) = (RowDecoder::of_all(&columns).refusing_unknown_members(), vec![], vec![]);
    decoder.decode_with_defaults(br#"{"at": null}"#, DAY_US + 1, &mut row).unwrap();
    write_object(&columns, &row, &mut json);
    assert_eq!(json, br#"{"n":true,"at":null,"day":"1970-01-02"}"#);
    let error = decoder.decode_with_defaults(br#"{"n": true, "m": 1}"#, 0, &mut row).unwrap_err();
    assert_eq!(error.message, r#"there is no column "m"; the columns are n, at, day"#);
}

#[test]
fn equal_jsonb_values_have_equal_bytes() {
    for (json, expected) in [
        (r#" {"b": 1, "a": [ ], "\u0062": {"z": "\/\ud83d\ude00"}} "#, r#"{"a":[],"b":{"z":"/😀"}}"#),
        (
            "[1.0, 10e-1, -0.0, 1.50, 1e3, 0.00120, 12345678901234567890123.5]",
            "[1,1,0,1.5,1000,0.0012,12345678901234567890123.5]",
        ),
        ("[1e400, -12e-30]", "[1e400,-1.2e-29]"),
    ] {
        assert_eq!(String::from_utf8(normalize(json.as_bytes()).unwrap()).unwrap(), expected);
    }
    assert!(normalize(b"1e9999999").is_err() && normalize(b"1 1").is_err());
}

#[test]
fn a_key_is_a_value_or_an_array_of_values() {
    let declared = columns(&[("id", SqlType::Long), ("country", SqlType::String), ("tags", SqlType::Json)]);
    let table = |key: &[usize]| TableSchema::new(declared.clone(), RowLayout::Keyed(key.into()));
    let (json, mut row) = (r#"{"id": 7, "country": "DE", "tags": [1]}"#, Vec::new());
    RowDecoder::of_all(&declared).decode(json.as_bytes(), &mut row).unwrap();
    let change = format!(r#"{{"op":"delete","before":{json},"after":null}}"#);
    for (positions, key, text) in [
        (&[1][..], r#""DE""#, "DE"),
        (&[0], "[7]", "7"),
        (&[2], "[1]", "[1]"),
        (&[1, 0], r#"[ "DE", 7.0 ]"#, r#"["DE",7]"#),
        (&[], "[]", "[]"),
    ] {
        let table = table(positions);
        let whole = KeyColumns::primary(&table).unwrap().whole(key.as_bytes());
        assert_eq!(whole, Ok(super::sort_key::of_columns(&row, positions)), "{key}");
        assert_eq!(ChangeKeys::new(&table).text(change.as_bytes()), Some(text.into()));
    }
    let table = table(&[1, 0]);
    let (key, stored) = (KeyColumns::primary(&table).unwrap(), super::sort_key::of_columns(&row, &[1, 0]));
    let covers = |prefix: &str| stored.starts_with(&key.prefix(prefix.as_bytes()).unwrap());
    assert_eq!([r#""D""#, r#"["D"]"#, r#"["DE"]"#, r#""E""#].map(covers), [true, false, true, false]);
    assert!([r#""DE""#, r#"["DE", 7, 8]"#, r#"["DE", "x"]"#].iter().all(|json| key.whole(json.as_bytes()).is_err()));
}
