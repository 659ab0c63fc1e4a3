//! `sum` and `avg` that never wrap around. Totals are kept in 256 bits, so only the result has to fit its type, and the
//! order of the rows does not matter.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BooleanArray, Decimal256Array, Int64Array, ListArray, PrimitiveArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, DecimalType, Field, FieldRef, Int64Type, IntervalMonthDayNano,
    IntervalMonthDayNanoType, IntervalUnit, UInt64Type, i256,
};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};

use super::arithmetic::overflow;

const TOTAL: DataType = Decimal256Type::DEFAULT_TYPE;

pub fn functions() -> [AggregateUDF; 2] {
    [
        CheckedAggregate { original: sum_udaf(), is_mean: false }.into(),
        CheckedAggregate { original: avg_udaf(), is_mean: true }.into(),
    ]
}

/// Wraps DataFusion's `sum` or `avg`, which still does the work for the types that it can't get wrong.
#[derive(Debug, PartialEq, Eq, Hash)]
struct CheckedAggregate {
    original: Arc<AggregateUDF>,
    is_mean: bool,
}

impl CheckedAggregate {
    fn handles(&self, result: &DataType) -> bool {
        match result {
            DataType::Duration(_) | DataType::Decimal256(..) => true,
            DataType::Int64 | DataType::UInt64 | DataType::Decimal128(..) => !self.is_mean,
            DataType::Interval(unit) => !self.is_mean && *unit == IntervalUnit::MonthDayNano,
            _ => false,
        }
    }

    fn result_type(&self, call: &AccumulatorArgs<'_>) -> Option<ResultType> {
        let kind = call.return_field.data_type().clone();
        let more_decimals = match (call.expr_fields.first()?.data_type(), &kind) {
            (DataType::Decimal128(_, before) | DataType::Decimal256(_, before), DataType::Decimal256(_, after)) => {
                after.abs_diff(*before)
            }
            _ => 0,
        };
        let mean_factor = self.is_mean.then(|| i256::from_i128(10).wrapping_pow(more_decimals.into()));
        self.handles(&kind).then_some(ResultType { kind, mean_factor })
    }

    fn single(&self, call: &AccumulatorArgs<'_>) -> Option<Box<dyn Accumulator>> {
        let distinct = call.is_distinct.then(HashMap::default);
        Some(Box::new(SingleAccumulator {
            result_type: self.result_type(call)?,
            total: i256::ZERO,
            count: 0,
            distinct,
        }))
    }
}

impl AggregateUDFImpl for CheckedAggregate {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn aliases(&self) -> &[String] {
        self.original.aliases()
    }

