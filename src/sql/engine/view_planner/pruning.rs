//! Drops the columns, the calls and the watermarks that the view's rows do not depend on.

use std::collections::BTreeSet;
use std::ops::Range;

use super::builder::{Builder, Draft};
use crate::model::expression::Expression;
use crate::model::row::encoded_values;
use crate::model::view_plan::{Expiry, Hop, JoinKind, Map, Node, Operator, Session, Source};

type Columns = BTreeSet<usize>;

/// A node, and the text for each of its columns.
pub type LabeledNode = (Node, Vec<String>);

/// What is left of a draft. Columns still have the indices of the drafts.
struct Narrowed {
    operator: Operator,
    /// The columns that it takes from each input, and those that it gives.
    taken: Vec<Vec<usize>>,
    given: Vec<usize>,
}

/// The sources, and the nodes up to `root`.
pub fn pruned(Builder { mut drafts, mut sources }: Builder, root: usize) -> (Vec<Source>, Vec<LabeledNode>) {
    drafts.truncate(root + 1);
    keep_needed_watermarks(&mut drafts, &mut sources);
    let (mut wanted, mut narrowed) = (vec![Columns::new(); drafts.len()], Vec::new());
    wanted[root].extend(0..drafts[root].facts.columns.len());
    for (index, draft) in drafts.iter().enumerate().rev() {
        let mut own = std::mem::take(&mut wanted[index]);
        if let Operator::Source(source) = draft.operator {
            narrow_source(&mut sources[source], &mut own);
        }
        let node = narrow(draft, &drafts, &own);
        draft.inputs.iter().zip(&node.taken).for_each(|(input, taken)| wanted[*input].extend(taken));
        narrowed.push(node);
    }
    narrowed.reverse();
    (sources, renumbered(&drafts, &narrowed))
}

/// Relying on a stream's watermark makes its late rows dead letters. A view does that only for a window, or for a join
/// that is bounded in time, and not merely because it groups by the event time.
fn keep_needed_watermarks(drafts: &mut [Draft], sources: &mut [Source]) {
    let mut is_needed = vec![false; sources.len()];
    for draft in &*drafts {
        let expiries = match &draft.operator {
            Operator::Hop(Hop { time, .. }) | Operator::Session(Session { time, .. }) => {
                [drafts[draft.inputs[0]].facts.expiry(&[*time]), None]
            }
            Operator::Join(join) => join.expiries.clone(),
            Operator::EmitOnClose(emit) => [Some(emit.expiry.clone()), None],
            _ => continue,
        };
        expiries.iter().flatten().flat_map(|expiry| &expiry.bounds).for_each(|bound| is_needed[bound.source] = true);
    }
    for draft in drafts {
        let expiry = match &mut draft.operator {
            Operator::Aggregate(aggregate) => &mut aggregate.expiry,
            Operator::TopN(top) => &mut top.expiry,
            Operator::Neighbors(neighbors) => &mut neighbors.expiry,
            _ => continue,
        };
        expiry.take_if(|expiry| !expiry.bounds.iter().all(|bound| is_needed[bound.source]));
    }
    sources.iter_mut().zip(is_needed).for_each(|(source, is_needed)| _ = source.event_time.take_if(|_| !is_needed));
}

fn narrow_source(source: &mut Source, wanted: &mut Columns) {
    if let Some(event_time) = &mut source.event_time {
        wanted.insert(event_time.column);
        event_time.column = wanted.range(..event_time.column).count();
    }
    keep_wanted(&mut source.columns, 0, wanted);
}

/// Keeps the items whose columns are wanted, and gives those columns. `first` is the column of the first item.
fn keep_wanted<T>(items: &mut Vec<T>, first: usize, wanted: &Columns) -> Vec<usize> {
    let (kept, mut columns) = (wanted.range(first..first + items.len()).copied().collect(), first..);
    items.retain(|_| columns.next().is_some_and(|column| wanted.contains(&column)));
    kept
}

