//! `GROUP BY`, with grouping sets as a union, and `DISTINCT`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{self as logical, Expr, GroupingSet, lit, when};

use super::builder::{Builder, Rows};
use super::facts::Facts;
use super::scalars::{column, index_of, null_of, refusal, shifted_column};
use crate::model::view_plan::{Aggregate, AggregateCall, AggregateFunction, Operator};

const GROUPING_SETS_MAX: usize = 64;
const GROUPING_COLUMNS_MAX: usize = 32;

#[derive(Clone)]
pub struct Call {
    call: AggregateCall,
    label: String,
    data_type: DataType,
}

impl Call {
    pub fn count() -> Self {
        let call =
            AggregateCall { function: AggregateFunction::Count, argument: None, filter: None, is_distinct: false };
        Self { call, label: "count(*)".to_owned(), data_type: DataType::Int64 }
    }
}

/// Gives the keys and then the results. The node has its keys in the order of its input, so that the order in which a
/// query names them does not keep it from being shared.
pub fn group(builder: &mut Builder, node: usize, keys: &[usize], calls: &[Call]) -> Result<Rows> {
    let input = builder.facts(node);
    let is_distinct = calls.is_empty() && !keys.is_empty();
    if is_distinct && input.key_among(keys).is_some() {
        return Ok(Rows { node, columns: keys.to_vec() });
    }
    let mut aggregate = Aggregate { keys: keys.to_vec(), calls: Vec::new(), expiry: None };
    aggregate.keys.sort_unstable();
    aggregate.keys.dedup();
    aggregate.expiry = input.expiry(&aggregate.keys);
    let mut facts = Facts {
        columns: aggregate.keys.iter().map(|key| input.columns[*key].clone()).collect(),
        keys: vec![(0..aggregate.keys.len()).collect()],
        is_append_only: is_distinct && input.is_append_only,
    };
    let mut columns: Vec<_> = keys.iter().map(|key| aggregate.keys.partition_point(|other| other < key)).collect();
    for Call { call, label, data_type } in calls {
        let known = aggregate.calls.iter().position(|known| known == call);
        columns.push(aggregate.keys.len() + known.unwrap_or(aggregate.calls.len()));
        if known.is_none() {
            aggregate.calls.push(call.clone());
            facts.push(label, data_type)?;
        }
    }
    Ok(Rows { node: builder.add(Operator::Aggregate(aggregate), vec![node], facts, String::new())?, columns })
}

fn percentile(name: &str, params: &AggregateFunctionParams) -> Result<f64> {
    let fraction = params.args.get(1).and_then(|it| it.as_literal()?.cast_to(&DataType::Float64).ok());
    match (fraction, params.order_by.first().is_none_or(|order| order.asc)) {
        (Some(ScalarValue::Float64(Some(fraction @ 0.0..=1.0))), is_ascending) => {
            Ok(if is_ascending { fraction } else { 1.0 - fraction })
        }
        _ => Err(refusal(format!("this call of {name}"), "give it a constant percentile from 0 to 1")),
    }
}

fn function(name: &str, params: &AggregateFunctionParams, input: &Facts) -> Result<AggregateFunction> {
    Ok(match name {
        "count" if params.args.len() > 1 => return Err(refusal("count of several values", "count one value")),
        "count" => AggregateFunction::Count,
        "sum" => AggregateFunction::Sum,
        "avg" => AggregateFunction::Avg,
        "min" => AggregateFunction::Min,
        "max" => AggregateFunction::Max,
        "bool_and" => AggregateFunction::BoolAnd,
        "bool_or" => AggregateFunction::BoolOr,
        "var" => AggregateFunction::VarianceOfSample,
        "var_pop" => AggregateFunction::VarianceOfPopulation,
        "stddev" => AggregateFunction::DeviationOfSample,
        "stddev_pop" => AggregateFunction::DeviationOfPopulation,
        "approx_median" | "approx_percentile_cont" if !input.is_append_only => {
            return Err(refusal(
                format!("{name} over rows that can be deleted or updated"),
                "take it over a stream, or in the query that reads the view",
            ));
        }
        "approx_median" => AggregateFunction::ApproximatePercentile(0.5),
        "approx_percentile_cont" => AggregateFunction::ApproximatePercentile(percentile(name, params)?),
        _ => {
            let remedy = match name {
                "median" | "percentile_cont" => "use approx_median or approx_percentile_cont over a stream",
                "approx_distinct" => "use count(DISTINCT …)",
                "first_value" | "last_value" | "nth_value" | "any_value" => {
                    "use DISTINCT ON, or row_number() with a bound"
                }
                _ => {
                    "it maintains count, sum, avg, min, max, bool_and, bool_or, variances and deviations, so keep the \
                      rows in the view and aggregate them in the query that reads it"
                }
            };
            return Err(refusal(format!("the aggregate {name}"), remedy));
        }
    })
}

/// DataFusion averages integers as floats. Our operator takes them as they are, which spares a column.
fn without_cast_to_float<'a>(argument: &'a Expr, input: &Facts) -> &'a Expr {
    let is_integer = |expr| index_of(expr).is_some_and(|index| input.columns[index].data_type.is_integer());
    match argument {
        Expr::Cast(cast) if *cast.field.data_type() == DataType::Float64 && is_integer(&cast.expr) => &cast.expr,
        other => other,
    }
}

fn can_fail(argument: &Expr, input: &Facts) -> bool {
    argument.as_literal().is_none()
        && !input.schema().is_ok_and(|it| shifted_column(argument, &it).is_some_and(|(_, offset_us)| offset_us == 0))
}

