//! A fuzz target for the records that other producers put on a broker.

use super::message::IncomingRecord;
use crate::model::event::parse_headers;
use crate::model::fuzz::Target;
use crate::model::names::Name;

pub const TARGETS: &[Target] =
    &[Target { name: "broker-records", check: records, seeds: &[b"t:1000:7,key\xff,Name,a\tb,a name,\n"] }];

/// A record that can't become an event would hold up its partition for ever.
fn records(input: &[u8]) {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut parts = input.split(|byte| *byte == b',');
    let incoming = IncomingRecord {
        id: parts.next().map(text),
        key: parts.next().map(<[u8]>::to_vec),
        headers: std::iter::from_fn(|| Some((text(parts.next()?), parts.next()?.to_vec()))).collect(),
        origin_header: Some(("place", "0:1".to_owned())),
        ..IncomingRecord::default()
    };
    let topic = Name::literal("t");
    let attributes = incoming.attributes(&topic).unwrap();
    let record = attributes.record(&[]);
    assert_eq!(record.key.is_some(), incoming.key.is_some());
    assert_eq!(
        parse_headers(record.headers).is_empty(),
        incoming.headers.is_empty() && incoming.serial(&topic).is_some()
    );
}
