//! Joins of all kinds, composed of joins on equal keys.
//!
//! A further condition of an inner join is a filter after it. Any other kind needs to know which rows have a match. The
//! inner join's rows tell that: a row has a match exactly if one of those agrees with it in the columns that the
//! condition reads.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, NullEquality, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{self as logical, BinaryExpr, Expr, JoinType, Operator as Comparison, cast, lit, when};

use super::aggregates::{Call, group};
use super::builder::{Builder, Rows};
use super::filters::filter;
use super::join_facts::{TimeBound, joined, unique_keys};
use super::scalars::{bind, column, indices_in, null_of, readable, refusal, renumbered, shifted_column};
use crate::model::view_plan::{Join, JoinKey, JoinKind, Operator};

/// In a condition, the right input's columns are numbered from here, so that the left input can still grow.
const RIGHT: usize = 1 << 20;

/// Two nodes, and when a row of one matches a row of the other.
#[derive(Clone, Default)]
struct Matching {
    left: usize,
    right: usize,
    keys: Vec<JoinKey>,
    conditions: Vec<Expr>,
    /// The keys in the query's words, if they are its own.
    detail: Option<String>,
}

impl Matching {
    /// The join on the keys alone.
    fn on_keys(&self, builder: &mut Builder, kind: JoinKind, bounds: &[TimeBound]) -> Result<usize> {
        let (left, right) = (builder.facts(self.left), builder.facts(self.right));
        let (facts, expiries) = joined([left, right], kind, &self.keys, bounds);
        let key_text = |key: &JoinKey| format!("{} = {}", left.labels(&[key.left]), right.labels(&[key.right]));
        let keys =
            self.detail.clone().unwrap_or_else(|| self.keys.iter().map(key_text).collect::<Vec<_>>().join(" AND "));
        let kind_text = format!("{kind:?}").to_lowercase();
        let detail =
            if keys.is_empty() { format!("{kind_text}, of all pairs") } else { format!("{kind_text} on {keys}") };
        let join = Join { kind, keys: self.keys.clone(), expiries };
        builder.add(Operator::Join(join), vec![self.left, self.right], facts, detail)
    }

    /// The inner join.
    fn pairs(&self, builder: &mut Builder) -> Result<usize> {
        let width = builder.width(self.left);
        let schema =
            joined([builder.facts(self.left), builder.facts(self.right)], JoinKind::Inner, &[], &[]).0.schema()?;
        let (mut bounds, mut conditions) = (Vec::new(), Vec::new());
        for condition in &self.conditions {
            let condition = renumbered(condition, |index| if index < RIGHT { index } else { index - RIGHT + width })?;
            let bound = time_bound(&condition, &schema).filter(|it| (it.earlier < width) != (it.later < width));
            // A pair outside the bounds may never be deleted once a side is forgotten, so nothing must fail on it.
            conditions.insert(if bound.is_some() { bounds.len() } else { conditions.len() }, condition);
            bounds.extend(bound);
        }
        let node = self.on_keys(builder, JoinKind::Inner, &bounds)?;
        filter(builder, node, conditions)
    }

    /// Matches the rows of the left or the right input with the pairs that they are in.
    fn with_pairs(&self, builder: &mut Builder, is_left: bool) -> Result<Self> {
        let (node, first) = if is_left { (self.left, 0) } else { (self.right, builder.width(self.left)) };
        let read = self.conditions.iter().flat_map(indices_in).filter(|index| (*index < RIGHT) == is_left);
        let keys = self.keys.iter().map(|key| if is_left { key.left } else { key.right });
        let mut columns: Vec<_> = keys.chain(read.map(|index| index % RIGHT)).collect();
        columns.sort_unstable();
        columns.dedup();
        let detail = Some(format!("having a match, by {}", builder.facts(node).labels(&columns)));
        let keys = columns.into_iter().map(|left| JoinKey { left, right: first + left, matches_nulls: true }).collect();
        Ok(Self { left: node, right: self.pairs(builder)?, keys, conditions: Vec::new(), detail })
    }

    /// Something without further conditions in which the same rows of the left input have a match.
    fn by_keys(&self, builder: &mut Builder) -> Result<Self> {
        if self.conditions.is_empty() { Ok(self.clone()) } else { self.with_pairs(builder, true) }
    }

    /// The node has the left input's columns and then the right's, or only the left's for a semi or an anti join.
    fn join(&self, builder: &mut Builder, kind: JoinKind) -> Result<usize> {
        match kind {
            JoinKind::Inner => self.pairs(builder),
            JoinKind::Semi | JoinKind::Anti => self.by_keys(builder)?.on_keys(builder, kind, &[]),
            _ if self.conditions.is_empty() => self.on_keys(builder, kind, &[]),
            _ => self.outer(builder, kind),
        }
    }

