//! The roll-up and expiry of metric series, over more time than a server can be watched.

use std::collections::HashSet;
use std::ops::{ControlFlow, Range};

use super::Rig;
use crate::model::meters::{Meters, MetricPath};
use crate::storage::metric_series;
use crate::storage::records::keys;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

#[tokio::test]
async fn old_points_are_rolled_up_without_changing_their_sum_and_then_go() {
    let (rig, meters) = (Rig::new(), Meters::default());
    let (counter, other) =
        (meters.system(&MetricPath::default(), "counted"), meters.system(&MetricPath::default(), "other"));
    let start = 1000 * DAY;
    for (after, amount) in [(0, 1), (1, 2), (1, 4), (61, 8), (HOUR, 16)] {
        counter.count(amount);
        other.count(1000);
        let fold = meters.take_changes();
        rig.database.transact(|txn| metric_series::record(txn, start + after, &fold)).await.unwrap();
    }
    let stored = rig.database.read().load_all(&keys::all_series()).unwrap();
    let counted = stored.iter().find(|series| series.key.name == "counted").unwrap();
    assert_eq!(counted.value, 31);

    let read = |seconds: Range<u64>, now| {
        let mut points = Vec::new();
        let visit = |interval: metric_series::Interval| points.push((interval.start - start, interval.sum));
        metric_series::read(&*rig.database.store().snapshot(), &HashSet::from([counted.id]), seconds, 1, now, visit)
            .unwrap();
        points.sort_unstable();
        points
    };
    for (age, expected, records) in [
        (2 * HOUR, vec![(0, 1), (1, 6), (61, 8), (HOUR, 16)], 9),
        // The points of one hour go together, once the last of them is too old.
        (4 * HOUR - 1, vec![(0, 1), (1, 6), (61, 8), (HOUR, 16)], 9),
        (4 * HOUR, vec![(0, 7), (60, 8), (HOUR, 16)], 6),
        (7 * DAY + HOUR - 1, vec![(0, 7), (60, 8), (HOUR, 16)], 5),
        (7 * DAY + HOUR, vec![(0, 15), (HOUR, 16)], 3),
        (8 * DAY, vec![(0, 15), (HOUR, 16)], 2),
        (400 * DAY + HOUR - 1, vec![(0, 15), (HOUR, 16)], 2),
        (400 * DAY + HOUR, vec![(HOUR, 16)], 1),
        (401 * DAY, vec![], 0),
    ] {
        assert!(!rig.database.transact(|txn| metric_series::expire(txn, start + age)).await.unwrap());
        assert_eq!(read(start..start + DAY, start + age), expected, "{age}");
        let mut count = 0;
        let all = keys::prefix_range(vec![keys::points(0, 0).tag()]);
        rig.database
            .read()
            .scan(all, &mut |_, _| {
                count += 1;
                Ok(ControlFlow::Continue(()))
            })
            .unwrap();
        assert_eq!(count, records, "{age}");
    }
}
