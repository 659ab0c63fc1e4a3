//! Session windows. A key's head holds a [`Tree`] of its rows by their times, a tree of its sessions, and the optional
//! time of its timer. A session's entry is the [`time_key`]s of its start and its end.
//!
//! An inserted row joins the sessions that it overlaps, and a deleted one may shorten or split its session, which its
//! two neighbors decide. The other rows of a session are read only if its bounds have changed, since they show them.

use std::ops::Range;

use super::state::codec::{Reader, damaged, push_optional_time, time_key, time_of};
use super::state::context::{Context, Output};
use super::state::entries::{Entries, Entry};
use super::state::group::Group;
use super::state::keyed::{Forgetting, GroupOperator, Keyed};
use super::state::tree::{Positions, Tree};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum};
use crate::model::view_plan::Session;
use crate::sql::incremental::step::Effects;

pub fn apply(context: &Context<'_>, plan: &Session, input: &Changes) -> Result<Effects> {
    let horizon = context.horizon(plan.expiry.as_ref());
    let forgetting = if plan.expiry.is_some() { Forgetting::Rows([horizon, None]) } else { Forgetting::Never };
    Keyed { context, inputs: &[(input, &plan.keys)], forgetting, visits_empty_key: false }.run(|| {
        let [changes, members] = Default::default();
        Ok(Sessionizer { plan, horizon, changes, members, buffer: Vec::new() })
    })
}

fn bounds_of(session: Entry<'_>) -> Range<i64> {
    time_of(session.key)..time_of(session.key.get(8..).unwrap_or_default())
}

/// The rows and the sessions of one key.
struct Timeline<'a> {
    gap_us: i64,
    rows: Tree<'a>,
    sessions: Tree<'a>,
    /// The sessions that the step has added and removed.
    changed_sessions: Entries,
}

impl Timeline<'_> {
    fn change_session(&mut self, bounds: &Range<i64>, count: i64) -> Result<()> {
        let key = [time_key(bounds.start), time_key(bounds.end)];
        let session = Entry::of_key(key.as_flattened(), count);
        self.changed_sessions.push(session);
        self.sessions.add(session).map(drop)
    }

    /// The last session that overlaps some times.
    fn overlapping(&mut self, times: &Range<i64>) -> Result<Option<Range<i64>>> {
        let last = self.sessions.last_before(Some(&time_key(times.end)))?;
        Ok(last.map(bounds_of).filter(|session| session.end > times.start))
    }

    /// Makes some times part of one session.
    fn cover(&mut self, mut times: Range<i64>) -> Result<()> {
        while let Some(session) = self.overlapping(&times)? {
            if session.start <= times.start && times.end <= session.end {
                return Ok(());
            }
            self.change_session(&session, -1)?;
            times = times.start.min(session.start)..times.end.max(session.end);
        }
        self.change_session(&times, 1)
    }

    /// Cuts the session around a time at which a row was deleted, unless the remaining rows bridge it.
    fn uncover(&mut self, time: i64) -> Result<()> {
        let Some(session) = self.overlapping(&(time..time + 1))? else { return Ok(()) };
        let within = |row: Option<Entry<'_>>| row.map(|row| time_of(row.key)).filter(|time| session.contains(time));
        let before = within(self.rows.last_before(Some(&time_key(time + 1)))?);
        let after = within(self.rows.first_from(&time_key(time))?);
        if before.zip(after).is_some_and(|(before, after)| after < before + self.gap_us) {
            return Ok(());
        }
        self.change_session(&session, -1)?;
        let parts = [before.map(|last| session.start..last + self.gap_us), after.map(|first| first..session.end)];
        parts.iter().flatten().try_for_each(|part| self.change_session(part, 1))
    }

    fn apply(&mut self, changes: &Entries) -> Result<()> {
        let mut run: Option<Range<i64>> = None;
        for change in changes.iter() {
            self.rows.add(change)?;
            let time = time_of(change.key);
            if change.count > 0 {
                run.take_if(|run| run.end <= time).map(|run| self.cover(run)).transpose()?;
                run = Some(run.map_or(time, |run| run.start)..time + self.gap_us);
            }
        }
        run.map(|run| self.cover(run)).transpose()?;
        changes.iter().filter(|change| change.count < 0).try_for_each(|change| self.uncover(time_of(change.key)))?;
        self.changed_sessions.consolidate()
    }

    /// Forgets expired sessions, each after its rows. It gives the end of the first that is left.
    fn forget(&mut self, horizon: Option<i64>, rows_max: usize) -> Result<Option<i64>> {
        let (mut expired_end, mut sessions) = (None, 0);
        self.sessions.visit(&[], |session| {
            let end = Some(bounds_of(session).end);
            sessions += 1;
            expired_end = if end < horizon { end } else { expired_end };
            end < horizon && sessions < rows_max
        })?;
        if let Some(end) = expired_end {
            self.rows.remove_before(&time_key(end), rows_max)?;
            let first = self.rows.first_from(&[])?.map(|row| time_of(row.key));
            let kept = first.map(|first| self.overlapping(&(first..first + 1))).transpose()?.flatten();
            self.sessions.remove_before(&time_key(kept.map_or(end, |session| session.start)), rows_max)?;
        }
        Ok(self.sessions.first_from(&[])?.map(|session| bounds_of(session).end))
    }
}

