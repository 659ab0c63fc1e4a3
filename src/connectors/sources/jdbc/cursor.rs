//! The column that the source follows. Its value as an integer is a row's position; for a time, that is microseconds.

use chrono::{DateTime, LocalResult, NaiveDateTime, TimeDelta, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};

use crate::connectors::config::Config;
use crate::connectors::databases::field::{Field, FieldKind};
use crate::connectors::databases::{DatabaseClient, Dialect};
use crate::model::error::{Error, Result, quoted};

pub const MINUTE: i64 = 60_000_000;
const DAY: i64 = 24 * 60 * MINUTE;
/// The start of the year 1. MySQL can't count back past it.
const YEAR_ONE: i64 = -719_162 * DAY;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CursorUnit {
    Integer,
    Date,
    /// What a clock on the wall shows, in a zone that the column does not name.
    LocalTime,
    Instant,
}

pub struct Cursor {
    pub unit: CursorUnit,
    /// SQL for a row's position.
    pub position: String,
    /// SQL for what rows are sorted by, and what a [`Self::literal`] is compared with.
    pub sorted: String,
    /// The zone of a local time or a date, if the user has named it.
    pub zone: Option<Tz>,
    /// How far each poll goes back, in the units of a position.
    pub overlap: i64,
    dialect: Dialect,
}

pub fn time_zone(config: &Config) -> Result<Option<Tz>> {
    let unknown = |name| format!("source.time.zone must be a zone like UTC or Europe/Berlin, not {}", quoted(name));
    config.optional("source.time.zone").map(|name| name.parse().map_err(|_| Error::invalid(unknown(name)))).transpose()
}

/// SQL for the position of a time.
fn micros(dialect: Dialect, time: &str) -> String {
    match dialect {
        Dialect::Postgres => format!("(extract(epoch FROM {time}) * 1000000)::bigint"),
        Dialect::Mysql => format!("timestampdiff(MICROSECOND, '1970-01-01', {time})"),
        // A number is seconds since 1970, or milliseconds as Java writes them. A small one with a fraction is a Julian
        // day.
        Dialect::Sqlite => format!(
            "CAST(round(iif(typeof({time}) = 'integer' OR (typeof({time}) = 'real' AND {time} > 5373484.5), \
             {time} * iif({time} < 100000000000, 1000, 1), unixepoch({time}, 'subsec') * 1000)) AS INTEGER) * 1000"
        ),
    }
}

/// The earliest that a clock in this zone can show, at any moment from `overlap` before it shows `time`.
fn earliest_shown(zone: Tz, time: NaiveDateTime, overlap: TimeDelta) -> Option<NaiveDateTime> {
    let before = zone.from_local_datetime(&time).earliest()?.checked_sub_signed(overlap)?.naive_local();
    match zone.from_local_datetime(&before) {
        LocalResult::Ambiguous(first, second) => before.checked_sub_signed(second - first),
        _ => Some(before),
    }
}

impl Cursor {
    /// The cursor for a column. Its SQL expects the table to have the alias `source`.
    pub fn of(dialect: Dialect, field: &Field, config: &Config) -> Result<Self> {
        let unit = match (&field.kind, dialect) {
            (FieldKind::Integer, _) => CursorUnit::Integer,
            (FieldKind::Date, _) => CursorUnit::Date,
            (FieldKind::LocalTime, _) | (_, Dialect::Sqlite) => CursorUnit::LocalTime,
            (FieldKind::Instant, _) => CursorUnit::Instant,
            _ => {
                let (name, declared) = (quoted(&field.name), &field.declared);
                return Err(Error::invalid(format!(
                    "the column {name} has the type {declared}, which is no time and no integer"
                )));
            }
        };
        let column = format!("source.{}", dialect.quote(&field.name));
        let position = if unit == CursorUnit::Integer { column.clone() } else { micros(dialect, &column) };
        let sorted = if dialect == Dialect::Sqlite { position.clone() } else { column };
        let overlap =
            config.number("source.overlap.ms").cast_signed() * if unit == CursorUnit::Integer { 1 } else { 1000 };
        let zone = time_zone(config)?.filter(|_| matches!(unit, CursorUnit::Date | CursorUnit::LocalTime));
        Ok(Self { unit, position, sorted, zone, overlap, dialect })
    }

    /// SQL for the column's value at a position.
    pub fn literal(&self, position: i64) -> String {
        match (self.dialect, self.unit) {
            (Dialect::Sqlite, _) | (_, CursorUnit::Integer) => format!("({position})"),
            (Dialect::Postgres, unit) => {
                let kind = if unit == CursorUnit::Instant { "timestamptz" } else { "timestamp" };
                format!("'epoch'::{kind} + interval '1 microsecond' * ({position})")
            }
            (Dialect::Mysql, _) => {
                format!("timestampadd(MICROSECOND, {}, timestamp('1970-01-01'))", position.max(YEAR_ONE))
            }
        }
    }