    fn signature(&self) -> &Signature {
        self.original.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.original.inner().return_type(arguments)
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        if !self.handles(call.return_field.data_type()) {
            return self.original.state_fields(call);
        }
        let field = |name, kind| Arc::new(Field::new(format_state_name(call.name, name), kind, true));
        Ok(match call.is_distinct {
            true => vec![field("values", DataType::new_list(TOTAL, true))],
            false => vec![field("total", TOTAL), field("count", DataType::Int64)],
        })
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        self.single(&call).map_or_else(|| self.original.accumulator(call), Ok)
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        self.single(&call).map_or_else(|| self.original.create_sliding_accumulator(call), Ok)
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs<'_>) -> bool {
        match self.handles(call.return_field.data_type()) {
            true => !call.is_distinct,
            false => self.original.groups_accumulator_supported(call),
        }
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        match self.result_type(&call) {
            Some(result_type) => {
                Ok(Box::new(GroupedAccumulator { result_type, totals: Vec::new(), counts: Vec::new() }))
            }
            None => self.original.create_groups_accumulator(call),
        }
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

/// An interval as one number, whose months, days and nanoseconds are far enough apart to be added up at once.
fn packed(interval: IntervalMonthDayNano) -> i256 {
    let calendar = (i128::from(interval.months) << 64) + i128::from(interval.days);
    i256::from_parts(0, calendar).wrapping_add(interval.nanoseconds.into())
}

fn unpacked(total: i256) -> Option<IntervalMonthDayNano> {
    let nanoseconds = total.as_i128();
    let (_, calendar) = total.wrapping_sub(i256::from_i128(nanoseconds)).to_parts();
    let days = calendar as i64;
    let months = (calendar - i128::from(days)) >> 64;
    Some(IntervalMonthDayNano::new(months.try_into().ok()?, days.try_into().ok()?, nanoseconds.try_into().ok()?))
}

fn widened(values: &ArrayRef) -> Result<Decimal256Array> {
    Ok(match values.data_type() {
        DataType::Int64 => values.as_primitive::<Int64Type>().unary(i256::from),
        DataType::UInt64 => values.as_primitive::<UInt64Type>().unary(|value| i256::from_i128(value.into())),
        DataType::Decimal128(..) => values.as_primitive::<Decimal128Type>().unary(i256::from_i128),
        DataType::Decimal256(..) => values.as_primitive::<Decimal256Type>().clone().with_data_type(TOTAL),
        DataType::Interval(_) => values.as_primitive::<IntervalMonthDayNanoType>().unary(packed),
        _ => widened(&cast(values, &DataType::Int64)?)?,
    })
}

/// The type of a result, and how the result is computed from a total and a count.
#[derive(Debug)]
struct ResultType {
    kind: DataType,
    /// For an average, what the total is multiplied by to have the decimal places of the result.
    mean_factor: Option<i256>,
}

impl ResultType {
    #[inline]
    fn add(&self, total: &mut i256, value: i256) -> Result<()> {
        *total = total.checked_add(value).ok_or_else(|| overflow("a sum", &self.kind))?;
        Ok(())
    }

    fn results(&self, totals: &[i256], counts: &[i64]) -> Result<ArrayRef> {
        let long = |total: i256| i64::try_from(total.to_i128()?).ok();
        let kind = self.kind.clone();
        Ok(match kind {
            DataType::UInt64 => {
                Arc::new(self.narrowed::<UInt64Type>(totals, counts, |total| total.to_i128()?.try_into().ok())?)
            }
            DataType::Decimal128(digits, _) => {
                let fits = |total: &i128| Decimal128Type::is_valid_decimal_precision(*total, digits);
                let results = self.narrowed::<Decimal128Type>(totals, counts, |total| total.to_i128().filter(fits))?;
                Arc::new(results.with_data_type(kind))
            }
            DataType::Decimal256(digits, _) => {
                let narrow = |total| Decimal256Type::is_valid_decimal_precision(total, digits).then_some(total);
                Arc::new(self.narrowed::<Decimal256Type>(totals, counts, narrow)?.with_data_type(kind))
            }
            DataType::Interval(_) => Arc::new(self.narrowed::<IntervalMonthDayNanoType>(totals, counts, unpacked)?),
            DataType::Int64 => Arc::new(self.narrowed::<Int64Type>(totals, counts, long)?),
            _ => cast(&self.narrowed::<Int64Type>(totals, counts, long)?, &kind)?,
        })
    }

    fn narrowed<T: ArrowPrimitiveType>(
        &self,
        totals: &[i256],
        counts: &[i64],
        narrow: impl Fn(i256) -> Option<T::Native>,
    ) -> Result<PrimitiveArray<T>> {
        let result = |total: i256, count: i64| match self.mean_factor {
            Some(factor) => narrow(total.checked_mul(factor)?.checked_div(count.into())?),
            None => narrow(total),
        };
        let results = totals.iter().zip(counts).map(|(total, count)| {
            (*count > 0).then(|| result(*total, *count).ok_or_else(|| overflow("a sum", &self.kind))).transpose()
        });
        results.collect()
    }
}

/// Accumulates one result: that of all rows, of one group or of a window's frame.
#[derive(Debug)]
struct SingleAccumulator {
    result_type: ResultType,
    total: i256,
    count: i64,
    /// With `DISTINCT`, how often each value occurs.
    distinct: Option<HashMap<i256, i64, foldhash::fast::RandomState>>,
}

impl SingleAccumulator {
    /// Adds values if `change` is 1, and takes out values that leave a window's frame if it is -1.
    fn apply(&mut self, values: &ArrayRef, change: i64) -> Result<()> {
        for value in widened(values)?.iter().flatten() {
            if let Some(distinct) = &mut self.distinct {
                let occurrences = distinct.entry(value).or_default();
                *occurrences += change;
                match (*occurrences, change) {
                    (0, _) => _ = distinct.remove(&value),
                    (1, 1) => {}
                    _ => continue,
                }
            }
            self.result_type.add(&mut self.total, if change < 0 { value.wrapping_neg() } else { value })?;
            self.count += change;
        }
        Ok(())
    }
}

impl Accumulator for SingleAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.apply(&values[0], 1)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.apply(&values[0], -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let Some(distinct) = &self.distinct else {
            return Ok(vec![
                ScalarValue::new_primitive::<Decimal256Type>(Some(self.total), &TOTAL)?,
                self.count.into(),
            ]);
        };
        let values = Arc::new(Decimal256Array::from_iter_values(distinct.keys().copied()));
        let (item, offsets) = (Field::new_list_field(TOTAL, true), OffsetBuffer::from_lengths([distinct.len()]));
        Ok(vec![ScalarValue::List(Arc::new(ListArray::try_new(item.into(), offsets, values, None)?))])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        if self.distinct.is_some() {
            return states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.apply(&values, 1));
        }
        self.count += states[1].as_primitive::<Int64Type>().iter().flatten().sum::<i64>();
        widened(&states[0])?.iter().flatten().try_for_each(|total| self.result_type.add(&mut self.total, total))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.result_type.results(&[self.total], &[self.count])?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.distinct.as_ref().map_or(0, |values| values.capacity() * size_of::<(i256, i64)>())
    }
}