    fn outer(&self, builder: &mut Builder, kind: JoinKind) -> Result<usize> {
        let pairs = self.pairs(builder)?;
        let (width, columns) = (builder.width(self.left), builder.facts(pairs).columns.clone());
        let mut parts = vec![Rows { node: pairs, columns: (0..columns.len()).collect() }];
        for (is_left, other_kind) in [(true, JoinKind::Right), (false, JoinKind::Left)] {
            if kind == other_kind {
                continue;
            }
            let unmatched = self.with_pairs(builder, is_left)?.on_keys(builder, JoinKind::Anti, &[])?;
            let padded = (0..columns.len()).map(|index| match (is_left, index < width) {
                (true, true) => Ok(column(index)),
                (false, false) => Ok(column(index - width)),
                _ => null_of(&columns[index].data_type),
            });
            parts.push(builder.compute(unmatched, &padded.collect::<Result<Vec<_>>>()?)?);
        }
        let node = builder.union_of_columns(&parts)?;
        builder.set_keys(node, unique_keys([builder.facts(self.left), builder.facts(self.right)], kind, &self.keys));
        let united = &mut builder.drafts[node].facts.columns;
        united.iter_mut().zip(columns).for_each(|(united, own)| united.sql_type = own.sql_type);
        Ok(node)
    }

    /// Gives each row of the left input once, with a column that is true if it has a match and else NULL.
    fn marked(&self, builder: &mut Builder) -> Result<Rows> {
        let mut matching = self.by_keys(builder)?;
        let values: Vec<_> = matching.keys.iter().map(|key| column(key.right)).chain([lit(true)]).collect();
        let values = builder.compute(matching.right, &values)?;
        let distinct = group(builder, values.node, &values.columns, &[])?;
        matching.keys.iter_mut().zip(&distinct.columns).for_each(|(key, column)| key.right = *column);
        matching.right = distinct.node;
        let node = matching.on_keys(builder, JoinKind::Left, &[])?;
        builder.set_keys(node, builder.facts(self.left).keys.clone());
        Ok(Rows { node, columns: vec![builder.width(self.left) + distinct.columns[matching.keys.len()]] })
    }

    /// Matches the rows of `left` for which `IN` is not false for want of a value, where the first key is that value.
    /// A NULL matches any row, and any other value matches a NULL. Both are flags in a key, so a change of the right
    /// input touches other rows only if it is the first or the last of its kind.
    fn by_nulls(&self, builder: &mut Builder, left: usize) -> Result<Self> {
        let (value, width) = (self.keys[0], builder.width(self.right));
        let flagged = builder.compute(left, &[column(value.left).is_null()])?;
        let nulls = builder.filter(self.right, vec![column(value.right).is_null()])?;
        let with_flag = |flag: bool| (0..width).map(column).chain([lit(flag)]).collect::<Vec<_>>();
        let parts = [builder.compute(self.right, &with_flag(true))?, builder.compute(nulls, &with_flag(false))?];
        let mut keys = self.keys.clone();
        keys[0] = JoinKey { left: flagged.columns[0], right: width, matches_nulls: false };
        let (right, detail) = (builder.union_of_columns(&parts)?, Some("the NULLs that make IN unknown".to_owned()));
        Ok(Self { left: flagged.node, right, keys, conditions: self.conditions.clone(), detail })
    }

    /// Gives the left input's rows with the value of `EXISTS` or `IN`.
    fn mark(&self, builder: &mut Builder, is_null_aware: bool) -> Result<Rows> {
        let found = self.marked(builder)?;
        let is_found = column(found.columns[0]).is_not_null();
        if !is_null_aware {
            return builder.compute(found.node, &[is_found]);
        }
        let unknown = self.by_nulls(builder, found.node)?.marked(builder)?;
        let mark = when(is_found, lit(true))
            .when(column(unknown.columns[0]).is_null(), lit(false))
            .otherwise(lit(ScalarValue::Boolean(None)))?;
        builder.compute(unknown.node, &[mark])
    }
}

fn time_bound(condition: &Expr, schema: &DFSchema) -> Option<TimeBound> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
    let (earlier, later) = match op {
        Comparison::Lt | Comparison::LtEq => (left, right),
        Comparison::Gt | Comparison::GtEq => (right, left),
        _ => return None,
    };
    let ((earlier, earlier_us), (later, later_us)) = (shifted_column(earlier, schema)?, shifted_column(later, schema)?);
    let strictness_us = i64::from(matches!(op, Comparison::Lt | Comparison::Gt));
    Some(TimeBound { earlier, later, slack_us: later_us.checked_sub(earlier_us)?.checked_sub(strictness_us)? })
}

