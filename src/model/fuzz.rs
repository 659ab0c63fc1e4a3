//! Fuzz targets for ids, times, schemas and text, and what the targets of all folders share.

use std::io::{self, Read};

use serde_json::Value;

use super::clock::parse_seconds;
use super::error::Result;
use super::kiji::avro::Avro;
use super::kiji::entity::{Component, ComponentType, KeyFormat};
use super::metadata::entity::Entity;
use super::names::Namespace;
use super::row::check_row;
use super::row::json::{RowDecoder, write_object};
use super::schema::Schema;
use super::sql_type::{SqlType, sql_fields};
use super::table_schema::TableColumn;
use super::text::{self, Lines};
use super::view::split_clf;

/// Properties of a parser that must hold for any input.
pub struct Target {
    /// The name by which `scripts/fuzz` selects the target.
    pub name: &'static str,
    /// Panics if a property does not hold for the input.
    pub check: fn(&[u8]),
    /// The inputs to start from.
    pub seeds: &'static [&'static [u8]],
}

pub const TARGETS: &[Target] = &[
    Target {
        name: "kiji-ids",
        check: kiji_ids,
        seeds: &[
            b"\x00\x00hbase=hex:00ff",
            b"\x01\x00kiji=alice",
            b"\x01\x39['it\\'s', -2, 3]",
            b"\x0c\x09a\0\x80\0\0\x01",
            b"\x02\x01\"a\\u00e9\"",
        ],
    },
    Target {
        name: "entity-paths",
        check: entity_paths,
        seeds: &[b"apps/A/versions/1/flows/F/runs/7", b"Dataset/d/field/a b", b"artifacts/a/versions/1.0"],
    },
    Target { name: "times", check: times, seeds: &[b"now-5d+12h 30m-1s", b"253402300799"] },
    Target {
        name: "schemas",
        check: schemas,
        seeds: &[
            b"{\"a\":[\"null\",\"int\"],\"b\":{\"type\":\"map\",\"values\":\"double\"}}\n{\"b\":{\"k\":1}}",
            b"[\"float\",{\"type\":\"fixed\",\"name\":\"F\",\"size\":1}]\n{\"F\":\"x\"}\n[\"double\",\"bytes\"]",
            b"{\"type\":\"array\",\"items\":{\"type\":\"enum\",\"name\":\"E\",\"symbols\":[\"S\"]}}\n[\"S\"]",
            br#"{"type":"record","name":"R","fields":[{"name":"a","type":["null","R"],"default":null}]}
                {"a":{}}
                {"type":"record","name":"R","fields":[{"name":"b","aliases":["a"],"type":["R","null"]}]}"#,
        ],
    },
    Target {
        name: "access-logs",
        check: access_logs,
        seeds: &[br#"::1 - ann [1/Jan/2026:00:00:00 +0000] "GET /\"a\\ HTTP/1.1" 200 5 "-" "curl/8""#],
    },
    Target {
        name: "json-rows",
        check: json_rows,
        seeds: &[
            br#"{"a": -5.0, "B": "12.345", "c": "\ud83d\ude00", "d": {"z": [1e30, null], "y": 0.50}, "other": [{}]}"#,
            br#"{"e": "2024-02-29T01:02:03.5+01:00", "f": "1 day 02:03:04.5 ago", "g": [{"k": {"x": "NaN"}}]}"#,
            br#"{"e": 1700000000000, "f": "P1Y2.5DT3S", "h": "-0001-12-31", "i": "23:59:59.9", "j": "/w=="}"#,
        ],
    },
    Target {
        name: "text-lines",
        check: text_lines,
        seeds: &[b"\x00one\r\n\ntw\xc3\xa9\n", b"\x02a\rb\r", b"\x01\xff\xfea\0\n\0b\0", b"\x04\xef\xbb\xbfa\n\xe9"],
    },
];

/// Takes a byte off the input, to choose settings by.
pub fn choice(input: &mut &[u8]) -> usize {
    input.split_off_first().map_or(0, |byte| usize::from(*byte))
}

/// Fails if the error would be answered as the server's fault.
#[track_caller]
pub fn accepted<T>(result: Result<T>) -> Option<T> {
    result.inspect_err(|error| assert!(!error.is_of_environment(), "{error}")).ok()
}

/// A gzip file with one member for each piece, uncompressed and with a correct checksum.
pub fn gzip<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut file = Vec::new();
    for piece in pieces {
        let (length, mut checksum) = (u16::try_from(piece.len()).unwrap(), flate2::Crc::new());
        checksum.update(piece);
        file.extend(b"\x1f\x8b\x08\0\0\0\0\0\0\xff\x01");
        file.extend([length, !length].map(u16::to_le_bytes).as_flattened());
        file.extend(piece);
        file.extend([checksum.sum(), checksum.amount()].map(u32::to_le_bytes).as_flattened());
    }
    file
}