/// Accumulates the results of all groups at once.
struct GroupedAccumulator {
    result_type: ResultType,
    totals: Vec<i256>,
    counts: Vec<i64>,
}

impl GroupsAccumulator for GroupedAccumulator {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        let states = self.convert_to_state(values, filter)?;
        self.merge_batch(&states, groups, group_count)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let totals = widened(&values[0])?;
        let passes = |row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
        let counts = (0..totals.len()).map(|row| i64::from(totals.is_valid(row) && passes(row)));
        let counts = Arc::new(Int64Array::from_iter_values(counts));
        Ok(vec![Arc::new(totals), counts])
    }

    /// A total whose count is 0 belongs to a NULL or a filtered row, and is skipped.
    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.totals.resize(group_count, i256::ZERO);
        self.counts.resize(group_count, 0);
        let (totals, counts) = (states[0].as_primitive::<Decimal256Type>(), states[1].as_primitive::<Int64Type>());
        for ((total, count), group) in totals.values().iter().zip(counts.values()).zip(groups) {
            if *count > 0 {
                self.result_type.add(&mut self.totals[*group], *total)?;
                self.counts[*group] += count;
            }
        }
        Ok(())
    }

    fn state(&mut self, emitted: EmitTo) -> Result<Vec<ArrayRef>> {
        let totals = Decimal256Array::from(emitted.take_needed(&mut self.totals));
        Ok(vec![Arc::new(totals), Arc::new(Int64Array::from(emitted.take_needed(&mut self.counts)))])
    }

    fn evaluate(&mut self, emitted: EmitTo) -> Result<ArrayRef> {
        self.result_type.results(&emitted.take_needed(&mut self.totals), &emitted.take_needed(&mut self.counts))
    }

    fn size(&self) -> usize {
        self.totals.capacity() * size_of::<i256>() + self.counts.capacity() * size_of::<i64>()
    }

    fn shrink_to_fit(&mut self) {
        self.totals.shrink_to_fit();
        self.counts.shrink_to_fit();
    }
}
