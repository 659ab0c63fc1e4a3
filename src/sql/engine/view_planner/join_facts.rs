//! The keys of a join's rows, and when the rows of its inputs expire.
//!
//! If the condition implies `y <= x + slack` for a column of each side, a later change of the side of `y` can only
//! match rows whose `x` is at least the frontier of `y` less the slack. A row below that, and below the frontier of `x`
//! itself, is neither matched nor deleted again. So it has expired, and the same bounds are the frontier of `x` in the
//! output.

use super::facts::{ColumnFacts, Facts, Frontier};
use crate::model::view_plan::{Expiry, JoinKey, JoinKind};

/// Says that `earlier <= later + slack`, where the right input's columns are counted after the left's.
#[derive(Debug, Clone, Copy)]
pub struct TimeBound {
    pub earlier: usize,
    pub later: usize,
    pub slack_us: i64,
}

/// `bounds` must hold for all rows that are made of the join's, and so are only for an inner join.
pub fn joined(
    [left, right]: [&Facts; 2],
    kind: JoinKind,
    keys: &[JoinKey],
    bounds: &[TimeBound],
) -> (Facts, [Option<Expiry>; 2]) {
    let (width, classes) = (left.columns.len(), left.unused_class());
    let apart = right.columns.iter().map(|column| ColumnFacts { class: column.class + classes, ..column.clone() });
    let inputs = Facts { columns: left.columns.iter().cloned().chain(apart).collect(), ..Facts::default() };
    let (mut facts, mut expiries) = (inputs.within_partitions(&[]), [None, None]);
    let pairs = keys.iter().flat_map(|key| [(key.left, width + key.right), (width + key.right, key.left)]);
    let equalities = pairs.map(|(earlier, later)| (TimeBound { earlier, later, slack_us: 0 }, true));
    for (bound, is_key) in equalities.chain(bounds.iter().map(|bound| (*bound, false))) {
        // The node is shared by all joins with equal keys and expiries, so its facts must follow from those alone.
        let side = usize::from(bound.later >= width);
        if let Some(expiry) = expire(&inputs, bound, &mut facts, is_key || expiries[side].is_none()) {
            expiries[side].get_or_insert(Expiry { time: expiry.time - side * width, ..expiry });
        }
    }
    let pads = [matches!(kind, JoinKind::Right | JoinKind::Full), matches!(kind, JoinKind::Left | JoinKind::Full)];
    for (index, column) in facts.columns.iter_mut().enumerate() {
        column.frontier.iter_mut().for_each(|frontier| frontier.is_window &= !pads[usize::from(index >= width)]);
    }
    match kind {
        JoinKind::Inner => keys.iter().for_each(|key| make_twins(&mut facts, key.left, width + key.right)),
        JoinKind::Semi | JoinKind::Anti => facts.columns.truncate(width),
        JoinKind::Left | JoinKind::Right | JoinKind::Full => {}
    }
    facts.keys = unique_keys([left, right], kind, keys);
    facts.is_append_only =
        matches!(kind, JoinKind::Inner | JoinKind::Semi) && left.is_append_only && right.is_append_only;
    (facts, expiries)
}

/// Gives the later column of a bound and its twins their frontiers in the output.
fn expire(
    inputs: &Facts,
    TimeBound { earlier, later, slack_us }: TimeBound,
    output: &mut Facts,
    is_used: bool,
) -> Option<Expiry> {
    let mut frontier = inputs.columns[later].frontier.clone().filter(|_| is_used)?;
    frontier.lower_to(&inputs.columns[earlier].frontier.as_ref()?.shifted(slack_us.saturating_neg()).bounds);
    for (index, column) in output.columns.iter_mut().enumerate() {
        if let (None, Some(distance)) = (&column.frontier, inputs.distance(later, index)) {
            column.frontier = Some(Frontier { is_window: inputs.is_window(index), ..frontier.shifted(distance) });
        }
    }
    (!frontier.bounds.is_empty()).then_some(Expiry { time: later, bounds: frontier.bounds })
}

fn make_twins(facts: &mut Facts, one: usize, equal: usize) {
    let (one, equal) = (facts.columns[one].clone(), facts.columns[equal].clone());
    if one.class == equal.class {
        return;
    }
    for column in facts.columns.iter_mut().filter(|column| column.class == equal.class) {
        column.offset_us = column.offset_us.saturating_sub(equal.offset_us).saturating_add(one.offset_us);
        column.class = one.class;
    }
}

/// These hold whatever further conditions the join has.
pub fn unique_keys([left, right]: [&Facts; 2], kind: JoinKind, keys: &[JoinKey]) -> Vec<Vec<usize>> {
    let (left_columns, right_columns): (Vec<_>, Vec<_>) = keys.iter().map(|key| (key.left, key.right)).unzip();
    let moved = |key: &Vec<usize>| key.iter().map(|column| left.columns.len() + column).collect::<Vec<_>>();
    let mut unique = Vec::new();
    match kind {
        JoinKind::Semi | JoinKind::Anti => return left.keys.clone(),
        // An unmatched row of each side may have NULL in all columns of both keys.
        JoinKind::Full => return unique,
        JoinKind::Inner | JoinKind::Left | JoinKind::Right => {}
    }
    if kind != JoinKind::Right && right.key_among(&right_columns).is_some() {
        unique.extend(left.keys.iter().cloned());
    }
    if kind != JoinKind::Left && left.key_among(&left_columns).is_some() {
        unique.extend(right.keys.iter().map(moved));
    }
    for left_key in &left.keys {
        unique.extend(right.keys.iter().map(|right_key| [left_key.clone(), moved(right_key)].concat()));
    }
    unique
}
