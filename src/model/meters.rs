//! The current value of every metric. Hot paths hold a [`Meter`] and bump it without a lock; the time
//! series and the Prometheus page are both read off these.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::names::{AppId, ComponentId, Name, Namespace, ProgramId, ProgramKind, StreamId};

pub const USER_SERIES_PER_APP_MAX: usize = 1000;
/// The metric for microseconds of work, averaged over a flowlet's instances. `process.busyness` is derived from it.
pub const BUSY_MICROS: &str = "process.busy.micros";
/// The percentage of a job's map or reduce phase that is done.
pub const COMPLETION: &str = "process.completion";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum MetricScope {
    System,
    User,
}

/// Where a metric is emitted, such as `default/apps/A/flows/F/`. A path encloses all paths that it is a prefix of.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MetricPath(String);

impl MetricPath {
    pub fn new<'a>(namespace: &'a Namespace, segments: impl IntoIterator<Item = &'a str>) -> Self {
        Self::default().inner([namespace.as_str()]).inner(segments)
    }

    fn inner<'a>(mut self, segments: impl IntoIterator<Item = &'a str>) -> Self {
        self.0.extend(segments.into_iter().flat_map(|segment| [segment, "/"]));
        self
    }

    pub fn of_stream(id: &StreamId) -> Self {
        Self::new(&id.namespace, ["streams", id.name.as_str()])
    }

    pub fn of_app(id: &AppId) -> Self {
        Self::new(&id.namespace, ["apps", id.name.as_str()])
    }

    pub fn of_program(id: &ProgramId) -> Self {
        Self::of_app(&id.app).inner([id.kind.plural(), id.name.as_str()])
    }

    pub fn of_component(ComponentId { program, name }: &ComponentId) -> Self {
        let outer = Self::of_program(program);
        match program.kind {
            ProgramKind::Flow => outer.inner(["flowlets", name.as_str()]),
            ProgramKind::Service => outer.inner(["runnables", name.as_str()]),
            ProgramKind::Workflow => outer.inner(["steps", name.as_str()]),
            ProgramKind::MapReduce => outer.inner([name.as_str()]),
            ProgramKind::Procedure => outer,
        }
    }

    /// The namespace, and then the path within it.
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.0.split_terminator('/')
    }

    pub fn encloses(&self, inner: &Self) -> bool {
        inner.0.starts_with(&self.0)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SeriesKey {
    #[serde(rename = "place")]
    pub path: MetricPath,
    pub scope: MetricScope,
    pub name: String,
    /// The dataset that a `store.*` metric is about.
    pub dataset: Option<Name>,
}

/// What is stored of a series.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SeriesRecord {
    /// A random id, so that the points of a deleted series never belong to a new one.
    pub id: u64,
    pub key: SeriesKey,
    pub value: i64,
    pub is_gauge: bool,
}

#[derive(Debug, Clone)]
pub struct Meter(Arc<MeterState>);

#[derive(Debug)]
struct MeterState {
    id: AtomicU64,
    value: AtomicI64,
    is_gauge: AtomicBool,
    /// Whether the gauge was set since the last [`Meters::take_changes`].
    was_set: AtomicBool,
    /// The part of `value` that has been taken for storing.
    last_taken: AtomicI64,
    any_changed: Arc<AtomicBool>,
}

impl Meter {
    fn new(id: u64, value: i64, is_gauge: bool, any_changed: Arc<AtomicBool>) -> Self {
        Self(Arc::new(MeterState {
            id: id.into(),
            value: value.into(),
            is_gauge: is_gauge.into(),
            was_set: false.into(),
            last_taken: value.into(),
            any_changed,
        }))
    }

    pub fn add(&self, amount: i64) {
        self.0.value.fetch_add(amount, SeqCst);
        self.mark_changed();
    }

    /// Reads before it writes, so that busy threads do not fight over the flag.
    fn mark_changed(&self) {
        if !self.0.any_changed.load(SeqCst) {
            self.0.any_changed.store(true, SeqCst);
        }
    }

    pub fn count(&self, amount: u64) {
        self.add(amount as i64);
    }

    pub fn set(&self, value: i64) {
        self.0.is_gauge.store(true, Relaxed);
        self.0.value.store(value, Relaxed);
        self.0.was_set.store(true, SeqCst);
        self.mark_changed();
    }

