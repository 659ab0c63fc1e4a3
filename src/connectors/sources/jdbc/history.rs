//! Notices that a table with an integer cursor has gone back in time, so that it hands out the same values again.
//!
//! A row that differs from the one that was sent at its position has either been updated, which the source does not
//! follow, or is a new row after a restore. It counts as new if there is another sign of a restore. Where the signs
//! leave a doubt, a row is sent twice rather than lost.

use serde::{Deserialize, Serialize};

use super::fingerprint::{Fingerprint, hash};
use super::sent::SentRows;
use super::table::SourceTable;
use crate::connectors::databases::{DatabaseClient, Dialect};
use crate::connectors::task::Task;
use crate::model::error::{Result, quoted};

/// If this many rows within the overlap are all gone or changed, it is no ordinary delete or update.
const MANY_ROWS: usize = 100;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// The table's version at the last poll; empty if it had no rows then.
    version: Option<String>,
    /// The position up to which the table is known to be the one that was read. Above it, a row that differs from the
    /// sent one counts as new.
    pub verified: i64,
    /// Some rows that were sent, in the order of their positions, and the sparser the older they are. They show how far
    /// back a restore goes when that is beyond the overlap.
    samples: Vec<(i64, Fingerprint)>,
    /// The row that was sent last.
    #[serde(default)]
    last: Fingerprint,
    /// The columns in which two rows in succession have had the same value. Such a value does not identify a row.
    #[serde(default)]
    repeating: Vec<u32>,
}

/// What one poll needs to compare the table with its [`History`].
pub struct RestoreCheck<'a, 'b> {
    pub task: &'a Task,
    pub database: &'a mut DatabaseClient<'b>,
    pub table: &'a SourceTable,
    pub sent: &'a SentRows,
    pub version: String,
    pub is_first_poll: bool,
}

impl History {
    pub fn new(verified: i64) -> Self {
        Self { version: None, verified, samples: Vec::new(), last: Fingerprint::default(), repeating: Vec::new() }
    }

    pub fn record_sent(&mut self, table: &SourceTable, position: i64, row: &Fingerprint) {
        // A sample that an update has moved on says nothing about the rows that stay at its old position.
        self.samples.retain(|(earlier, sample)| *earlier >= position || !table.have_same_key(row, sample));
        for (column, before) in row.columns.iter().zip(&self.last.columns) {
            if column == before && !self.repeating.contains(&column.0) {
                self.repeating.push(column.0);
            }
        }
        self.last.clone_from(row);
    }

    /// Whether `row` is the `earlier` one. Where a column has been dropped and another added, the remaining columns
    /// must prove it.
    pub fn is_same(&self, table: &SourceTable, row: &Fingerprint, earlier: &Fingerprint) -> bool {
        row.is_same_as(earlier)
            || row.agrees_with(earlier, &[&table.key_names()[..], &[hash(&table.column)], &self.repeating].concat())
    }

    /// Keeps a row as a sample, if it lies `spacing` beyond the last.
    pub fn sample(&mut self, position: i64, row: &Fingerprint, spacing: i64) {
        if self.samples.last().is_none_or(|(last, _)| position.saturating_sub(*last) >= spacing.max(1)) {
            self.samples.push((position, row.clone()));
        }
    }

    /// Drops samples until each gap is about half its distance from the newest, which leaves two hundred at most.
    pub fn thin(&mut self) {
        let newest = self.samples.last().map_or(0, |(position, _)| *position);
        for sample in std::mem::take(&mut self.samples) {
            while let [.., (before, _), _] = self.samples.as_slice()
                && sample.0.abs_diff(*before) <= newest.abs_diff(sample.0) / 2
            {
                self.samples.pop();
            }
            self.samples.push(sample);
        }
    }

