//! Compares intervals by their lengths, as PostgreSQL does. Arrow compares their months first, then their days, and then
//! the rest. The difference of two timestamps has only that rest, so there it would always be less than a day.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable, ScalarUDF, Volatility, cast, create_udf};

use crate::model::row::text::DAY_US;

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const LENGTH: DataType = DataType::Decimal128(38, 0);

/// The nanoseconds of an interval, at 30 days a month. The plans of views store its name.
pub fn function() -> ScalarUDF {
    let lengths = |arguments: &[ColumnarValue]| -> Result<ColumnarValue> {
        let intervals = ColumnarValue::values_to_arrays(arguments)?;
        let lengths = intervals[0].as_primitive::<IntervalMonthDayNanoType>().unary::<_, Decimal128Type>(|it| {
            (30 * i128::from(it.months) + i128::from(it.days)) * i128::from(DAY_US * 1000) + i128::from(it.nanoseconds)
        });
        Ok(ColumnarValue::Array(Arc::new(lengths.with_data_type(LENGTH))))
    };
    create_udf("interval_length", vec![INTERVAL], LENGTH, Volatility::Immutable, Arc::new(lengths))
}

/// If the operands of a comparison are intervals, puts their lengths in their places, and returns true.
pub fn compare_lengths(operands: &mut [&mut Expr], schema: &DFSchema) -> bool {
    let is_interval = |kind: &DataType| matches!(kind, DataType::Interval(_) | DataType::Duration(_));
    let Ok(types) = operands.iter().map(|operand| operand.get_type(schema)).collect::<Result<Vec<_>>>() else {
        return false;
    };
    if !types.iter().any(is_interval) || !types.iter().all(|it| is_interval(it) || it.is_string() || it.is_null()) {
        return false;
    }
    for operand in operands {
        **operand = function().call(vec![cast(std::mem::take(&mut **operand), INTERVAL)]);
    }
    true
}
