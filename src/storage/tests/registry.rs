//! The registry's feed, over more time than a server can be watched.

use super::Rig;
use crate::model::names::Namespace;
use crate::model::registry::ConfigId;
use crate::storage::catalog::{registry, streams};
use crate::storage::records::registry::ValueRecord;

const WEEK_MS: u64 = 7 * 86_400_000;

#[tokio::test]
async fn an_event_leaves_the_feed_after_a_week() {
    let (rig, namespace) = (Rig::new(), Namespace::default());
    let value = ValueRecord { id: ConfigId::parse("key").unwrap(), value: "v".to_owned() };
    let start_ms = rig.manual_clock.now_ms();
    rig.database.transact(|txn| registry::set_value(txn, &namespace, &value, 1, start_ms)).await.unwrap();
    let feed = streams::get(&mut rig.database.read(), &streams::feed_id(&namespace)).unwrap();
    let live =
        |age_ms: u64| streams::live_offsets(&*rig.database.store().snapshot(), &feed, start_ms + age_ms).unwrap();
    assert_eq!([WEEK_MS - 1, WEEK_MS].map(live), [0..1, 1..1]);
}
