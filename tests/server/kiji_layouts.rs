use serde_json::{Value, json};

use crate::kiji::{ROW, USERS, assert_refused, column, escaped, layout, start, versions};

const INFO: &str = "/locality_groups/0/families/0";

/// The example layout with the member at a JSON pointer set.
fn changed(changes: &[(&str, Value)]) -> String {
    let mut layout = layout();
    for (pointer, value) in changes {
        let (parent, member) = pointer.rsplit_once('/').unwrap();
        match layout.pointer_mut(parent).unwrap() {
            Value::Array(items) if member == "-" => items.push(value.clone()),
            Value::Array(items) => items[member.parse::<usize>().unwrap()] = value.clone(),
            object => object[member] = value.clone(),
        }
    }
    layout.to_string()
}

#[test]
fn a_layout_is_shown_with_wrapped_unions_and_reads_back() {
    let (_server, kiji) = start();
    let shown = kiji.get(USERS).json();
    assert_eq!(
        shown["keys_format"]["org.kiji.schema.avro.RowKeyFormat2"]["salt"]["org.kiji.schema.avro.HashSpec"]["hash_size"],
        2
    );
    assert_eq!(
        shown.pointer(INFO).unwrap()["columns"][0]["column_schema"],
        json!({"storage": "HASH", "type": "INLINE", "value": {"string": "\"string\""}})
    );
    assert_eq!(
        shown["locality_groups"][1]["families"][0]["map_schema"]["org.kiji.schema.avro.CellSchema"]["type"],
        "INLINE"
    );
    assert_eq!(shown["layout_id"], json!({"string": "1"}));
    for same in [shown.to_string(), format!("\u{feff}{:#}", layout()).replace('\n', "\r\n")] {
        assert_eq!(kiji.put(USERS, same).json(), shown);
    }
}

#[test]
fn every_format_of_key_is_stored_and_shown() {
    let (_server, kiji) = start();
    let hidden = json!({"encoding": "FORMATTED", "components": [{"name": "a", "type": "STRING"}], "salt": {"suppress_key_materialization": true}});
    let three =
        [("a", "STRING"), ("b", "INTEGER"), ("c", "STRING")].map(|(name, kind)| json!({"name": name, "type": kind}));
    for (keys, id, key, shown) in [
        (json!({"encoding": "RAW"}), "ab", "6162", "hbase=ab"),
        (
            json!({"encoding": "HASH", "hash_type": "MD5"}),
            "ab",
            "187ef4436122d1cc2f40dc2b92f0eba0",
            "hbase=hex:187ef4436122d1cc2f40dc2b92f0eba0",
        ),
        (json!({"encoding": "HASH_PREFIX", "hash_size": 4}), "ab", "187ef4436162", "kiji=ab"),
        (hidden, "['ab']", "187ef4436122d1cc2f40dc2b92f0eba0", "hbase=hex:187ef4436122d1cc2f40dc2b92f0eba0"),
        (
            json!({"encoding": "FORMATTED", "components": three, "range_scan_start_index": 2}),
            r#"["string1",2,"string3"]"#,
            "87f6737472696e67310080000002737472696e673300",
            "['string1', 2, 'string3']",
        ),
    ] {
        kiji.delete(USERS).ok();
        let layout = kiji.put(USERS, changed(&[("/keys_format", keys)])).ok().body;
        kiji.put(USERS, layout).ok();
        kiji.post(
            &format!("{USERS}/rows"),
            json!({"entityId": id, "cells": {"info": {"age": [{"value": 1}]}}}).to_string(),
        )
        .ok();
        let row = kiji.get(&format!("{USERS}/rows")).json();
        assert_eq!((&row["rowKey"], &row["entityId"]), (&json!(key), &json!(shown)));
        assert_eq!(kiji.get(&format!("{USERS}/rows?eid={}", escaped(shown))).json(), row);
    }
}

