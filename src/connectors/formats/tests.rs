use std::io::Write;

use serde_json::json;

use super::*;
use crate::model::fuzz::gzip;

const CLEAN: &str = "Name,Unit Price,qty\n\"Ünal, \"\"A\"\"\",1234.5,2\n\"two\nlines\",0.125,1000\n";

fn typed() -> Columns {
    let column = |name, new_name, kind| json!({"name": name, "newName": new_name, "dataType": kind});
    Columns::parse(&json!([
        column("name", "name", "STRING"),
        column("unit_price", "price", "DOUBLE"),
        column("qty", "qty", "INT")
    ]))
    .unwrap()
}

fn read(bytes: &[u8], columns: &Columns, encoding: &'static Encoding) -> Result<String> {
    read_with(bytes, columns, encoding, CsvSettings::default())
}

pub fn read_with(bytes: &[u8], columns: &Columns, encoding: &'static Encoding, csv: CsvSettings) -> Result<String> {
    let (mut file, mut rows) = (tempfile::tempfile().unwrap(), Vec::new());
    file.write_all(&[bytes, b"what was added later"].concat()).unwrap();
    let options = ReadOptions {
        encoding,
        is_json: None,
        csv,
        notation: &Notation::default(),
        columns,
        row_bytes_max: 1 << 20,
        check_running: &|| Ok(()),
    };
    ValidatedFile::new(FileContent { file: &file, size_bytes: bytes.len() as u64 }, options, &mut |_| Ok(()))?.read(
        &mut |row| {
            row.write_json(&mut rows);
            Ok(())
        },
    )?;
    Ok(String::from_utf8(rows).unwrap())
}

fn same_text() -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let delimited = |delimiter: &str| CLEAN.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(CLEAN.as_bytes()).unwrap();
    let texts = [
        CLEAN.to_owned(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\r\r\n") + "\x1a",
        CLEAN.trim_end().to_owned(),
        delimited(";"),
        delimited("\t"),
        format!("sep=|\n{}", delimited("|")),
        format!("\n{}\n \n,,\n", CLEAN.replace("2\n", "2\n\n,,\n")),
        format!("Price list\n{CLEAN}"),
        format!("Price list,,\nMarch,,\n,,\n{CLEAN}"),
        format!("Prices, March\n\n{CLEAN}"),
        format!("Prices, March\n{}", delimited(";")),
        CLEAN.replace("Name,Unit Price,qty", " Name , \"Unit Price\" ,qty,").replace("2\n", "2,\n"),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        gzip.finish().unwrap(),
    ];
    texts.into_iter().map(String::into_bytes).chain(encoded).collect()
}

#[test]
fn a_file_gives_the_same_rows_however_it_was_saved() {
    let plain = r#"{"Name":"Ünal, \"A\"","Unit Price":"1234.5","qty":"2"}{"Name":"two\nlines","Unit Price":"0.125","qty":"1000"}"#;
    let converted = r#"{"name":"Ünal, \"A\"","price":1234.5,"qty":2}{"name":"two\nlines","price":0.125,"qty":1000}"#;
    for file in same_text() {
        let shown = String::from_utf8_lossy(&file);
        assert_eq!(read(&file, &Columns::default(), encoding_rs::UTF_8).as_deref(), Ok(plain), "{shown}");
        assert_eq!(read(&file, &typed(), encoding_rs::WINDOWS_1252).as_deref(), Ok(converted), "{shown}");
        assert_eq!(read(&file, &typed(), encoding_rs::GBK).as_deref(), Ok(converted), "{shown}");
    }
    for file in [
        &*encoding_rs::WINDOWS_1252.encode(CLEAN).0,
        "A, B, C\nQTY;NAME;unit-price;more\n2;\"Ünal, \"\"A\"\"\";1.234,5;x\n1.000;\"two\nlines\";0,125;\n".as_bytes(),
        CLEAN.replace("1234.5", "\"1,234.5\"").replace("1000", "\"1,000\"").as_bytes(),
        "\u{feff}{\"qty\": 2.0, \"Name\": \"Ünal, \\\"A\\\"\", \"unit price\": 1234.5}\r\n\r\n{\"name\": \"two\\nlines\", \"unit_price\": \"0,125\", \"qty\": \"1000\"}".as_bytes(),
    ] {
        assert_eq!(read(file, &typed(), encoding_rs::WINDOWS_1252).as_deref(), Ok(converted), "{}", String::from_utf8_lossy(file));
    }
}