/// The text in each encoding that has a byte-order mark.
pub fn marked(text: &str) -> [Vec<u8>; 3] {
    let text = format!("\u{feff}{text}");
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), text.into_bytes()]
}

/// The input as text, if it is UTF-8 that can't be taken for another encoding.
pub fn plain(input: &[u8]) -> Option<&str> {
    str::from_utf8(input).ok().filter(|text| !text.contains('\0') && !text.starts_with('\u{feff}'))
}

fn kiji_ids(mut input: &[u8]) {
    let (salt, kinds) = (choice(&mut input), choice(&mut input));
    let kind = |index: usize| {
        [None, Some(ComponentType::String), Some(ComponentType::Integer), Some(ComponentType::Long)]
            [(kinds >> (2 * index)) & 3]
    };
    let components: Vec<_> = (0..4).map_while(kind).map(|kind| Component { name: "c".into(), kind }).collect();
    let (hides_id, count) = (salt & 3 == 2, components.len().max(1));
    let format = KeyFormat {
        hash_bytes: [0, 2, 16, 16][salt & 3],
        hides_id,
        components,
        hashed: if hides_id { count } else { 1 + (salt >> 2 & 3) % count },
        required: 1 + (salt >> 4) % count,
    };
    let text = String::from_utf8_lossy(input);
    let parsed = accepted(format.parse(&text));
    if let Some(key) = parsed.as_ref().filter(|_| !text.contains("hex:") && !text.contains('{')) {
        assert_eq!(format.check(key), Ok(()));
    }
    for key in parsed.into_iter().chain([input.to_vec()]) {
        assert_eq!(format.parse(&format.show(&key)).as_ref(), Ok(&key));
        let id = format.id(&key);
        if accepted(format.check(&key)).is_some() {
            assert_eq!(format.key(&id).as_ref(), Ok(&key));
            let first = id.as_array().map_or(&[][..], |values| &values[..format.hashed]);
            assert!(accepted(format.prefix(first)).is_none_or(|prefix| key.starts_with(&prefix)));
        }
    }
}

fn entity_paths(input: &[u8]) {
    let parse = |segments: Vec<&str>| {
        Entity::parse(&Namespace::default(), &segments.into_iter().map(str::to_owned).collect::<Vec<_>>())
    };
    if let Some(entity) = accepted(parse(String::from_utf8_lossy(input).split('/').collect())) {
        assert!(!entity.name().is_empty() && !entity.segments().any(|segment| segment.contains('\0')));
        assert_eq!(parse(entity.segments().collect()).as_ref(), Ok(&entity));
    }
}

fn times(input: &[u8]) {
    const NOW: u64 = 1_800_000_000;
    let text = String::from_utf8_lossy(input);
    let Some(seconds) = accepted(parse_seconds(&text, NOW)) else { return };
    assert_eq!(parse_seconds(&seconds.to_string(), 0), Ok(seconds));
    let term = |term: &str| {
        let (number, unit) = term.split_at(term.len() - 1);
        number.trim_start().parse::<i128>().unwrap() * [1, 60, 3600, 86_400]["smhd".find(unit).unwrap()]
    };
    let expected = match text.strip_prefix("now") {
        Some(terms) => i128::from(NOW) + terms.split_inclusive(char::is_alphabetic).map(term).sum::<i128>(),
        None => text.parse().unwrap(),
    };
    assert_eq!(i128::from(seconds), expected);
}