/// A call whose argument and filter are indices into `inputs`, to which it adds them.
fn call(expr: &Expr, data_type: &DataType, input: &Facts, inputs: &mut Vec<Expr>) -> Result<Call> {
    let Expr::AggregateFunction(logical::expr::AggregateFunction { func, params }) = expr else {
        return Err(refusal(format!("the aggregate {}", input.text_of(expr)), "write it with plain aggregates"));
    };
    let function = function(func.name(), params, input)?;
    let counts_rows = function == AggregateFunction::Count && !params.distinct;
    let argument = params.args.first().filter(|it| !counts_rows || it.as_literal().is_none_or(ScalarValue::is_null));
    let argument =
        argument.map(|it| if function == AggregateFunction::Avg { without_cast_to_float(it, input) } else { it });
    let label = format!(
        "{}({}{}){}",
        func.name(),
        if params.distinct { "DISTINCT " } else { "" },
        argument.map_or_else(|| "*".to_owned(), |argument| input.text_of(argument)),
        params.filter.as_ref().map(|filter| format!(" FILTER (WHERE {})", input.text_of(filter))).unwrap_or_default()
    );
    // An argument must not fail for a row that the filter leaves out, since the whole view would then lose that row.
    let guarded = argument.zip(params.filter.as_deref()).filter(|(argument, _)| can_fail(argument, input));
    let guarded = guarded.map(|(argument, filter)| when(filter.clone(), argument.clone()).end()).transpose()?;
    let mut add = |expr: &Expr| {
        inputs.push(expr.clone());
        inputs.len() - 1
    };
    let (argument, filter) = (guarded.as_ref().or(argument).map(&mut add), params.filter.as_deref().map(add));
    let call = AggregateCall { function, argument, filter, is_distinct: params.distinct };
    Ok(Call { call, label, data_type: data_type.clone() })
}

pub fn aggregate(builder: &mut Builder, input: &Rows, aggregate: &logical::Aggregate) -> Result<Rows> {
    let (schema, groups) = (aggregate.input.schema(), grouping_set_to_exprlist(&aggregate.group_expr)?);
    let mut inputs = input.bind_all(groups.iter().copied(), schema)?;
    let results = &aggregate.schema.fields()[aggregate.schema.fields().len() - aggregate.aggr_expr.len()..];
    let mut calls = Vec::new();
    for (expr, result) in aggregate.aggr_expr.iter().zip(results) {
        calls.push(call(&input.bind(expr, schema)?, result.data_type(), builder.facts(input.node), &mut inputs)?);
    }
    let Rows { node, columns } = builder.compute(input.node, &inputs)?;
    for Call { call, .. } in &mut calls {
        call.argument.iter_mut().chain(&mut call.filter).for_each(|input| *input = columns[*input]);
    }
    let keys = Rows { node, columns: columns[..groups.len()].to_vec() };
    match &aggregate.group_expr[..] {
        [Expr::GroupingSet(sets)] => united_sets(builder, &keys, &members(sets, &groups)?, &calls, &aggregate.schema),
        _ => group(builder, node, &keys.columns, &calls),
    }
}

/// For each grouping set, whether each of the groups is in it.
fn members(sets: &GroupingSet, groups: &[&Expr]) -> Result<Vec<Vec<bool>>> {
    let too_many = || {
        let what = format!("over {GROUPING_SETS_MAX} grouping sets, or those of over {GROUPING_COLUMNS_MAX} columns");
        refusal(what, "list the ones that you need with GROUPING SETS")
    };
    let sets: Vec<Vec<&Expr>> = match sets {
        GroupingSet::Rollup(exprs) => (0..=exprs.len()).map(|length| exprs[..length].iter().collect()).collect(),
        GroupingSet::Cube(exprs) if exprs.len() > GROUPING_SETS_MAX.ilog2() as usize => return Err(too_many()),
        GroupingSet::Cube(exprs) => {
            let subset = |bits: usize| (0..exprs.len()).filter(|it| bits >> it & 1 == 1).map(|it| &exprs[it]).collect();
            (0..1 << exprs.len()).map(subset).collect()
        }
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect(),
    };
    if sets.len() > GROUPING_SETS_MAX || groups.len() > GROUPING_COLUMNS_MAX {
        return Err(too_many());
    }
    Ok(sets.iter().map(|set| groups.iter().map(|group| set.contains(group)).collect()).collect())
}

/// Between the groups and the results is DataFusion's id of the set. It has a bit for each group that the set lacks,
/// and above those the number of equal sets before it.
fn united_sets(
    builder: &mut Builder,
    keys: &Rows,
    sets: &[Vec<bool>],
    calls: &[Call],
    schema: &DFSchema,
) -> Result<Rows> {
    let (width, mut branches) = (keys.columns.len(), Vec::new());
    for (index, set) in sets.iter().enumerate() {
        let own_keys: Vec<_> = (0..width).filter(|key| set[*key]).map(|key| keys.columns[key]).collect();
        let grouped = group(builder, keys.node, &own_keys, calls)?;
        let (mut given, mut outputs) = (grouped.columns.into_iter().map(column), Vec::new());
        for (is_member, field) in set.iter().zip(schema.fields()) {
            outputs.extend(if *is_member { given.next() } else { Some(null_of(field.data_type())?) });
        }
        let repeats = sets[..index].iter().filter(|earlier| *earlier == set).count() as u64;
        let id = set.iter().fold(repeats, |id, is_member| id << 1 | u64::from(!is_member));
        outputs.push(lit(ScalarValue::from(id).cast_to(schema.field(width).data_type())?));
        outputs.extend(given);
        branches.push(builder.compute(grouped.node, &outputs)?);
    }
    let united = builder.union(branches)?;
    builder.set_keys(united.node, vec![(0..=width).collect()]);
    Ok(united)
}