#[test]
fn a_compatible_change_keeps_the_cells() {
    let (mut server, kiji) = start();
    kiji.put(
        &format!(
            "{ROW}?info:name=n&info:email=e&info:age=1&info:home={}&timestamp=1",
            escaped(r#"{"cityName": "Oslo"}"#)
        ),
        "",
    )
    .ok();
    let address = json!({"type": "record", "name": "Address", "fields": [{"name": "cityName", "type": "string"}, {"name": "country", "type": "string", "default": "NO"}]});
    let at = |rest: &str| format!("{INFO}/columns/{rest}");
    let evolved = changed(&[
        (&at("0/name"), json!("title")),
        (&at("0/renamed_from"), json!("name")),
        (&at("1/delete"), json!(true)),
        (&at("2"), column("age", json!("double"))),
        (&at("3"), column("home", address)),
        (&at("-"), column("phone", json!("string"))),
        ("/reference_layout", json!("1")),
    ]);
    for _ in 0..2 {
        assert_eq!(kiji.put(USERS, &evolved).json()["layout_id"]["string"], "2");
    }
    server.crash();
    let at_one = |value| json!([{"timestamp": 1, "value": value}]);
    let info = json!({"age": at_one(json!(1.0)), "home": at_one(json!({"cityName": "Oslo", "country": "NO"})), "title": at_one(json!("n"))});
    assert_eq!(kiji.get(ROW).json()["cells"], json!({"info": info}));

    let mut again = kiji.get(USERS).json();
    again
        .pointer_mut(&format!("{INFO}/columns"))
        .unwrap()
        .as_array_mut()
        .unwrap()
        .push(column("email", json!("string")));
    again["reference_layout"] = "1".into();
    assert_refused(kiji.put(USERS, again.to_string()), 409, "layout_id is 2");
    again["reference_layout"] = Value::Null;
    kiji.put(USERS, again.to_string()).ok();
    assert_eq!(versions(&kiji, "info:email", ""), json!([]));
}

#[test]
fn a_wrong_or_incompatible_layout_changes_nothing() {
    let (_server, kiji) = start();
    let (before, at) = (kiji.get(USERS).json(), |rest: &str| format!("{INFO}/{rest}"));
    for (pointer, value, status, cause) in [
        ("/name".to_owned(), json!("other"), 400, "is for the table"),
        ("/keys_format/components/0/type".to_owned(), json!("FLOAT"), 400, "keys_format: components"),
        ("/keys_format/range_scan_start_index".to_owned(), json!(2), 400, "from 1 to 1"),
        ("/keys_format".to_owned(), json!({"encoding": "HASH_PREFIX"}), 400, "hash_size is missing"),
        ("/locality_groups/0/max_versions".to_owned(), json!(0), 400, "locality group default: max_versions"),
        ("/locality_groups/0/ttl_seconds".to_owned(), Value::Null, 400, "ttl_seconds is missing"),
        ("/locality_groups/0/max_version".to_owned(), json!(1), 400, "unknown member"),
        (at("columns/-"), column("9a", json!("int")), 400, "not a valid column name"),
        (at("columns/-"), column("age", json!("int")), 400, "twice"),
        (at("columns/-"), column("new", json!("strng")), 400, "column new: "),
        (at("map_schema"), json!({"type": "COUNTER"}), 400, "either columns or"),
        ("/keys_format/components/0/type".to_owned(), json!("INTEGER"), 409, "keys_format can't change"),
        (at("columns/2"), column("age", json!("string")), 409, "can't read the cells"),
        (at("columns/0/renamed_from"), json!("email"), 409, "both it and email exist"),
        (at("columns/4"), column("visits", json!("long")), 409, "type can't change"),
        (at("columns/0/name"), json!("title"), 409, "the column name is left out"),
        ("/locality_groups/1/families".to_owned(), json!([]), 409, "the family tags is left out"),
    ] {
        assert_refused(kiji.put(USERS, changed(&[(&pointer, value)])), status, cause);
    }
    assert_refused(kiji.put(USERS, "{"), 400, "not JSON");
    assert_eq!(kiji.get(USERS).json(), before);
}