#[test]
fn the_members_of_a_gzip_file_may_end_anywhere() {
    let rows = |file: &[u8]| read(file, &Columns::default(), encoding_rs::UTF_8);
    let utf16: Vec<_> = CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(rows(&gzip(utf16.chunks(1))), Ok(rows(CLEAN.as_bytes()).unwrap()));
    assert!(rows(&gzip(b"PK\x03\x04".chunks(2))).unwrap_err().message.contains("a workbook or a zip"));
}

#[test]
fn odd_but_clear_files_are_read() {
    for (file, rows) in [
        ("", ""),
        ("\u{feff}\r\n", ""),
        ("a,b\n", ""),
        ("a, b\nx,  y\n", r#"{"a":"x","b":" y"}"#),
        ("a,b\n\nx,1\ny,2\n", r#"{"a":"x","b":"1"}{"a":"y","b":"2"}"#),
        ("Customers\n\na,b\nx,y\n", r#"{"a":"x","b":"y"}"#),
        ("Exported 2026-01-31\na,b\nx,y\n", r#"{"a":"x","b":"y"}"#),
        ("Sales Report\na,b\nx,1\ny,\n", r#"{"a":"x","b":"1"}{"a":"y","b":""}"#),
        ("Price list,\na,b\nx,y\n", r#"{"a":"x","b":"y"}"#),
        ("# exported\n[a],[b]\n{x},y\n", r#"{"[a]":"{x}","[b]":"y"}"#),
        ("# of items,b\n1,x\n2,y\n", r##"{"# of items":"1","b":"x"}{"# of items":"2","b":"y"}"##),
        ("a\n1\nx y\n", r#"{"a":"1"}{"a":"x y"}"#),
        ("a;b\n1,5;5\" pipe\n", r#"{"a":"1,5","b":"5\" pipe"}"#),
        ("{\"n\":123456789012345678901.50}", r#"{"n":123456789012345678901.50}"#),
    ] {
        assert_eq!(read(file.as_bytes(), &Columns::default(), encoding_rs::UTF_8).as_deref(), Ok(rows), "{file}");
    }
    let long = format!("a,b\r\n{}", "é,\"1\r\n2\"\r\n".repeat(30_000));
    assert!(
        read(long.as_bytes(), &Columns::default(), encoding_rs::UTF_8).unwrap()
            == r#"{"a":"é","b":"1\n2"}"#.repeat(30_000)
    );
}

#[test]
fn a_row_may_end_before_a_chosen_column_that_has_no_name() {
    let columns = json!([{"name": "a", "dataType": "INT"}, {"name": "", "newName": "b", "dataType": "INT"}]);
    let rows = read(b"a,\n1,2\n3\n", &Columns::parse(&columns).unwrap(), encoding_rs::UTF_8);
    assert_eq!(rows.as_deref(), Ok(r#"{"a":1,"b":2}{"a":3,"b":null}"#));
}

#[test]
fn a_byte_order_mark_stays_out_of_a_nested_row() {
    let columns = Columns::parse(&json!([{"name": "a", "dataType": "ROW"}])).unwrap();
    let rows = read("a\n\u{feff} {\"n\":1}\n".as_bytes(), &columns, encoding_rs::UTF_8);
    assert_eq!(rows.as_deref(), Ok(r#"{"a":{"n":1}}"#));
}

#[test]
fn an_unclear_file_is_refused_with_its_line_and_cause() {
    let header = "name,unit_price,qty\n";
    for (file, columns, error) in [
        (&b"a,b\n1,2\n\xe9,3\n"[..], Columns::default(), "line 3: it is not valid UTF-8"),
        (b"a,b\n1,2\n3,\"4\n5,6\n", Columns::default(), "line 3: a quote is opened and never closed"),
        (b"a,b\n1,2\n\"3\"4,5\n", Columns::default(), "line 3: text follows a closing quote"),
        (b"a,b\n\"1\n\",2\n3\n", Columns::default(), "line 4: it has 1 cells, and the header on line 1 has 2"),
        (b"a,b\nx,y,z\nu,v,w\n", Columns::default(), "line 2: it has 3 cells"),
        (b"a,b;c\n1,2;3\n", Columns::default(), "line 1: its cells may be separated by ',' or by ';'"),
        (b"price\n1,5\n2,5\n", Columns::default(), "line 2: \"1\" may or may not be a column's name"),
        (b"Sales, March\n\nname,qty\na,1\n", Columns::default(), "line 1: \"Sales\" may or may not"),
        (b"Customers\n\nemail\na@x\n", Columns::default(), "line 1: \"Customers\" may or may not"),
        (b"name\nSmith, John\nDoe, Jane\n", Columns::default(), "line 2: \"Smith\" may or may not"),
        (b"Full name\nSmith,John\nDoe,Jane\n", Columns::default(), "line 2: \"Smith\" may or may not"),
        (b"tags\nred|blue\ngreen|red\n", Columns::default(), "line 2: \"red\" may or may not"),
        (b"# exported, by me\nid,name\n1,a\n", Columns::default(), "line 1: \"# exported\" may or may not"),
        (b"// exported\n{\"a\": 1}\n", Columns::default(), "line 1: \"// exported\" is not a JSON object"),
        (b"```json\n{\"a\": 1}\n```\n", Columns::default(), "line 1: \"```json\" is not a JSON object"),
        (b"[ {} ]", Columns::default(), "line 1: \"[ {} ]\" is not a JSON object"),
        (b"[ {},\n {} ]", Columns::default(), "line 1: \"[ {},\" is not a JSON object"),
        (b"[1,2]\n[3,4]\n", Columns::default(), "line 1: \"[1,2]\" is not a JSON object"),
        (b"name;unit_price;qty\na;1.250;1\n", typed(), "line 2: column \"unit_price\": in \"1.250\" the '.' may be"),
        (b"PK\x03\x04", Columns::default(), "line 1: the file is a workbook"),
        (b"{\"a\": 1}\n\n[2]\n", Columns::default(), "line 3: \"[2]\" is not a JSON object"),
        (b"name,price,qty\na,1,2\n", typed(), "line 1: there is no column \"unit_price\""),
        (
            format!("{header}a,\"1,234\",1\n").as_bytes(),
            typed(),
            "line 2: column \"unit_price\": in \"1,234\" the ',' may be",
        ),
        (format!("{header}a,1,1.000\n").as_bytes(), typed(), "line 2: column \"qty\": in \"1.000\" the '.' may be"),
        (format!("{header}a,1,2147483648\n").as_bytes(), typed(), "line 2: column \"qty\": \"2147483648\" is no INT"),
    ] {
        let message = read(file, &columns, encoding_rs::UTF_8).unwrap_err().to_string();
        assert!(message.starts_with(error), "{message} for {}", String::from_utf8_lossy(file));
    }
}

#[test]
fn a_stray_byte_does_not_make_a_code_page_of_utf8() {
    let file = [b"a\n\xeb\n", "Tövä\n".as_bytes()].concat();
    let message = read(&file, &Columns::default(), encoding_rs::WINDOWS_1252).unwrap_err().to_string();
    assert!(message.starts_with("line 2: it is not valid UTF-8"), "{message}");
}
