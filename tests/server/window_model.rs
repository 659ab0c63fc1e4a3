//! Windows against a plain computation over the same events, with disorder, kills and rescaling.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines};
use crate::windows::{WINDOW, app, values};

/// A key, a time and an id.
pub type Event = (String, i64, usize);

#[derive(Debug, Clone, Copy)]
pub enum WindowKind {
    Sliding(i64, i64),
    Sessions(i64),
}

/// Random events. The last is far ahead, and closes the windows of the others.
pub fn events(random: &mut Rng, count: usize, disorder: i64) -> Vec<Event> {
    let mut now = 0;
    let mut event = |id| {
        now += if random.u8(..40) == 0 { random.i64(0..200) } else { random.i64(0..4) };
        (format!("k{}", random.u8(..9)), now - random.i64(0..=disorder), id)
    };
    (0..count).map(&mut event).chain([("end".to_owned(), 1 << 40, count)]).collect()
}

fn sorted(mut values: Vec<Value>) -> Vec<Value> {
    values.sort_by_cached_key(Value::to_string);
    values
}

/// The closed windows, and the late events.
pub fn expected(events: &[Event], shape: WindowKind, lateness: i64) -> (Vec<Value>, Vec<Value>) {
    let (mut windows, mut late, mut watermark) = (BTreeMap::<_, Vec<usize>>::new(), Vec::new(), i64::MIN);
    for event @ (key, time, id) in events {
        let spans: Vec<(i64, i64)> = match shape {
            WindowKind::Sliding(size, slide) => (time - size + 1..=*time)
                .filter(|start| start % slide == 0)
                .map(|start| (start, start + size))
                .collect(),
            WindowKind::Sessions(gap) => {
                let meets = |&(other, start, end): &(&String, i64, i64), _: &mut Vec<usize>| {
                    other == key && end > watermark && end > *time && start < time + gap
                };
                let (mut start, mut end, mut ids) = (*time, time + gap, Vec::new());
                for ((_, from, to), more) in windows.extract_if(.., meets) {
                    (start, end) = (start.min(from), end.max(to));
                    ids.extend(more);
                }
                windows.extend((!ids.is_empty()).then_some(((key, start, end), ids)));
                vec![(start, end)]
            }
        };
        let open: Vec<_> = spans.into_iter().filter(|(_, end)| *end > watermark).collect();
        late.extend(open.is_empty().then(|| json!(event)));
        open.into_iter().for_each(|(start, end)| windows.entry((key, start, end)).or_default().push(*id));
        watermark = watermark.max(time - lateness);
    }
    windows.values_mut().for_each(|ids| ids.sort_unstable());
    let closed = windows.into_iter().filter(|((.., end), _)| *end <= watermark);
    (sorted(closed.map(|((key, start, end), ids)| json!([key, start, end, ids])).collect()), sorted(late))
}

#[track_caller]
pub fn check(server: &Server, [out, late]: [&str; 2], (windows, tardy): (Vec<Value>, Vec<Value>)) {
    let count =
        |stream: &str| server.get(&format!("/streams/{stream}/info")).json()["events"].as_u64().unwrap() as usize;
    eventually(|| count(out) + count(late) >= windows.len() + tardy.len() || count(late) > tardy.len(), true);
    assert_eq!(sorted(values(server, late)), tardy);
    let found = values(server, out);
    let mut ends = BTreeMap::new();
    for window in &found {
        assert!(
            ends.insert(window[0].to_string(), window[2].as_i64()).flatten() < window[2].as_i64(),
            "{window} is out of turn"
        );
    }
    assert_eq!(sorted(found), windows);
}

/// `scaled` are the flowlets that are rescaled. With `is_within_lateness`, no event is late in the stream's order.
fn run(seed: u64, before: &str, scaled: &[&str], is_within_lateness: bool) {
    let mut random =
        Rng::with_seed(seed + std::env::var("TEST_SEED").map_or(0, |seed| 100 * seed.parse::<u64>().unwrap()));
    let batch = [100_000, 7, 1, 90][seed as usize % 4];
    let (size, lateness) = (random.i64(10..60), random.i64(0..30));
    let (shape, window) = match seed % 3 {
        0 => (WindowKind::Sliding(size, size), format!("sizeMs: {size}")),
        1 => (WindowKind::Sliding(size, size / 3), format!("sizeMs: {size}, slideMs: {}", size / 3)),
        _ => (WindowKind::Sessions(size / 2), format!("gapMs: {}", size / 2)),
    };
    let events = events(
        &mut random,
        if batch < 10 { 600 } else { 1600 },
        if is_within_lateness { lateness } else { lateness + 2 * size },
    );
    let source =
        app(&format!("{window}, latenessMs: {lateness}"), before).replace("retries: 1", &format!("batch: {batch}"));
    println!("seed {seed}: {window}, lateness {lateness}, batch {batch}");
    let expected = expected(&events, shape, lateness);
    assert!(expected.0.len() > 50 && expected.1.is_empty() == is_within_lateness);

    let mut server = Server::running(&source);
    for piece in events.chunks(200) {
        server.post("/streams/in/batch", lines(piece.iter().map(|event| json!(event)))).ok();
        std::thread::sleep(Duration::from_millis(random.u64(..30)));
        let path = format!("/apps/A/flows/F/flowlets/{}/instances", random.choice(scaled).unwrap());
        match random.u8(..4) {
            0 => server.crash(),
            1 | 2 => drop(server.put(&path, json!({"instances": random.usize(1..5)}).to_string()).ok()),
            _ => {}
        }
    }
    check(&server, ["out", "late"], expected.clone());

    // The same again, as a backlog.
    eventually(|| server.metric("reactor/apps/A/process.events.pending"), 0);
    server.post("/apps/A/flows/F/stop", "").ok();
    for path in ["/apps/A/flows/F/seek", "/streams/out/truncate", "/streams/late/truncate"] {
        server.post(path, r#"{"to": "start"}"#).ok();
    }
    server.post("/apps/A/flows/F/start", "").ok();
    check(&server, ["out", "late"], expected);
    assert_eq!(server.get(&format!("{WINDOW}/dead-letters")).json(), json!([]));
}

#[test]
fn windows_over_a_stream_match_the_model() {
    (0..6).for_each(|seed| run(seed, "", &["w"], false));
}

#[test]
fn windows_behind_one_instance_match_the_model() {
    let feed = r#"feed: { from: "stream:in", batch: 60, process: (event, ctx) => ctx.emit(event.json()) },"#;
    (6..9).for_each(|seed| run(seed, feed, &["w"], false));
}

#[test]
fn parallel_flowlets_before_a_window_make_no_event_late() {
    let two = r#"parse: { from: "stream:in", instances: 3, batch: 40, process: (event, ctx) => ctx.emit(event.json(), { key: event.json()[0] }) },
      feed: { from: "parse", partition: "hash", instances: 2, batch: 70, process: (event, ctx) => ctx.emit(event) },"#;
    (9..13).for_each(|seed| run(seed, two, &["parse", "feed", "w"], true));
}