#[derive(Clone)]
struct Sessionizer<'a> {
    plan: &'a Session,
    horizon: Option<i64>,
    changes: Entries,
    members: Entries,
    buffer: Vec<u8>,
}

impl GroupOperator for Sessionizer<'_> {
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        let (gap_us, mut reader) = (self.plan.gap_us.max(1), Reader(group.head));
        let mut open = |collection| Tree::open(group, collection, Positions::Unknown, &mut reader);
        let mut timeline =
            Timeline { gap_us, rows: open(0)?, sessions: open(1)?, changed_sessions: Entries::default() };
        self.changes.clear();
        for &(row, weight) in group.changes[0] {
            match Datum::at(row, self.plan.time).as_int() {
                Some(time) if time.checked_add(gap_us).is_some() => self.changes.push_row(&time_key(time), row, weight),
                Some(_) => output.effects.errors.add("the end of a session is out of range for a timestamp", weight),
                None => {}
            }
        }
        self.changes.consolidate()?;
        timeline.apply(&self.changes)?;
        self.emit(&mut timeline, output)?;
        let oldest = match self.plan.expiry {
            Some(_) => timeline.forget(self.horizon, group.forgotten_rows_max)?,
            None => None,
        };
        let is_empty = timeline.sessions.is_empty();
        timeline.rows.save(output, head)?;
        timeline.sessions.save(output, head)?;
        push_optional_time(head, group.set_timer(0, reader.optional_time(), oldest, self.horizon));
        if is_empty {
            head.clear();
        }
        Ok(())
    }
}

impl Sessionizer<'_> {
    /// Gives the rows of each added session, takes back those that each removed one had, and passes on the changes
    /// within the other sessions.
    fn emit(&mut self, timeline: &mut Timeline<'_>, output: &mut Output<'_>) -> Result<()> {
        let mut covered = Vec::new();
        for session in timeline.changed_sessions.iter() {
            let bounds = bounds_of(session);
            self.members.clear();
            timeline.rows.collect(&time_key(bounds.start), Some(&time_key(bounds.end)), &mut self.members)?;
            if session.count < 0 {
                for change in self.changes.between(&time_key(bounds.start), &time_key(bounds.end)) {
                    self.members.push(Entry { count: -change.count, ..change });
                }
                self.members.consolidate()?;
            }
            set_bounds(&mut self.buffer, &bounds);
            self.members.iter().try_for_each(|it| output.emit(&[it.row(), &self.buffer], it.count * session.count))?;
            covered.push(bounds);
        }
        let (mut covered, mut covered_end) = (covered.into_iter().peekable(), i64::MIN);
        for change in self.changes.iter() {
            let time = time_of(change.key);
            while let Some(bounds) = covered.next_if(|bounds| bounds.start <= time) {
                covered_end = covered_end.max(bounds.end);
            }
            if time >= covered_end {
                set_bounds(&mut self.buffer, &timeline.overlapping(&(time..time + 1))?.ok_or_else(damaged)?);
                output.emit(&[change.row(), &self.buffer], change.count)?;
            }
        }
        Ok(())
    }
}

fn set_bounds(values: &mut Vec<u8>, bounds: &Range<i64>) {
    values.clear();
    Datum::Int(bounds.start).push(values);
    Datum::Int(bounds.end).push(values);
}
