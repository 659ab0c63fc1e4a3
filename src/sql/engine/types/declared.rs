//! The type that a column is declared with.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{ArrayElemTypeDef, DataType, ExactNumberInfo, TimezoneInfo};

use crate::model::sql_type::SqlType;
use crate::sql::engine::errors::user_error;

/// `NUMERIC` without a precision, which is the same in a column as in DataFusion's casts.
const NUMERIC: SqlType = SqlType::Numeric { precision: 38, scale: 10 };
const DIMENSIONS_MAX: usize = 6;

pub fn sql_type(declared: &DataType) -> Result<SqlType> {
    within_arrays(declared, 0)
}

fn within_arrays(declared: &DataType, dimensions: usize) -> Result<SqlType> {
    use DataType::*;
    Ok(match declared {
        Boolean | Bool => SqlType::Boolean,
        SmallInt(None) | Int2(None) => SqlType::SmallInt,
        Int(None) | Integer(None) | Int4(None) => SqlType::Int,
        BigInt(None) | Int8(None) => SqlType::Long,
        Real | Float4 => SqlType::Real,
        DoublePrecision | Float8 | Double(ExactNumberInfo::None) | Float(ExactNumberInfo::None) => SqlType::Double,
        Numeric(digits) | Decimal(digits) | Dec(digits) => match *digits {
            ExactNumberInfo::None => NUMERIC,
            ExactNumberInfo::Precision(precision) => numeric(precision, 0)?,
            ExactNumberInfo::PrecisionAndScale(precision, scale) => numeric(precision, scale)?,
        },
        Text | String(None) | Varchar(_) | CharacterVarying(_) => SqlType::String,
        Bytea => SqlType::Binary,
        Date => SqlType::Date,
        Time(None | Some(..=6), TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => SqlType::Time,
        Timestamp(None | Some(..=6), TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => SqlType::Timestamp,
        Timestamp(None | Some(..=6), _) => SqlType::TimestampTz,
        Interval { fields: None, precision: None } => SqlType::Interval,
        Uuid => SqlType::Uuid,
        JSON | JSONB => SqlType::Json,
        Array(_) if dimensions == DIMENSIONS_MAX => {
            return Err(user_error(format!("an array has at most {DIMENSIONS_MAX} dimensions")));
        }
        Array(
            ArrayElemTypeDef::SquareBracket(item, _)
            | ArrayElemTypeDef::AngleBracket(item)
            | ArrayElemTypeDef::Qualified(item, _),
        ) => SqlType::Array(within_arrays(item, dimensions + 1)?.into()),
        _ => {
            return Err(user_error(format!(
                "the type {declared} is not supported; use BOOLEAN, SMALLINT, INT, BIGINT, REAL, DOUBLE PRECISION, \
                 NUMERIC, TEXT, BYTEA, DATE, TIME, TIMESTAMP, TIMESTAMPTZ, INTERVAL, UUID, JSONB or an array"
            )));
        }
    })
}

fn numeric(precision: u64, scale: i64) -> Result<SqlType> {
    if !(1..=38).contains(&precision) || !(0..=precision as i64).contains(&scale) {
        return Err(user_error(format!(
            "NUMERIC({precision},{scale}) needs a precision from 1 to 38, and a scale from 0 to the precision"
        )));
    }
    Ok(SqlType::Numeric { precision: precision as u8, scale: scale as i8 })
}
