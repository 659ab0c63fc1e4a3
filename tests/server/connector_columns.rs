//! What `columns` and the settings for CSV make of a source's and a sink's cells.

use serde_json::{Value, json};

use crate::databases::{Database, Engine};
use crate::harness::{eventually, wait_for};
use crate::site::{Site, columns, merged, names_in, published, settings};

fn typed() -> Value {
    columns(&[("day", "DATE"), ("time", "TIME"), ("at", "TIMESTAMP"), ("price", "DECIMAL")])
}

/// The events that a new source with these settings makes of a file, or why it refuses the file.
fn import(site: &Site, more: Value, file: &str) -> Result<Value, String> {
    let name = format!("f{}", site.get("/topics").json().as_array().unwrap().len());
    let source = site.connect(site.folder_source(&site.topic(&name, 1), more));
    site.drop_file(&name, file);
    eventually(|| names_in(&site.path("in")), [""; 0]);
    site.act(&source, "stop");
    let refusal = std::fs::read_to_string(site.path(&format!("bad/{name}.error.txt")));
    refusal.map_or_else(|_| Ok(site.pluck(&format!("/topics/{name}/events"), "body")), Err)
}

#[test]
fn dates_and_decimals_read_the_same_however_a_spreadsheet_saved_them() {
    let site = Site::start();
    let rows = json!([
        r#"{"day":"2024-02-01","time":"09:05:00","at":"2024-02-01T13:05:00","price":1234.50}"#,
        r#"{"day":"2024-02-13","time":"23:59:59.500","at":null,"price":-12345678901234567890.123456789}"#,
    ]);
    for file in [
        "day,time,at,price\n2/1/24,9:05 AM,2/1/24 1:05 PM,\"1,234.50\"\n2/13/24,11:59:59.5 PM,,-12345678901234567890.123456789",
        "day;time;at;price\n01/02/2024;09:05;01/02/2024 13:05;1.234,50\n13/02/2024;23:59:59,5;;-12345678901234567890,123456789",
        r#"{"day": "1-Feb-24", "time": "09:05:00", "at": "2024-02-01 13:05:00", "price": 1.23450E3}
           {"day": 20240213, "time": "23:59:59.500", "price": -12345678901234567890.123456789}"#,
    ] {
        assert_eq!(import(&site, typed(), file), Ok(rows.clone()), "{file}");
    }
}

