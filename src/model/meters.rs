//! Metric values since the server started. Hot paths hold a [`Meter`] and bump it without a lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::RwLock;

use super::names::{AppId, ComponentId, Namespace, ProgramKind, StreamId};

pub const USER_SERIES_PER_APP_MAX: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    System,
    User,
}

/// Where a metric is emitted: a path such as `default/apps/A/flows/F/`, so that a prefix encloses it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(String);

impl Place {
    pub fn new<'a>(namespace: &'a Namespace, segments: impl IntoIterator<Item = &'a str>) -> Self {
        Self([namespace.as_str()].into_iter().chain(segments).flat_map(|segment| [segment, "/"]).collect())
    }

    pub fn of_stream(id: &StreamId) -> Self {
        Self::new(&id.namespace, ["streams", id.name.as_str()])
    }

    pub fn of_app(id: &AppId) -> Self {
        Self::new(&id.namespace, ["apps", id.name.as_str()])
    }

    pub fn of_component(ComponentId { program, name }: &ComponentId) -> Self {
        let path = [
            "apps",
            program.app.name.as_str(),
            program.kind.plural(),
            program.name.as_str(),
            "flowlets",
            name.as_str(),
        ];
        let depth = if program.kind == ProgramKind::Flow { 6 } else { 4 };
        Self::new(&program.app.namespace, path.into_iter().take(depth))
    }

    fn encloses(&self, inner: &Self) -> bool {
        inner.0.starts_with(&self.0)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Meter(Arc<AtomicI64>);

impl Meter {
    pub fn add(&self, amount: i64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn count(&self, amount: u64) {
        self.add(amount as i64);
    }

    pub fn set(&self, value: i64) {
        self.0.store(value, Ordering::Relaxed);
    }
}

type Series = BTreeMap<Place, BTreeMap<String, Meter>>;

#[derive(Clone, Default)]
pub struct Meters(Arc<[RwLock<Series>; 2]>);

fn within<'a>(series: &'a Series, outer: &'a Place) -> impl Iterator<Item = &'a BTreeMap<String, Meter>> {
    series.range(outer..).take_while(|(place, _)| outer.encloses(place)).map(|(_, meters)| meters)
}

impl Meters {
    fn find(&self, scope: Scope, place: &Place, name: &str) -> Option<Meter> {
        self.0[scope as usize].read().get(place)?.get(name).cloned()
    }

    fn add(series: &mut Series, place: &Place, name: &str) -> Meter {
        series.entry(place.clone()).or_default().entry(name.to_owned()).or_default().clone()
    }

    pub fn system(&self, place: &Place, name: &str) -> Meter {
        self.find(Scope::System, place, name)
            .unwrap_or_else(|| Self::add(&mut self.0[Scope::System as usize].write(), place, name))
    }

    /// `None` when the series is new and its application has [`USER_SERIES_PER_APP_MAX`] already.
    pub fn user(&self, component: &ComponentId, name: &str) -> Option<Meter> {
        let place = Place::of_component(component);
        self.find(Scope::User, &place, name).or_else(|| {
            let mut series = self.0[Scope::User as usize].write();
            let count: usize = within(&series, &Place::of_app(&component.program.app)).map(BTreeMap::len).sum();
            (count < USER_SERIES_PER_APP_MAX).then(|| Self::add(&mut series, &place, name))
        })
    }

    /// The sum of a metric over a place and all that it encloses.
    pub fn total(&self, scope: Scope, place: &Place, name: &str) -> i64 {
        let series = self.0[scope as usize].read();
        let values = within(&series, place).filter_map(|meters| meters.get(name));
        values.fold(0, |sum, meter| sum.saturating_add(meter.0.load(Ordering::Relaxed)))
    }

    /// Drops the series of something that was deleted.
    pub fn forget(&self, outer: &Place) {
        for series in self.0.iter() {
            series.write().retain(|place, _| !outer.encloses(place));
        }
    }
}