    fn record(&self, key: &SeriesKey) -> SeriesRecord {
        SeriesRecord {
            id: self.0.id.load(Relaxed),
            key: key.clone(),
            value: self.0.value.load(Relaxed),
            is_gauge: self.0.is_gauge.load(Relaxed),
        }
    }
}

/// Picks the series within `path` whose name is `name` or begins with `name.`. Only its full name picks
/// [`BUSY_MICROS`].
#[derive(Debug, Clone)]
pub struct SeriesSelector {
    pub scope: MetricScope,
    pub path: MetricPath,
    pub name: String,
    pub dataset: Option<Name>,
}

/// What has changed since the last [`Meters::take_changes`].
#[derive(Default)]
pub struct MetricChanges {
    /// Each series that moved, with its point: the increase of a counter, or the value of a gauge.
    pub changed: Vec<(SeriesRecord, i64)>,
    /// The series that were dropped.
    pub forgotten: Vec<SeriesKey>,
}

type MetersByKey = BTreeMap<SeriesKey, Meter>;

#[derive(Clone, Default)]
pub struct Meters {
    series: Arc<RwLock<MetersByKey>>,
    forgotten: Arc<Mutex<Vec<SeriesKey>>>,
    /// Whether any meter has changed since the last [`Self::take_changes`], so that an idle server need not look at
    /// every series each second.
    any_changed: Arc<AtomicBool>,
}

fn within<'a>(series: &'a MetersByKey, outer: &'a MetricPath) -> impl Iterator<Item = (&'a SeriesKey, &'a Meter)> {
    let first = SeriesKey { path: outer.clone(), scope: MetricScope::System, name: String::new(), dataset: None };
    series.range(first..).take_while(|(key, _)| outer.encloses(&key.path))
}

impl Meters {
    fn add(&self, series: &mut MetersByKey, key: SeriesKey) -> Meter {
        let random = || uuid::Uuid::new_v4().as_u64_pair();
        series
            .entry(key)
            .or_insert_with(|| Meter::new(random().0 ^ random().1, 0, false, self.any_changed.clone()))
            .clone()
    }

    fn get_or_add(&self, key: SeriesKey) -> Meter {
        let known = self.series.read().get(&key).cloned();
        known.unwrap_or_else(|| self.add(&mut self.series.write(), key))
    }

    pub fn system(&self, path: &MetricPath, name: &str) -> Meter {
        self.get_or_add(SeriesKey {
            path: path.clone(),
            scope: MetricScope::System,
            name: name.to_owned(),
            dataset: None,
        })
    }

    /// `store.reads`, `store.writes`, `store.ops` and `store.bytes` for one user of a dataset.
    pub fn of_dataset(&self, user: &MetricPath, dataset: &Name) -> [Meter; 4] {
        ["store.reads", "store.writes", "store.ops", "store.bytes"].map(|name| {
            self.get_or_add(SeriesKey {
                path: user.clone(),
                scope: MetricScope::System,
                name: name.to_owned(),
                dataset: Some(dataset.clone()),
            })
        })
    }

    pub fn count_dataset_use(&self, user: &MetricPath, dataset: &Name, reads: u64, writes: u64, bytes: u64) {
        for (meter, amount) in self.of_dataset(user, dataset).iter().zip([reads, writes, reads + writes, bytes]) {
            meter.count(amount);
        }
    }

    /// The meter of a program's own metric. `None` if the series is new and its application already has
    /// [`USER_SERIES_PER_APP_MAX`].
    pub fn user(&self, component: &ComponentId, name: &str) -> Option<Meter> {
        let key = SeriesKey {
            path: MetricPath::of_component(component),
            scope: MetricScope::User,
            name: name.to_owned(),
            dataset: None,
        };
        let known = self.series.read().get(&key).cloned();
        known.or_else(|| {
            let mut series = self.series.write();
            let count = within(&series, &MetricPath::of_app(&component.program.app))
                .filter(|(key, _)| key.scope == MetricScope::User)
                .count();
            (count < USER_SERIES_PER_APP_MAX).then(|| self.add(&mut series, key))
        })
    }