/// The input's lines are a schema, a value, and a second schema to read the value with.
fn schemas(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    let [schema, value, reader] = [(); 3].map(|()| lines.next().unwrap_or("null"));
    if let Some(schema) = accepted(Schema::parse(schema)) {
        schema.fields();
        accepted(schema.check(value.as_bytes()));
    }
    let (Some(writer), Ok(value)) = (accepted(Avro::parse(schema)), value.parse::<Value>()) else { return };
    let Some(value) = accepted(writer.normalize(&value)) else { return };
    assert_eq!(writer.normalize(&value).as_ref(), Ok(&value));
    assert_eq!(writer.check_reads(&writer), Ok(()));
    if let Some(reader) = accepted(Avro::parse(reader)).filter(|reader| reader.check_reads(&writer).is_ok()) {
        accepted(reader.resolve(&writer, &value));
    }
}

fn access_logs(input: &[u8]) {
    assert!(matches!(split_clf(input).len(), 0 | 7..=9));
    let escaped = input.iter().flat_map(|byte| b"\"\\".contains(byte).then_some(b'\\').into_iter().chain([*byte]));
    let fields = split_clf(&[&b"h - - [t] \""[..], &escaped.collect::<Vec<_>>(), b"\" 200 1"].concat());
    assert_eq!((fields.len(), fields[4].as_deref().unwrap_or(b"-")), (7, input));
}

fn json_rows(input: &[u8]) {
    let nested = SqlType::Array(SqlType::Map(SqlType::Struct(sql_fields([("x", SqlType::Real)], 0)).into()).into());
    let types = [SqlType::Int, SqlType::Numeric { precision: 6, scale: 2 }, SqlType::String, SqlType::Json];
    let more = [SqlType::Timestamp, SqlType::Interval, nested, SqlType::Date, SqlType::Time, SqlType::Binary];
    let column = |(name, sql_type): (char, SqlType)| TableColumn::new(&name.to_string(), sql_type);
    let columns: Vec<_> = ('a'..).zip(types.into_iter().chain(more)).map(column).collect();
    let (decoder, mut row, mut json, mut again) = (RowDecoder::of_all(&columns), Vec::new(), Vec::new(), Vec::new());
    let decoded = decoder.decode(input, &mut row);
    assert_eq!(RowDecoder::new(&columns, &[]).decode(input, &mut Vec::new()), decoded);
    if accepted(decoded).is_none() {
        return assert!(row.is_empty());
    }
    let text = str::from_utf8(input).unwrap().trim_start_matches('\u{feff}');
    serde_json::from_str::<serde::de::IgnoredAny>(text).unwrap();
    assert_eq!(check_row(&columns, &row), Ok(()));
    write_object(&columns, &row, &mut json);
    assert_eq!(decoder.decode(&json, &mut again).map(|()| again), Ok(row));
}

/// A reader that gives at most this many bytes at a time.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.1.min(buffer.len());
        self.0.read(&mut buffer[..size])
    }
}

fn text_lines(mut input: &[u8]) {
    const LINE_BYTES_MAX: usize = 64;
    let all = |lines: Result<Lines<'_>>| -> Result<Vec<Vec<u8>>> {
        let (mut lines, mut all) = (lines?, Vec::new());
        while let Some(line) = lines.next_line()?.filter(|_| all.len() < 10_000) {
            assert!(line.len() <= LINE_BYTES_MAX);
            all.push(line.to_vec());
        }
        Ok(all)
    };
    let piece_bytes = choice(&mut input) + 1;
    let whole = all(Lines::new(input, LINE_BYTES_MAX));
    accepted(text::decode(input));
    accepted(all(Lines::live(Trickle(input, piece_bytes), LINE_BYTES_MAX)));
    if input.starts_with(text::GZIP_MAGIC) {
        return;
    }
    assert_eq!(all(Lines::new(Trickle(input, piece_bytes), LINE_BYTES_MAX)), whole);
    assert_eq!(all(Lines::new(&*gzip(input.chunks(piece_bytes)), LINE_BYTES_MAX)), whole);
    if let Some(plain) = plain(input) {
        assert_eq!(all(Lines::live(Trickle(input, piece_bytes), LINE_BYTES_MAX)), whole);
        for file in marked(plain) {
            assert_eq!(all(Lines::new(Trickle(&file, piece_bytes), LINE_BYTES_MAX)), whole);
            assert_eq!(text::decode(&file).as_deref(), Ok(plain));
        }
    }
}
