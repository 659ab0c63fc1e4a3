//! Topics whose broker loses records that it had acknowledged, and gives their offsets to new ones.

use serde_json::{Value, json};

use crate::broker_servers::Broker;
use crate::harness::{eventually, wait_for};
use crate::site::{Site, numbered};

/// Writes records as another producer. On Kafka they are dated by their number, so that they can be written again
/// unchanged.
fn write_outside(broker: &Broker, numbers: impl IntoIterator<Item = u64>) {
    let record = |n: u64| json!({"body": json!({"n": n}).to_string(), "key": "k", "time": 1_700_000_000_000 + n});
    broker.ask("write", "t", numbers.into_iter().map(record).collect());
}

#[track_caller]
fn mirrors(site: &Site, numbers: impl IntoIterator<Item = u64>) {
    let expected: Vec<_> = numbered(numbers).collect();
    wait_for("the last row", || site.topic_rows("t").contains(expected.last()?).then_some(()));
    assert_eq!(site.topic_rows("t"), expected);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn no_write_is_skipped_or_repeated_after_jetstream_is_restored() {
    let mut broker = Broker::nats(1);
    let site = broker.site(&[]);
    let topic = site.broker_topic("t", json!({}));
    write_outside(&broker, 0..50);
    mirrors(&site, 0..50);
    broker.save_store();
    write_outside(&broker, 50..150);
    mirrors(&site, 0..150);

    // The stream is shorter than what was read of it.
    broker.restore_store();
    site.produce("t", numbered(150..162));
    mirrors(&site, 0..162);

    // The stream grows past the read position before Flowstead looks.
    site.server.signal(libc::SIGSTOP);
    broker.restore_store();
    write_outside(&broker, 162..200);
    site.server.signal(libc::SIGCONT);
    mirrors(&site, 0..200);
    assert_eq!(site.get(&topic).json()["rewinds"], 2);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_write_that_jetstream_loses_before_it_is_mirrored_is_published_again() {
    let mut broker = Broker::nats(1);
    let site = broker.site(&[]);
    broker.ask("create", "t", json!(1_000_000));
    broker.ask("keep_readers_out", "t", json!(true));
    let topic = site.broker_topic("t", json!({"adopt": true}));
    broker.save_store();
    site.produce("t", numbered(0..5));
    eventually(|| site.get(&topic).json()["outboxLag"].clone(), json!(0));
    broker.restore_store();
    site.produce("t", numbered(5..8));
    wait_for("the broker", || broker.try_ask("keep_readers_out", "t", &json!(false)).ok());
    mirrors(&site, 0..8);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn no_record_is_skipped_or_repeated_after_kafka_is_truncated() {
    let mut broker = Broker::kafka();
    let site = broker.site(&[]);
    broker.ask("create", "t", json!(1_000_000));
    write_outside(&broker, 0..10);
    let topic = site.broker_topic("t", json!({"adopt": true}));
    mirrors(&site, 0..10);
    // Tansu can't truncate, but it forgets everything when it restarts. It ends up longer, and then shorter.
    for new in [10..22, 22..24] {
        site.server.signal(libc::SIGSTOP);
        broker.restart();
        wait_for("the broker", || broker.try_ask("create", "t", &json!(1_000_000)).ok());
        write_outside(&broker, (0..5).chain(new.clone()));
        site.server.signal(libc::SIGCONT);
        mirrors(&site, 0..new.end);
    }
    assert_eq!(site.get(&topic).json()["rewinds"], 2);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn the_lag_ends_when_the_last_subject_of_a_stream_is_purged() {
    let broker = Broker::nats(1);
    let mut site = broker.site(&[]);
    let topic = site.broker_topic("t", json!({}));
    site.produce("t", numbered(0..3));
    mirrors(&site, 0..3);
    site.server.kill();
    broker.ask("write", "t", json!([{"body": json!({"n": 3}).to_string(), "place": "t.kept"}]));
    write_outside(&broker, 90..95);
    broker.ask("purge", "t", json!("t.outside"));
    site.server.revive();
    mirrors(&site, 0..4);
    eventually(|| site.get(&topic).json()["mirrorLag"].clone(), json!(0));
    write_outside(&broker, [4]);
    mirrors(&site, 0..5);

    // The record that a new reader would compare is gone too, which is no loss.
    site.server.kill();
    broker.ask("purge", "t", json!("t.outside"));
    site.server.revive();
    site.produce("t", numbered([5]));
    mirrors(&site, 0..6);
    assert_eq!(site.get(&topic).json()["rewinds"], Value::from(0));
}
