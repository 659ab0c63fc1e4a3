//! Fuzz targets for the parts of a URL that have a syntax of their own.

use super::api::metadata::search::order;
use super::api::reactor::encoding::Encoding;
use super::api::reactor::metrics::{MetricQuery, POINTS_MAX};
use super::server::params::Query;
use crate::model::fuzz::{Target, accepted};
use crate::model::metadata::entity::Entity;
use crate::model::metadata::terms::{self, Terms};
use crate::model::metadata::{Metadata, SCHEMA_PROPERTY};
use crate::model::meters::MetricPath;
use crate::model::names::Namespace;
use crate::storage::metadata::search::SearchOrder;

pub const TARGETS: &[Target] = &[
    Target { name: "encodings", check: encodings, seeds: &[b"613A62", b"a+b%2B%ff", b"YQ==", b"\0\xff"] },
    Target {
        name: "metric-paths",
        check: metric_paths,
        seeds: &[
            b"/reactor/apps/A/flows/F/flowlets/L/process.busyness?start=now-5m&end=now&interpolate=step",
            b"/user/datasets/d/apps/A/mapreduce/M/mappers/n?end=3600&count=2&resolution=1h",
            b"/reactor/streams/S/process.events.pending?aggregate=true",
        ],
    },
    Target {
        name: "search-terms",
        check: search_terms,
        seeds: &[
            b"query=*&sort=entity-name+asc&cursor=a~1",
            "Größe_in-ΜΕΤΡΑ tags:a".as_bytes(),
            br#"{"type":"record","name":"a.R","fields":[{"name":"f","type":["null",{"type":"map","values":"R"}]}]}"#,
        ],
    },
];

fn encodings(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    for encoding in [Encoding::Ascii, Encoding::Hex, Encoding::Url, Encoding::Base64] {
        let own = (encoding != Encoding::Ascii || input.is_ascii()).then(|| input.to_vec());
        for bytes in [own, accepted(encoding.decode(&text)), accepted(encoding.decode_sent(&text))].iter().flatten() {
            let encoded = encoding.encode(bytes);
            assert_eq!(encoding.decode(&encoded).as_ref(), Ok(bytes));
            let sent = if encoding == Encoding::Url { encoded } else { Encoding::Url.encode(encoded.as_bytes()) };
            assert_eq!(encoding.decode_sent(&sent).as_ref(), Ok(bytes));
        }
    }
}

fn metric_paths(input: &[u8]) {
    let (text, namespace) = (String::from_utf8_lossy(input), Namespace::default());
    let (path, query) = text.split_once('?').unwrap_or((&text, "count=1"));
    let parse = |path: &str| accepted(MetricQuery::parse(&namespace, path, query, 1_800_000_000_000));
    let Some(MetricQuery { selector, span, .. }) = parse(path) else { return };
    assert!(MetricPath::new(&namespace, []).encloses(&selector.path) && !selector.name.is_empty());
    assert_eq!(parse(&path.replace('/', "//")).map(|metric| metric.selector.path), Some(selector.path));
    if let Some(span) = span {
        assert!((1..=POINTS_MAX).contains(&(span.count as u64)) && span.start.is_multiple_of(span.step));
        assert!(span.start.checked_add(span.count as u64 * span.step).is_some());
    }
}

fn search_terms(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Some(query) = accepted(Query::parse(&text)) {
        accepted(order(&query, 0));
    }
    let mut metadata = Metadata::empty(Entity::new(&Namespace::default(), "topic", "t"));
    metadata.system = metadata.system.with("label", &text).with(SCHEMA_PROPERTY, &text);
    let Terms(indexed) = Terms::of(&metadata);
    assert!(indexed.keys().all(|term| !term.is_empty() && !term.contains('\0')), "a zero ends a term in the index");

    let finds = |query: String| {
        let Some((SearchOrder::Matching(asked), _)) = accepted(order(&Query(vec![("query".into(), query)]), 0)) else {
            return true;
        };
        let mut prefixes = asked.iter().map(|term| terms::prefix(term));
        prefixes.any(|prefix| indexed.keys().any(|term| format!("{term}\0").starts_with(&prefix)))
    };
    let word = text.split(|char: char| !char.is_alphanumeric()).next().unwrap_or_default();
    if text.len() <= 100 && !text.contains(char::is_control) && !word.is_empty() {
        assert!(text.contains(char::is_whitespace) || (finds(text.to_string()) && finds(format!("label:{text}"))));
        assert!(word.char_indices().all(|(end, _)| finds(format!("{}*", &word[..end]))));
    }
}
