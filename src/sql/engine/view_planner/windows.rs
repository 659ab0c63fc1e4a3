//! Windows in time, and `unnest`, which also gives a row several times.

use datafusion::error::Result;
use datafusion::functions_nested::expr_fn::array_empty;
use datafusion::logical_expr::{self as logical, when};

use super::builder::{Builder, Rows};
use super::facts::Frontier;
use super::scalars::{column, refusal};
use crate::model::view_plan::{Hop, Operator, Session, Unnest};
use crate::sql::engine::time_relations::WINDOW_COLUMNS;

fn length_text(length_us: i64) -> String {
    let units = [(86_400_000_000, "d"), (3_600_000_000, "h"), (60_000_000, "min"), (1_000_000, "s"), (1000, "ms")];
    let (unit_us, unit) = units.into_iter().find(|(unit_us, _)| length_us % unit_us == 0).unwrap_or((1, "µs"));
    format!("{} {unit}", length_us / unit_us)
}

/// A window ends after the time of each row that changes it.
fn frontier_of_ends(time: &Frontier) -> Frontier {
    Frontier { is_window: !time.bounds.is_empty(), ..time.shifted(1) }
}

pub fn hop(builder: &mut Builder, mut rows: Rows, time: usize, slide_us: i64, size_us: i64) -> Result<Rows> {
    let (mut facts, time) = (builder.facts(rows.node).clone(), rows.columns[time]);
    let (start, own) = (facts.columns.len(), facts.columns[time].clone());
    let starts = own.frontier.map(|time| frontier_of_ends(&time).shifted(-size_us));
    facts.push(WINDOW_COLUMNS[0], &own.data_type)?.frontier = starts;
    facts.push_twin(WINDOW_COLUMNS[1].to_owned(), &own.data_type, start, size_us)?;
    if size_us > slide_us {
        facts.keys.iter_mut().for_each(|key| key.push(start));
    }
    let slide = if slide_us == size_us { String::new() } else { format!(" every {}", length_text(slide_us)) };
    let detail = format!("{} by {}{slide}", own.label, length_text(size_us));
    rows.node = builder.add(Operator::Hop(Hop { time, slide_us, size_us }), vec![rows.node], facts, detail)?;
    rows.columns.extend([start, start + 1]);
    Ok(rows)
}

/// A change of a row rewrites the sessions that reach past its time. They may have begun at any time before.
pub fn session(builder: &mut Builder, mut rows: Rows, time: usize, gap_us: i64, keys: &[usize]) -> Result<Rows> {
    let (input, time) = (builder.facts(rows.node), rows.columns[time]);
    let keys: Vec<_> = keys.iter().map(|key| rows.columns[*key]).collect();
    let (mut facts, start, own) = (input.within_partitions(&keys), input.columns.len(), &input.columns[time]);
    facts.push(WINDOW_COLUMNS[0], &own.data_type)?;
    facts.push(WINDOW_COLUMNS[1], &own.data_type)?.frontier = own.frontier.as_ref().map(frontier_of_ends);
    let each = if keys.is_empty() { String::new() } else { format!(" for each {}", input.labels(&keys)) };
    let detail = format!("{} with a gap of {}{each}", own.label, length_text(gap_us));
    let session = Session { time, gap_us, keys, expiry: input.expiry(&[time]) };
    rows.node = builder.add(Operator::Session(session), vec![rows.node], facts, detail)?;
    rows.columns.extend([start, start + 1]);
    Ok(rows)
}

pub fn unnest(builder: &mut Builder, rows: &Rows, unnest: &logical::Unnest) -> Result<Rows> {
    if !unnest.struct_type_columns.is_empty() {
        return Err(refusal("unnest of a struct", "select its fields by name"));
    }
    if unnest.list_type_columns.iter().any(|(_, list)| list.depth != 1) {
        return Err(refusal("this form of unnest", "unnest one level of an array in each subquery"));
    }
    // The operator can keep the row of an array that is NULL, so an empty one becomes that.
    let given = |(input, index): (usize, &usize)| {
        let is_array = unnest.list_type_columns.iter().any(|(list, _)| *list == input);
        if is_array && unnest.options.expand_empty_as_null() {
            when(!array_empty(column(*index)), column(*index)).end()
        } else {
            Ok(column(*index))
        }
    };
    let rows = builder.compute(rows.node, &rows.columns.iter().enumerate().map(given).collect::<Result<Vec<_>>>()?)?;
    let (mut facts, mut arrays, mut columns) = (builder.facts(rows.node).clone(), Vec::new(), Vec::new());
    let kept = (0..facts.columns.len()).collect();
    facts.keys.clear();
    for (input, field) in unnest.dependency_indices.iter().zip(unnest.schema.fields()) {
        let column = rows.columns[*input];
        if unnest.list_type_columns.iter().any(|(list, _)| list == input) {
            arrays.push(column);
            columns.push(facts.columns.len());
            facts.push(format!("unnest({})", facts.labels(&[column])), field.data_type())?;
        } else {
            columns.push(column);
        }
    }
    let detail = facts.labels(&arrays);
    let operator = Operator::Unnest(Unnest { arrays, kept, keeps_nulls: unnest.options.preserve_nulls() });
    Ok(Rows { node: builder.add(operator, vec![rows.node], facts, detail)?, columns })
}