/// The sides are swapped for a join that gives only the rows of its right input.
fn matching(
    builder: &mut Builder,
    join: &logical::Join,
    left: &Rows,
    right: &Rows,
    is_swapped: bool,
) -> Result<Matching> {
    let (mut schemas, mut on) = ([join.left.schema(), join.right.schema()], join.on.clone());
    if is_swapped {
        schemas.reverse();
        on.iter_mut().for_each(|(left, right)| std::mem::swap(left, right));
    }
    let left_keys = builder.compute(left.node, &left.bind_all(on.iter().map(|key| &key.0), schemas[0])?)?;
    let right_keys = builder.compute(right.node, &right.bind_all(on.iter().map(|key| &key.1), schemas[1])?)?;
    let matches_nulls = join.null_equality == NullEquality::NullEqualsNull;
    let keys = left_keys.columns.iter().zip(&right_keys.columns);
    let right_columns: Vec<_> = right.columns.iter().map(|column| RIGHT + column).collect();
    let conditions = join.filter.iter().flat_map(split_conjunction).filter(|condition| **condition != lit(true));
    let conditions = conditions.map(|it| bind(it, &[(schemas[0], &left.columns), (schemas[1], &right_columns)]));
    let texts: Vec<_> = on.into_iter().map(|(left, right)| readable(&left.eq(right), |_| None)).collect();
    Ok(Matching {
        left: left_keys.node,
        right: right_keys.node,
        keys: keys.map(|(left, right)| JoinKey { left: *left, right: *right, matches_nulls }).collect(),
        conditions: conditions.collect::<Result<_>>()?,
        // The names that DataFusion makes up for subqueries would tell a reader nothing.
        detail: Some(texts.join(" AND ")).filter(|text| !text.contains("__")),
    })
}

pub fn join(builder: &mut Builder, join: &logical::Join, left: Rows, right: Rows) -> Result<Rows> {
    if join.null_aware && (join.on.is_empty() || join.null_aware_value_keys > 1) {
        return Err(refusal("NOT IN with several values, or with this type of value", "use NOT EXISTS"));
    }
    let is_swapped = matches!(join.join_type, JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark);
    let (left, right) = if is_swapped { (right, left) } else { (left, right) };
    let (matching, mut columns) = (matching(builder, join, &left, &right, is_swapped)?, left.columns);
    let kind = match join.join_type {
        JoinType::Inner => JoinKind::Inner,
        JoinType::Left => JoinKind::Left,
        JoinType::Right => JoinKind::Right,
        JoinType::Full => JoinKind::Full,
        JoinType::LeftSemi | JoinType::RightSemi => JoinKind::Semi,
        JoinType::LeftAnti | JoinType::RightAnti => JoinKind::Anti,
        JoinType::LeftMark | JoinType::RightMark => {
            let mark = matching.mark(builder, join.null_aware)?;
            return Ok(Rows { node: mark.node, columns: [columns, mark.columns].concat() });
        }
    };
    let mut node = matching.join(builder, kind)?;
    match kind {
        JoinKind::Anti if join.null_aware => node = matching.by_nulls(builder, node)?.join(builder, kind)?,
        JoinKind::Semi | JoinKind::Anti => {}
        _ => columns.extend(right.columns.iter().map(|column| builder.width(matching.left) + column)),
    }
    Ok(Rows { node, columns })
}

/// The one row of a subquery that is used as a value. While there are more, there is an error in place of any row.
pub fn single_row(builder: &mut Builder, rows: Rows) -> Result<Rows> {
    if builder.facts(rows.node).key_among(&[]).is_some() {
        return Ok(rows);
    }
    let count = group(builder, rows.node, &[], &[Call::count()])?;
    // A cast is the one expression whose error can carry a text of ours.
    let mut verdict =
        when(column(count.columns[0]).gt(lit(1_i64)), lit("a subquery that is used as a value has several rows"));
    let checked = builder.filter(count.node, vec![cast(verdict.otherwise(lit("true"))?, DataType::Boolean)])?;
    "a subquery has at most one row".clone_into(&mut builder.drafts[checked].detail);
    let node =
        Matching { left: rows.node, right: checked, ..Matching::default() }.on_keys(builder, JoinKind::Semi, &[])?;
    builder.set_keys(node, vec![Vec::new()]);
    Ok(Rows { node, ..rows })
}
