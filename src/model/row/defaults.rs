//! The values of columns that a writer leaves out.

use super::datum::Datum;
use super::text::DAY_US;
use crate::model::sql_type::SqlType;
use crate::model::table_schema::{ColumnDefault, TableColumn};

impl TableColumn {
    pub fn default_value(&self, now_us: i64) -> Datum<'_> {
        match (&self.default, &self.sql_type) {
            (None, _) => Datum::Null,
            (Some(ColumnDefault::Constant(value)), _) => Datum::at(value, 0),
            (Some(ColumnDefault::Now), SqlType::Date) => Datum::Int(now_us.div_euclid(DAY_US)),
            (Some(ColumnDefault::Now), SqlType::Time) => Datum::Int(now_us.rem_euclid(DAY_US)),
            (Some(ColumnDefault::Now), _) => Datum::Int(now_us),
        }
    }
}