    /// Lowers `verified` to where the table may have begun to differ, and returns the floor to read from.
    pub fn check(&mut self, mut check: RestoreCheck<'_, '_>, floor: Option<i64>) -> Result<Option<i64>> {
        let is_other = self.version.replace(check.version.clone()).is_some_and(|version| version != check.version);
        let Some(floor) = floor else { return Ok(None) };
        let SourceTable { cursor, from, column, .. } = check.table;
        let Some(newest) = check.database.value(&format!("max({})", cursor.sorted), from)? else {
            // A restore may be about to bring the old rows back, so the decision waits until there are some.
            (self.version, self.verified) = (Some(String::new()), i64::MAX);
            return Ok(Some(floor));
        };
        let newest = newest.parse().unwrap_or(i64::MAX);
        let has_shrunk = newest < self.verified;
        // A truncation in MySQL, or a file that is copied over SQLite's, leaves the table's version as it was.
        let was_unwatched = check.is_first_poll && check.database.dialect != Dialect::Postgres;
        if !(is_other || has_shrunk || was_unwatched || check.are_newest_unlike(floor, self.verified)?) {
            return Ok(Some(floor));
        }
        let last_same = check.last_same(self, floor)?;
        let (mut lowered, mut is_restored) = (floor.min(newest.saturating_add(1)), false);
        if last_same.is_none() {
            let may_be_other = is_other || (has_shrunk && was_unwatched);
            let is_strict = may_be_other || check.sent.keys(check.task, &[], i64::MAX, MANY_ROWS)?.len() == MANY_ROWS;
            let (intact, is_contradicted) = check.compare(self, is_strict)?;
            is_restored = is_contradicted || (may_be_other && has_shrunk);
            if is_restored {
                lowered = lowered.min(intact.map_or(i64::MIN, |intact| intact.saturating_add(1)));
                self.samples.retain(|(position, _)| Some(*position) <= intact);
            }
        }
        self.samples.retain(|(position, _)| *position <= last_same.unwrap_or(newest));
        self.verified = last_same.filter(|_| !is_other).unwrap_or(i64::MIN);
        // A queue whose rows are deleted once they are handled starts over time and again, and repeats nothing.
        let oldest = check.database.value(&format!("min({})", cursor.sorted), from)?.and_then(|min| min.parse().ok());
        if lowered < floor && oldest.is_some_and(|oldest: i64| oldest < floor) {
            let start = if lowered == i64::MIN {
                "its first row".to_owned()
            } else {
                format!("{} = {lowered}", quoted(column))
            };
            let cause = if is_restored { "is not the one that was read" } else { "has lost its newest rows" };
            check
                .task
                .report_error(format_args!("the table {cause}, as after a restore, and is read again from {start}"));
        }
        Ok(Some(lowered))
    }
}

impl RestoreCheck<'_, '_> {
    /// Whether both of the last two rows up to `verified` have nothing but their key in common with one that was sent.
    fn are_newest_unlike(&mut self, floor: i64, verified: i64) -> Result<bool> {
        let (table, mut unlike) = (self.table, 0);
        let (mut lookup, mut ignored) = (self.sent.lookup(self.task, table), table.identity_names());
        ignored.push(hash(&table.column));
        table.select(self.database, &table.cursor.between(Some(floor), Some(verified)), "DESC LIMIT 2", |row| {
            if let Some(found) = row.position.map(|position| lookup.find(position, &row)).transpose()? {
                unlike +=
                    usize::from(found.earlier.is_none_or(|earlier| found.fingerprint.is_unlike(&earlier, &ignored)));
            }
            Ok(())
        })?;
        Ok(unlike == 2)
    }

    /// The position of the last row within the overlap that is as it was sent.
    fn last_same(&mut self, history: &History, floor: i64) -> Result<Option<i64>> {
        let (task, table) = (self.task, self.table);
        let (mut lookup, mut last) = (self.sent.lookup(task, table), None);
        let until = history.verified.min(self.sent.highest.unwrap_or(i64::MIN));
        table.select(self.database, &table.cursor.between(Some(floor), Some(until)), "", |row| {
            if let Some(found) = row.position.map(|position| lookup.find(position, &row)).transpose()?
                && found.earlier.is_some_and(|earlier| history.is_same(table, &found.fingerprint, &earlier))
            {
                last = row.position;
            }
            task.check_running()
        })?;
        Ok(last)
    }

    /// The position of the last sample that the table still has, and whether another row stands in the place of a later
    /// one. A sample misses the updates that come after the overlap, so unless `is_strict`, a row counts if it has kept
    /// any value.
    fn compare(&mut self, history: &History, is_strict: bool) -> Result<(Option<i64>, bool)> {
        let (task, table, mut intact, mut occupied) = (self.task, self.table, None, None);
        let samples = &history.samples;
        if !samples.is_empty() {
            let positions: Vec<_> = samples.iter().map(|(position, _)| position.to_string()).collect();
            let condition = format!("{} IN ({})", table.cursor.sorted, positions.join(", "));
            table.select(self.database, &condition, "", |row| {
                if let Some((_, sample)) = samples.iter().find(|(position, _)| Some(*position) == row.position) {
                    let now = table.fingerprint(&row);
                    if history.is_same(table, &now, sample)
                        || !(is_strict || now.is_unlike(sample, &[hash(&table.column)]))
                    {
                        intact = row.position;
                    }
                    occupied = row.position;
                }
                task.check_running()
            })?;
        }
        Ok((intact, occupied > intact))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_stay_few_and_one_lies_near_any_point_in_the_past() {
        const NEWEST: i64 = 100_000;
        let mut history = History::new(0);
        for position in 1..=NEWEST {
            history.sample(position, &Fingerprint::default(), 1);
            if position % 100 == 0 {
                history.thin();
            }
        }
        assert!(history.samples.len() < 60, "{}", history.samples.len());
        for restored in [1, 500, 70_000, 99_990] {
            let (sample, _) = history.samples.iter().rfind(|(position, _)| *position <= restored).unwrap();
            assert!(restored - sample <= (NEWEST - restored) / 2, "{restored}: {sample}");
        }
    }
}