#[test]
fn an_ambiguous_date_is_refused_until_a_setting_decides() {
    let (site, day, file) = (Site::start(), columns(&[("day", "DATE")]), "day\n2024-06-01\n01/02/2024\n");
    let error = import(&site, day.clone(), file).unwrap_err();
    assert!(error.contains("line 3: column \"day\": in \"01/02/2024\"") && error.contains("set date.order"), "{error}");
    let rows = import(&site, merged([day, json!({"date.order": "mdy"})]), file);
    assert_eq!(rows, Ok(json!([r#"{"day":"2024-06-01"}"#, r#"{"day":"2024-01-02"}"#])));
    let error = import(&site, columns(&[("id", "DECIMAL")]), "id\n1.23457E+15\n").unwrap_err();
    assert!(error.contains("\"1.23457E+15\" is no DECIMAL"), "{error}");
}

#[test]
fn a_file_without_a_header_is_refused_until_a_setting_says_so() {
    let (site, file) = (Site::start(), "1,\"lamp,9.5\n2,desk,80\n");
    let plain = json!({"csv.quotes": false});
    assert!(import(&site, plain.clone(), file).unwrap_err().contains("set csv.header to false"));
    let named = columns(&[("id", "INT"), ("item", "STRING"), ("price", "DECIMAL")]);
    let rows = json!([r#"{"id":1,"item":"\"lamp","price":9.5}"#, r#"{"id":2,"item":"desk","price":80}"#]);
    assert_eq!(import(&site, merged([named, plain, json!({"csv.header": false})]), file), Ok(rows));
}

#[test]
fn a_member_that_no_row_has_is_null_and_is_noted() {
    let site = Site::start();
    let source =
        site.connect(site.folder_source(&site.topic("t", 1), columns(&[("a", "INT"), ("b", "INT"), ("typo", "INT")])));
    site.drop_file("f", "{\"a\": 1}\n{\"b\": 2}\n");
    site.reaches(&source, 2);
    assert_eq!(
        site.topic_rows("t"),
        [json!({"a": 1, "b": null, "typo": null}), json!({"a": null, "b": 2, "typo": null})]
    );
    assert_eq!(
        site.get(&source).json()["lastError"]["message"],
        "file f: no row has \"typo\", so that is null in each"
    );
}

#[test]
fn half_an_emoji_is_read_as_the_replacement_character() {
    let (site, row) = (Site::start(), r#"{"a\ud83d":"x\ud83d","b":{"\ude00":["\ud83d\ude00\ud83d"]}}"#);
    let mended = json!({"a\u{fffd}": "x\u{fffd}", "b": {"\u{fffd}": ["😀\u{fffd}"]}});
    let imported = import(&site, json!({}), row).unwrap();
    assert_eq!(imported[0].as_str().unwrap().parse::<Value>().unwrap(), mended);

    // A topic's own route mends a row as it comes, and a sink mends one that was sent as bytes.
    let topic = site.topic("t", 1);
    site.post(&format!("/topics/{topic}/events"), row).ok();
    site.server.post(&format!("/streams/{topic}"), row).ok();
    site.connect(site.folder_sink(&topic, json!({"file.format": "jsonl"})));
    eventually(|| crate::site::published_rows(&site.path("out")), [mended.clone(), mended]);
}

#[test]
fn made_up_dates_and_decimals_pass_a_sink_unchanged() {
    let site = Site::start();
    let topic = site.topic("t", 1);
    site.connect(merged([
        settings("perf-source", &topic),
        typed(),
        json!({"perf.batch": 1, "perf.frequence": "1 hour"}),
    ]));
    site.connect(site.folder_sink(&topic, merged([typed(), json!({"file.format": "jsonl"})])));
    let file = wait_for("a file", || published(&site.path("out")).pop());
    assert_eq!(file.trim_end(), site.pluck("/topics/t/events", "body")[0]);
    let row: Value = file.parse().unwrap();
    assert_eq!(row["at"], format!("{}T{}Z", row["day"].as_str().unwrap(), row["time"].as_str().unwrap()));
}

#[test]
fn a_time_series_takes_a_timestamp_as_milliseconds() {
    let site = Site::start();
    site.server.launch(
        r#"export default { name: "A", datasets: { series: "timeseriesTable" },
          procedures: { P: { methods: { read: (_, ctx) => [...ctx.dataset("series").read("k")].map((point) => point.time) } } } };"#,
    );
    let topic = site.topic("t", 1);
    let times = [json!(5), json!("1970-01-01T02:00:01.5+02:00"), json!("1970-01-02"), json!("01/02/1970")];
    site.produce(&topic, times.map(|time| json!({"id": "k", "time": time, "value": "v"})));
    let sink = site.connect(merged([
        settings("dataset-sink", &topic),
        json!({"dataset.name": "series", "dataset.key.column": "id"}),
    ]));
    site.reaches(&sink, 3);
    assert_eq!(site.server.call("read", json!({})).json(), json!([5, 1500, 86_400_000]));
    assert!(site.pluck(&format!("{sink}/dead-letters"), "error").to_string().contains("set date.order"));
}

#[test]
fn a_sink_tells_of_a_member_that_no_row_has_and_makes_up_no_key() {
    let site = Site::start();
    let (database, topic) = (Database::create(Engine::Sqlite, &site), site.topic("t", 1));
    let mut session = database.session();
    session.run("CREATE TABLE t (n INTEGER PRIMARY KEY, amout INTEGER)");
    let more = merged([columns(&[("n", "INT"), ("amout", "INT")]), json!({"sink.key.columns": "n"})]);
    let sink = site.connect(database.connector(&site, "sink", &topic, "t", more));
    site.produce("t", [json!({"n": 1, "amount": 5}), json!({"amount": 99})]);
    site.reaches(&sink, 1);
    site.produce("t", [json!({"n": 3, "amount": 6})]);
    site.reaches(&sink, 2);
    assert_eq!((session.run("SELECT n FROM t"), site.count(&sink, "rejected")), (vec!["1".into(), "3".into()], 1));
    assert!(site.get(&sink).json()["lastError"].to_string().contains("amout"));
}
