//! Counts what the instances of a flow read from the store.

use serde_json::json;

use super::{FLOW, wait_for, with_server};

const APP: &str = r#"export default { name: "A", streams: ["in", "out"], flows: { F: { flowlets: {
  first: { from: "stream:in", partition: "hash", instances: 4,
    process: (event, ctx) => ctx.emit(event.text(), { key: `another key for ${event.key}` }) },
  second: { from: "first", partition: "hash", instances: 3, process: (_, ctx) => ctx.send("out", "") },
} } } };"#;
const KEYS: usize = 24;
const EVENTS_PER_KEY: usize = 20;
const BODY_BYTES: usize = 1000;

#[test]
fn hash_instances_together_read_a_stream_and_a_queue_only_once() {
    with_server(|client, store| {
        client.ask("PUT", "/apps/A", &[], APP).unwrap();
        client.ask("PUT", "/streams/in/config", &[], json!({"partitions": 8})).unwrap();
        let batch = format!("{}\n", "x".repeat(BODY_BYTES)).repeat(EVENTS_PER_KEY);
        for key in 0..KEYS {
            client.ask("POST", "/streams/in/batch", &[("X-Event-Key", &key.to_string())], &batch).unwrap();
        }
        client.ask("POST", &format!("{FLOW}/start"), &[], "").unwrap();
        wait_for("the flow", || (client.bodies("out").len() == KEYS * EVENTS_PER_KEY).then_some(()));
        let (read, one_pass) = (store.inner.piece_bytes_read(), KEYS * EVENTS_PER_KEY * BODY_BYTES);
        // If each instance read everything, it would be seven passes. If the queue were not split, it would be one.
        assert!((2 * one_pass..2 * one_pass + one_pass / 4).contains(&read), "{read} bytes for {one_pass}");
    });
}
