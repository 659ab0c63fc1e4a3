//! The types that the server's evaluator tells apart.

use crate::model::expression::Expression;
use crate::model::sql_type::SqlType;

pub const MICROSECONDS: i64 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Type {
    Number(Number),
    /// An unsigned or a tiny integer, such as a rank. It is compared and cast, but not computed.
    OtherInteger,
    Text,
    Date,
    Timestamp(Timestamp),
    /// Any other type whose values compare as their [`Datum`](crate::model::row::Datum)s do.
    Ordered,
    Nested,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Number {
    Integer { bits: u32 },
    Real,
    Double,
    Decimal { precision: u32, scale: u32 },
}

/// A timestamp without a zone, or in UTC. During evaluation it is a number of ticks. One in nanoseconds has
/// microseconds for ticks, which is exact since no column, constant or operation here gives a finer value.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Timestamp {
    pub ticks_per_second: i64,
    pub has_zone: bool,
}

impl Type {
    /// `None` for a type that is left to the worker.
    pub fn of(expression: &Expression) -> Option<Self> {
        let timestamp = |has_zone| Self::Timestamp(Timestamp { ticks_per_second: MICROSECONDS, has_zone });
        Some(match (expression.arrow_type.as_deref(), &expression.sql_type) {
            (Some("Utf8View" | "LargeUtf8"), _) => Self::Text,
            (Some("Int8" | "UInt8" | "UInt16" | "UInt32" | "UInt64"), _) => Self::OtherInteger,
            (Some(name), _) => Self::Timestamp(Timestamp::named(name)?),
            (None, SqlType::SmallInt) => Self::Number(Number::Integer { bits: 16 }),
            (None, SqlType::Int) => Self::Number(Number::Integer { bits: 32 }),
            (None, SqlType::Long) => Self::Number(Number::Integer { bits: 64 }),
            (None, SqlType::Real) => Self::Number(Number::Real),
            (None, SqlType::Double) => Self::Number(Number::Double),
            (None, SqlType::Numeric { precision, scale }) => {
                Self::Number(Number::Decimal { precision: (*precision).into(), scale: (*scale).try_into().ok()? })
            }
            (None, SqlType::String | SqlType::Json | SqlType::Uuid) => Self::Text,
            (None, SqlType::Date) => Self::Date,
            (None, SqlType::Timestamp) => timestamp(false),
            (None, SqlType::TimestampTz) => timestamp(true),
            (None, SqlType::Boolean | SqlType::Binary | SqlType::Time | SqlType::Interval) => Self::Ordered,
            (None, SqlType::Array(_) | SqlType::Map(_) | SqlType::Struct(_)) => Self::Nested,
        })
    }

    /// Whether two values are equal exactly if their encodings are, so that DataFusion's several ways to test equality
    /// all agree.
    pub fn has_plain_equality(self) -> bool {
        !matches!(self, Self::Number(Number::Real | Number::Double) | Self::Nested)
    }
}

impl Timestamp {
    fn named(arrow_type: &str) -> Option<Self> {
        let parameters = arrow_type.strip_prefix("Timestamp(")?.strip_suffix(')')?;
        let (unit, has_zone) = match parameters.split_once(", ") {
            Some((unit, "\"+00:00\"" | "\"UTC\"")) => (unit, true),
            Some(_) => return None,
            None => (parameters, false),
        };
        let ticks_per_second = match unit {
            "s" => 1,
            "ms" => 1000,
            "µs" | "ns" => MICROSECONDS,
            _ => return None,
        };
        Some(Self { ticks_per_second, has_zone })
    }
}