/// Like [`keep_wanted`], for an operator that needs a call to be what it is.
fn keep_a_call<T>(calls: &mut Vec<T>, first: usize, wanted: &Columns) -> Vec<usize> {
    let one = Columns::from([first]);
    keep_wanted(calls, first, if wanted.range(first..).next().is_some() { wanted } else { &one })
}

/// Drops what an operator makes for nobody, and gives the columns that it still makes among `own`.
fn drop_unwanted(operator: &mut Operator, own: Range<usize>, wanted: &Columns) -> Vec<usize> {
    match operator {
        Operator::Source(_) | Operator::Union => wanted.iter().copied().collect(),
        Operator::Values(rows) => {
            for row in rows {
                let mut values: Vec<_> = encoded_values(row).collect();
                keep_wanted(&mut values, 0, wanted);
                *row = values.concat();
            }
            wanted.iter().copied().collect()
        }
        Operator::Map(map) => keep_wanted(&mut map.outputs, 0, wanted),
        Operator::Unnest(unnest) => {
            let items = unnest.kept.len()..own.end;
            keep_wanted(&mut unnest.kept, 0, wanted).into_iter().chain(items).collect()
        }
        Operator::Lookup(lookup) => keep_wanted(&mut lookup.columns, own.start, wanted),
        Operator::Aggregate(aggregate) if aggregate.keys.is_empty() => keep_a_call(&mut aggregate.calls, 0, wanted),
        Operator::Aggregate(aggregate) => {
            (0..aggregate.keys.len()).chain(keep_wanted(&mut aggregate.calls, aggregate.keys.len(), wanted)).collect()
        }
        Operator::TopN(top) => {
            top.appends_rank &= wanted.contains(&own.start);
            own.filter(|_| top.appends_rank).collect()
        }
        Operator::Neighbors(neighbors) => keep_a_call(&mut neighbors.calls, own.start, wanted),
        Operator::Hop(_)
        | Operator::Join(_)
        | Operator::Session(_)
        | Operator::TemporalFilter(_)
        | Operator::EmitOnClose(_) => own.collect(),
    }
}

fn narrow(draft: &Draft, drafts: &[Draft], wanted: &Columns) -> Narrowed {
    let mut operator = draft.operator.clone();
    // The rows of this many inputs come before the operator's own columns.
    let passed = match &operator {
        Operator::Join(join) if !matches!(join.kind, JoinKind::Semi | JoinKind::Anti) => 2,
        Operator::Join(_) | Operator::Hop(_) | Operator::Lookup(_) | Operator::TopN(_) => 1,
        Operator::Neighbors(_) | Operator::Session(_) | Operator::TemporalFilter(_) => 1,
        _ => 0,
    };
    let widths: Vec<_> = draft.inputs[..passed].iter().map(|input| drafts[*input].facts.columns.len()).collect();
    let own = drop_unwanted(&mut operator, widths.iter().sum()..draft.facts.columns.len(), wanted);
    let mut taken = vec![if operator == Operator::Union { wanted.clone() } else { Columns::new() }; draft.inputs.len()];
    visit_read_columns(&mut operator, &mut |input, column| _ = taken[input].insert(*column));
    let (mut given, mut first) = (Vec::new(), 0);
    for (taken, width) in taken.iter_mut().zip(widths) {
        taken.extend(wanted.range(first..first + width).map(|column| column - first));
        given.extend(taken.iter().map(|column| first + column));
        first += width;
    }
    given.extend(own);
    Narrowed { operator, taken: taken.into_iter().map(Vec::from_iter).collect(), given }
}

