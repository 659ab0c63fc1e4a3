//! Deletes what no read shows any more: versions that have expired or are surplus, and the cells of deleted columns.

use std::time::Duration;

use super::encoding::{split_column, split_version, versions_within};
use super::table::Table;
use super::write::VERSIONS_TRIMMED_AT_ONCE_MAX;
use crate::model::dataset::counter_of;
use crate::model::error::Result;
use crate::model::kiji::layout::{Layout, Retention, UNLIMITED};
use crate::storage::dataset::CLEANING_BYTES;
use crate::storage::dataset::cells::{self, Section, split_key};
use crate::storage::engine::store::KeyRange;

const SURPLUS_PAUSE: Duration = Duration::from_secs(600);

/// How often to sweep a table. `None` if writes under this layout leave nothing to reclaim, so that only a change of
/// the layout calls for a sweep.
pub fn pause_between_sweeps(layout: &Layout) -> Option<Duration> {
    let pauses = |Retention { max_versions, ttl_seconds }| {
        let expiry = (ttl_seconds != UNLIMITED).then(|| Duration::from_secs(ttl_seconds.into()) / 2);
        expiry
            .into_iter()
            .chain((VERSIONS_TRIMMED_AT_ONCE_MAX + 1..UNLIMITED).contains(&max_versions).then_some(SURPLUS_PAUSE))
    };
    layout.groups.iter().flat_map(|group| pauses(group.retention)).min()
}

impl Table<'_, '_> {
    /// Sweeps the first page of a range of the dataset's keys, and moves the range's start past it.
    pub fn sweep_some(&mut self, range: &mut KeyRange) -> Result<()> {
        let mut counted: Option<(Vec<u8>, Option<Vec<u8>>)> = None;
        let bytes_max = self.access.txn.size_bytes() + CLEANING_BYTES;
        for (key, stored) in self.access.raw().take_page(range)? {
            if self.access.txn.size_bytes() > bytes_max {
                range.start = key;
                break;
            }
            let (id, _, suffix) = split_column(split_key(&key).1)?;
            let is_dead = match self.layout.all_slots().find(|slot| slot.id == id) {
                None => true,
                // A counter is deleted in the same commit as its timestamp.
                Some(slot) if slot.schema.is_counter() => {
                    let has_expired = cells::is_in(&key, Section::Versions)
                        && counter_of(Some(&stored))? < slot.retention.oldest_ms(self.access.now_ms);
                    if has_expired {
                        self.access.raw().set(&cells::in_section(&key, Section::Cells), None)?;
                    }
                    has_expired
                }
                Some(slot) if split_version(&stored)?.0 < slot.retention.oldest_ms(self.access.now_ms) => true,
                Some(_) if suffix.is_empty() => false,
                Some(slot) => {
                    let cell = cells::in_section(&key[..key.len() - suffix.len()], Section::Cells);
                    if counted.as_ref().is_none_or(|(counted, _)| *counted != cell) {
                        let newest = self
                            .access
                            .raw()
                            .get(&cell)?
                            .map(|newest| split_version(&newest).map(|(timestamp, ..)| timestamp));
                        self.drop_hidden(&cell, newest.transpose()?)?;
                        let surplus = self.first_surplus(&cell, 0, slot.retention.max_versions)?;
                        // Versions that are kept need not be counted again for each page of them.
                        if slot.retention.max_versions != UNLIMITED {
                            let unexpired =
                                versions_within(&cell, slot.retention.oldest_ms(self.access.now_ms)..i64::MAX).end;
                            let kept_end = surplus.iter().fold(unexpired, |end, surplus| end.min(surplus.clone()));
                            range.start = std::mem::take(&mut range.start).max(kept_end);
                        }
                        counted = Some((cell, surplus));
                    }
                    counted.as_ref().and_then(|(_, surplus)| surplus.as_ref()).is_some_and(|surplus| key >= *surplus)
                }
            };
            if is_dead {
                self.access.raw().set(&key, None)?;
            }
        }
        Ok(())
    }
}
