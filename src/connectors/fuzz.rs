//! Fuzz targets for the files that sources read.

use std::fs::File;
use std::os::unix::fs::FileExt;

use encoding_rs::{Encoding, ISO_2022_JP, SHIFT_JIS, UTF_8, WINDOWS_1252};
use serde_json::value::RawValue;

use super::formats::csv_settings::CsvSettings;
use super::formats::lines::Lines;
use super::formats::{FileContent, ReadOptions, ValidatedFile, records};
use super::rows::columns::{Column, Columns, DataType, Notation};
use super::rows::numbers::{self, ParsedNumber};
use super::rows::{Cell, Row};
use crate::model::csv;
use crate::model::error::Result;
use crate::model::fuzz::{Target, accepted, choice, gzip, marked, plain};
use crate::model::text::GZIP_MAGIC;

pub const TARGETS: &[Target] = &[
    Target {
        name: "file-sniffing",
        check: files,
        seeds: &[
            b"\0\x09Title\n\na,b\n1,\"x\r\ny\"\n",
            b"\x04\x09sep=;\na;b\n1.234;x\n0,5;y\x1a",
            b"\x08\x09,a\n0,yes\n",
            b"\x0c\x09{\"a\":{\"n\":1},\"b\":null}\n",
            b"\0\x09,a\t\ta\n\"x\t1\t2\n12\"\t3\t4\n",
            b"\x01\x09a\tb\r\xe9\t2\r",
            b"\0\x09a\0|\0b\0\n\0x\0|\0y\0",
        ],
    },
    Target {
        name: "csv-records",
        check: csv_records,
        seeds: &[b"\0a, \"b\"\"\n\" ,c\n", b"\x05one\x01 t;wo\x01\x02\"\n"],
    },
    Target {
        name: "cells",
        check: cells,
        seeds: &[
            b"-1.234,50E+3",
            b"1 234",
            b"Yes",
            b"15-Jun-24 1:05:07.5 PM +02",
            b"13/1/2024",
            b"9:05",
            b"YQ==",
            b"{\"a\": [1]}",
        ],
    },
];

const ROW_BYTES_MAX: usize = 256;

fn with_file<T>(bytes: &[u8], read: impl FnOnce(FileContent<'_>) -> T) -> T {
    thread_local!(static FILE: File = tempfile::tempfile().unwrap());
    FILE.with(|file| {
        file.write_all_at(bytes, 0).unwrap();
        read(FileContent { file, size_bytes: bytes.len() as u64 })
    })
}

fn column(name: &str, kind: DataType) -> Column {
    Column { name: name.to_owned(), new_name: format!("new {name}").into(), kind }
}

fn assert_survives_as_json(row: &Row) {
    let mut json = Vec::new();
    row.write_json(&mut json);
    assert_eq!(Row::parse(&json).as_ref(), Ok(row));
}

fn rows(bytes: &[u8], encoding: &'static Encoding, columns: &Columns) -> Result<Vec<Row>> {
    let options = ReadOptions {
        encoding,
        is_json: None,
        csv: CsvSettings::default(),
        notation: &Notation::default(),
        columns,
        row_bytes_max: ROW_BYTES_MAX,
        check_running: &|| Ok(()),
    };
    with_file(bytes, |file| {
        let mut rows = Vec::new();
        let read = ValidatedFile::new(file, options, &mut |_| Ok(()))?.read(&mut |row| {
            rows.extend((rows.len() < 1000).then(|| row.clone()));
            Ok(())
        });
        assert_eq!(read, Ok(()), "a file that was checked");
        Ok(rows)
    })
}

fn files(mut input: &[u8]) {
    let (settings, cut) = (choice(&mut input), choice(&mut input));
    let encoding = [UTF_8, WINDOWS_1252, SHIFT_JIS, ISO_2022_JP][settings & 3];
    let columns = Columns(match settings >> 2 & 3 {
        0 => Vec::new(),
        1 => vec![column("a", DataType::Double), column("b", DataType::String)],
        2 => vec![column("", DataType::Int), column("a", DataType::Boolean)],
        _ => vec![column("A", DataType::Row)],
    });
    let whole = rows(input, encoding, &columns);
    accepted(whole.clone()).iter().flatten().for_each(assert_survives_as_json);
    // Each member of a gzip file reaches the decoder by itself.
    if !input.starts_with(GZIP_MAGIC) {
        let (head, tail) = input.split_at(cut.min(input.len()));
        let (middle, tail) = tail.split_at(tail.len() / 2);
        assert_eq!(rows(&gzip([head, middle, tail]), encoding, &columns), whole);
    }
    if let Some(text) = plain(input).filter(|text| encoding != ISO_2022_JP && !text.starts_with("PK")) {
        assert_eq!(rows(&marked(text)[cut % 3], encoding, &columns), whole);
    }
}

fn split(bytes: &[u8], delimiter: char, is_spaced: bool) -> Result<Vec<Vec<String>>> {
    with_file(bytes, |file| {
        let mut lines = Lines::new(file, UTF_8, 1 << 20)?;
        let dialect = csv::Dialect { delimiter, is_spaced, has_quotes: true };
        let records = std::iter::from_fn(|| records::next(&mut lines, dialect).transpose());
        records.take(10_000).map(|record| Ok(record?.cells)).collect()
    })
}

fn csv_records(mut input: &[u8]) {
    let settings = choice(&mut input);
    let delimiter = [',', ';', '\t'][settings % 3];
    accepted(split(input, delimiter, settings & 4 != 0));

    let text = format!("header\x02{}", String::from_utf8_lossy(input).replace(['\0', '\r'], ""));
    let table: Vec<Vec<_>> = text.split('\x02').map(|row| row.split('\x01').map(str::to_owned).collect()).collect();
    let line = |row: &Vec<String>| {
        row.iter().map(|cell| csv::field(cell, false)).collect::<Vec<_>>().join(&delimiter.to_string()) + "\n"
    };
    let file = table.iter().map(line).collect::<String>().replace('\n', ["\n", "\r\n", "\r", "\r\r\n"][settings >> 6]);
    assert_eq!(split(file.as_bytes(), delimiter, false), Ok(table));
}

fn cells(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    match numbers::read(&text) {
        ParsedNumber::Plain(json, _) => {
            assert!(serde_json::from_str::<&RawValue>(&json).is_ok(), "{json}");
            assert_eq!(numbers::with_mark(&json, '.'), Some(json));
        }
        ParsedNumber::Ambiguous(_) => assert_ne!(numbers::with_mark(&text, '.'), numbers::with_mark(&text, ',')),
        ParsedNumber::NoNumber => {}
    }
    for name in DataType::NAMES {
        let kind = serde_json::from_value(name.into()).unwrap();
        let convert = |cell| column("a", kind).convert(cell, &mut Notation::default());
        if let Some(cell) = accepted(convert(Cell::Text(text.to_string()))) {
            assert_survives_as_json(&Row(vec![("a".into(), cell.clone())]));
            assert_eq!(convert(cell.clone()), Ok(cell));
        }
    }
}