/// Calls `visit` with the input and the index of each column that an operator names.
fn visit_read_columns(operator: &mut Operator, visit: &mut impl FnMut(usize, &mut usize)) {
    fn time(expiry: &mut Option<Expiry>) -> Option<&mut usize> {
        expiry.as_mut().map(|expiry| &mut expiry.time)
    }
    let mut read: Vec<&mut usize> = Vec::new();
    match operator {
        Operator::Source(_) | Operator::Values(_) | Operator::Union => {}
        Operator::Map(Map { filters, outputs }) => {
            filters.iter_mut().chain(outputs).for_each(|it| it.visit_columns(&mut |column| visit(0, column)));
        }
        Operator::Unnest(unnest) => read.extend(unnest.arrays.iter_mut().chain(&mut unnest.kept)),
        Operator::Hop(hop) => read.push(&mut hop.time),
        Operator::Lookup(lookup) => read.extend(&mut lookup.key),
        Operator::Join(join) => {
            let [left, right] = &mut join.expiries;
            join.keys.iter_mut().map(|key| &mut key.right).chain(time(right)).for_each(|column| visit(1, column));
            read.extend(join.keys.iter_mut().map(|key| &mut key.left).chain(time(left)));
        }
        Operator::Aggregate(aggregate) => {
            read.extend(aggregate.keys.iter_mut().chain(time(&mut aggregate.expiry)));
            read.extend(aggregate.calls.iter_mut().flat_map(|call| call.argument.iter_mut().chain(&mut call.filter)));
        }
        Operator::TopN(top) => {
            read.extend(top.partition.iter_mut().chain(time(&mut top.expiry)));
            read.extend(top.order.iter_mut().map(|sort| &mut sort.column));
        }
        Operator::Neighbors(neighbors) => {
            read.extend(neighbors.partition.iter_mut().chain(time(&mut neighbors.expiry)));
            read.extend(neighbors.order.iter_mut().map(|sort| &mut sort.column));
            read.extend(neighbors.calls.iter_mut().map(|call| &mut call.column));
        }
        Operator::Session(session) => {
            read.extend(session.keys.iter_mut().chain([&mut session.time]).chain(time(&mut session.expiry)));
        }
        Operator::TemporalFilter(filter) => read.extend(filter.from.iter_mut().chain(&mut filter.until)),
        Operator::EmitOnClose(emit) => read.extend(emit.kept.iter_mut().chain([&mut emit.expiry.time])),
    }
    read.into_iter().for_each(|column| visit(0, column));
}

fn labeled(draft: &Draft, operator: Operator, inputs: Vec<usize>, columns: &[usize], detail: String) -> LabeledNode {
    let facts = columns.iter().map(|column| &draft.facts.columns[*column]);
    let (types, labels) = facts.map(|column| (column.sql_type.clone(), column.label.clone())).unzip();
    (Node { operator, inputs, types, is_append_only: draft.facts.is_append_only, detail }, labels)
}

/// Gives columns their final indices. An operator that stores or copies whole rows gets just the columns that it takes.
fn renumbered(drafts: &[Draft], narrowed: &[Narrowed]) -> Vec<LabeledNode> {
    let position = |columns: &[usize], column: usize| columns.partition_point(|other| *other < column);
    let (mut nodes, mut places) = (Vec::new(), Vec::new());
    for (draft, Narrowed { operator, taken, given }) in drafts.iter().zip(narrowed) {
        let picks_columns = matches!(operator, Operator::Map(_) | Operator::Unnest(_) | Operator::Aggregate(_));
        let (mut inputs, mut arriving) = (Vec::new(), Vec::new());
        for (input, taken) in draft.inputs.iter().zip(taken) {
            let (from, offered) = (&drafts[*input], &narrowed[*input].given);
            if picks_columns || offered == taken {
                inputs.push(places[*input]);
                arriving.push(offered);
                continue;
            }
            let pick =
                |it: &usize| Expression::column(position(offered, *it), from.facts.columns[*it].sql_type.clone());
            let map = Map { filters: Vec::new(), outputs: taken.iter().map(pick).collect() };
            inputs.push(nodes.len());
            arriving.push(taken);
            nodes.push(labeled(from, Operator::Map(map), vec![places[*input]], taken, String::new()));
        }
        let mut operator = operator.clone();
        visit_read_columns(&mut operator, &mut |input, column| *column = position(arriving[input], *column));
        places.push(nodes.len());
        nodes.push(labeled(draft, operator, inputs, given, draft.detail.clone()));
    }
    nodes
}