    pub fn select(&self, selector: &SeriesSelector) -> Vec<SeriesRecord> {
        let is_selected = |key: &SeriesKey| {
            let is_summed = key.scope == MetricScope::User || key.name != BUSY_MICROS;
            let is_meant = |rest: &str| rest.is_empty() || (is_summed && rest.starts_with('.'));
            key.scope == selector.scope
                && key.name.strip_prefix(&selector.name).is_some_and(is_meant)
                && (selector.dataset.is_none() || selector.dataset == key.dataset)
        };
        within(&self.series.read(), &selector.path)
            .filter(|(key, _)| is_selected(key))
            .map(|(key, meter)| meter.record(key))
            .collect()
    }

    /// Whether anything within `path` has opened the dataset.
    pub fn has_dataset(&self, path: &MetricPath, dataset: &Name) -> bool {
        within(&self.series.read(), path).any(|(key, _)| key.dataset.as_ref() == Some(dataset))
    }

    pub fn all(&self) -> Vec<SeriesRecord> {
        self.series.read().iter().map(|(key, meter)| meter.record(key)).collect()
    }

    /// Takes what has changed since the last call.
    pub fn take_changes(&self) -> MetricChanges {
        let mut changed = Vec::new();
        let any_changed = self.any_changed.swap(false, SeqCst);
        for (key, meter) in self.series.read().iter().take_while(|_| any_changed) {
            let MeterState { value, was_set, last_taken, .. } = &*meter.0;
            if was_set.swap(false, SeqCst) || value.load(SeqCst) != last_taken.load(Relaxed) {
                let record = meter.record(key);
                let increase = record.value.wrapping_sub(last_taken.swap(record.value, Relaxed));
                let point = if record.is_gauge { record.value } else { increase };
                changed.push((record, point));
            }
        }
        MetricChanges { changed, forgotten: std::mem::take(&mut self.forgotten.lock()) }
    }

    /// Puts back changes that could not be stored, so that the next [`Self::take_changes`] returns them again.
    pub fn restore_changes(&self, changes: MetricChanges) {
        self.forgotten.lock().extend(changes.forgotten);
        let series = self.series.read();
        for (meter, point) in
            changes.changed.iter().filter_map(|(record, point)| Some((series.get(&record.key)?, *point)))
        {
            if meter.0.is_gauge.load(Relaxed) {
                meter.0.was_set.store(true, SeqCst);
            } else {
                meter.0.last_taken.fetch_sub(point, Relaxed);
            }
            meter.mark_changed();
        }
    }

    pub fn contains(&self, key: &SeriesKey) -> bool {
        self.series.read().contains_key(key)
    }

    /// Makes each meter show what all nodes have stored, plus its own changes that have not been taken yet. It must not
    /// run between taking changes and storing them.
    pub fn merge_stored(&self, records: Vec<SeriesRecord>) {
        let mut stored: BTreeMap<_, _> = records.into_iter().map(|record| (record.key.clone(), record)).collect();
        let mut series = self.series.write();
        self.forgotten.lock().iter().for_each(|key| drop(stored.remove(key)));
        series.retain(|key, meter| {
            let MeterState { id, value, is_gauge, was_set, last_taken, .. } = &*meter.0;
            let record = stored.remove(key);
            if !was_set.load(SeqCst) {
                let total = record.as_ref().map_or(0, |record| record.value);
                value.fetch_add(total.wrapping_sub(last_taken.swap(total, Relaxed)), SeqCst);
            }
            if let Some(record) = &record {
                id.store(record.id, Relaxed);
                is_gauge.fetch_or(record.is_gauge, Relaxed);
            }
            record.is_some() || Arc::strong_count(&meter.0) > 1 || value.load(SeqCst) != 0 || was_set.load(SeqCst)
        });
        let restored = |(key, record): (SeriesKey, SeriesRecord)| {
            (key, Meter::new(record.id, record.value, record.is_gauge, self.any_changed.clone()))
        };
        series.extend(stored.into_iter().map(restored));
    }

    /// Drops the series of something that was deleted.
    pub fn forget(&self, is_gone: impl Fn(&SeriesKey) -> bool) {
        let mut series = self.series.write();
        self.forgotten.lock().extend(series.extract_if(.., |key, _| is_gone(key)).map(|(key, _)| key));
    }

    pub fn forget_within(&self, outer: &MetricPath) {
        self.forget(|key| outer.encloses(&key.path));
    }
}