    /// The SQL condition for the rows from `floor` to `now`. Later rows are left out, since a row that is dated in the
    /// future would raise the floor past rows that are yet to come.
    pub fn between(&self, floor: Option<i64>, now: Option<i64>) -> String {
        let sorted = &self.sorted;
        let from = match floor {
            Some(floor) => format!("{sorted} >= {}", self.literal(floor)),
            None if self.dialect == Dialect::Postgres && self.unit != CursorUnit::Integer => {
                format!("isfinite({sorted})")
            }
            None => format!("{sorted} IS NOT NULL"),
        };
        now.map(|now| format!("{from} AND {sorted} <= {}", self.literal(now))).unwrap_or(from)
    }

    /// The position of the present time, by the database's clock; `None` for an integer cursor.
    pub fn now(&self, database: &mut DatabaseClient<'_>) -> Result<Option<i64>> {
        let sqlite = |zone: &str| format!("CAST(round(unixepoch('now', {zone}'subsec') * 1000) AS INTEGER) * 1000");
        let (utc, local) = match self.dialect {
            Dialect::Postgres => (micros(self.dialect, "now()"), micros(self.dialect, "localtimestamp")),
            Dialect::Mysql => (micros(self.dialect, "utc_timestamp(6)"), micros(self.dialect, "now(6)")),
            // The same column can hold both UTC and local times.
            Dialect::Sqlite => (sqlite(""), format!("max({}, {})", sqlite(""), sqlite("'localtime', "))),
        };
        Ok(match (self.unit, self.zone) {
            (CursorUnit::Integer, _) => None,
            (CursorUnit::Instant, _) => Some(database.integer(&utc)?),
            (_, None) => Some(database.integer(&local)?),
            (_, Some(zone)) => {
                let utc = database.integer(&utc)?;
                let time = DateTime::from_timestamp_micros(utc).unwrap_or_default();
                let local = time.with_timezone(&zone).naive_local().and_utc().timestamp_micros();
                Some(if self.dialect == Dialect::Sqlite { local.max(utc) } else { local })
            }
        })
    }

    /// The lowest position that a row can still get, once there is one at `newest`. It lies further back than the
    /// overlap around a change of the clocks: in the column's zone, or in any zone if that is unknown.
    pub fn floor(&self, newest: i64) -> i64 {
        let plain = newest.saturating_sub(self.overlap);
        match (self.unit, DateTime::from_timestamp_micros(newest)) {
            (CursorUnit::Date, _) => plain.saturating_sub(plain.rem_euclid(DAY)),
            (CursorUnit::LocalTime, Some(time)) => {
                let zones = if self.zone.is_some() { self.zone.as_slice() } else { &TZ_VARIANTS };
                let shown = |zone: &Tz| earliest_shown(*zone, time.naive_utc(), TimeDelta::microseconds(self.overlap));
                zones.iter().filter_map(shown).map(|time| time.and_utc().timestamp_micros()).fold(plain, i64::min)
            }
            _ => plain,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_floor_allows_for_a_change_of_the_clocks_and_for_whole_days() {
        let position =
            |time: &str| format!("2024-{time}:00Z").parse::<DateTime<chrono::Utc>>().unwrap().timestamp_micros();
        let berlin = Some(chrono_tz::Europe::Berlin);
        for (unit, zone, newest, floor) in [
            (CursorUnit::LocalTime, berlin, "10-27T02:59", "10-27T01:58"),
            (CursorUnit::LocalTime, berlin, "10-27T03:02", "10-27T03:01"),
            (CursorUnit::LocalTime, berlin, "03-31T03:00", "03-31T01:59"),
            (CursorUnit::LocalTime, None, "11-03T01:59", "11-03T00:58"),
            (CursorUnit::LocalTime, None, "06-01T12:00", "06-01T11:59"),
            (CursorUnit::LocalTime, Some(Tz::UTC), "10-27T02:59", "10-27T02:58"),
            (CursorUnit::Instant, None, "10-27T02:59", "10-27T02:58"),
            (CursorUnit::Date, None, "06-02T00:00", "06-01T00:00"),
        ] {
            let (dialect, sorted) = (Dialect::Postgres, String::new());
            let cursor = Cursor { unit, position: String::new(), sorted, zone, overlap: MINUTE, dialect };
            assert_eq!(cursor.floor(position(newest)), position(floor), "{newest}");
        }
    }
}
