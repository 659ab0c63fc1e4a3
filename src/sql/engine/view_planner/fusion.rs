//! Merges adjacent projections and filters, drops the nodes that change nothing or that nothing reads, and gives each
//! node its text.

use super::pruning::LabeledNode;
use crate::model::expression::{Expression, ExpressionKind};
use crate::model::view_plan::{Map, Node, Operator};

const DETAIL_CHARS_MAX: usize = 400;

pub fn fused(mut nodes: Vec<LabeledNode>) -> Vec<Node> {
    loop {
        let count = nodes.len();
        nodes = simplified(nodes);
        if nodes.len() == count {
            return nodes.into_iter().map(described).collect();
        }
    }
}

/// How many nodes read each one, among those that the root depends on.
fn readers(nodes: &[LabeledNode], root: usize) -> Vec<usize> {
    let mut readers = vec![0; nodes.len()];
    readers[root] = 1;
    for (index, (node, _)) in nodes.iter().enumerate().rev() {
        if readers[index] > 0 {
            node.inputs.iter().for_each(|input| readers[*input] += 1);
        }
    }
    readers
}

fn simplified(mut nodes: Vec<LabeledNode>) -> Vec<LabeledNode> {
    let (mut counts, mut places) = (readers(&nodes, nodes.len() - 1), Vec::new());
    for index in 0..nodes.len() {
        let (earlier, [(node, _), ..]) = nodes.split_at_mut(index) else { break };
        node.inputs.iter_mut().for_each(|input| *input = places[*input]);
        if let [input] = node.inputs[..] {
            fuse(node, &earlier[input].0, counts[input] == 1);
        }
        let is_equal = |(other, _): &LabeledNode| {
            other.inputs == node.inputs && other.operator == node.operator && other.types == node.types
        };
        let unchanged = node.inputs.first().copied().filter(|input| is_identity(node, &earlier[*input].0));
        let place = unchanged.or_else(|| earlier.iter().position(is_equal)).unwrap_or(index);
        if place != index {
            counts[place] = (counts[place] + counts[index]).saturating_sub(usize::from(unchanged.is_some()));
        }
        places.push(place);
    }
    let (counts, mut kept) = (readers(&nodes, places[nodes.len() - 1]), Vec::new());
    for (index, mut node) in nodes.into_iter().enumerate().filter(|(index, _)| counts[*index] > 0) {
        node.0.inputs.iter_mut().for_each(|input| *input = places[*input]);
        places[index] = kept.len();
        kept.push(node);
    }
    kept
}

fn is_identity(node: &Node, input: &Node) -> bool {
    let Operator::Map(Map { filters, outputs }) = &node.operator else { return false };
    filters.is_empty()
        && node.types == input.types
        && outputs.iter().map(Expression::as_column).eq((0..outputs.len()).map(Some))
}

/// Makes a map do the work of the map before it too. Each value that the first computes must still be computed once for
/// each of its rows, so that the same rows fail.
fn fuse(node: &mut Node, input: &Node, is_only_reader: bool) {
    let (Operator::Map(second), Operator::Map(first)) = (&mut node.operator, &input.operator) else { return };
    let is_computed = |column: usize| first.outputs[column].as_column().is_none();
    let computed: Vec<_> = (0..first.outputs.len()).filter(|column| is_computed(*column)).collect();
    let is_only_passed_on = |column: &usize| {
        let (mut uses, is_it) = (0, |expression: &Expression| expression.as_column() == Some(*column));
        second.outputs.iter().for_each(|output| output.visit(&mut |part| uses += usize::from(is_it(part))));
        uses == 1 && second.outputs.iter().any(is_it)
    };
    let is_free = first.filters.is_empty() && computed.is_empty();
    let keeps_failures = computed.is_empty() || (second.filters.is_empty() && computed.iter().all(is_only_passed_on));
    if !(is_free || is_only_reader && keeps_failures) {
        return;
    }
    for expression in second.filters.iter_mut().chain(&mut second.outputs) {
        match expression.kind {
            ExpressionKind::Column(column) if is_computed(column) => *expression = first.outputs[column].clone(),
            _ => {
                expression.visit_columns(&mut |column| *column = first.outputs[*column].as_column().unwrap_or(*column))
            }
        }
    }
    second.filters.splice(..0, first.filters.iter().cloned());
    let conditions = [input.detail.as_str(), node.detail.as_str()].into_iter().filter(|text| !text.is_empty());
    (node.detail, node.inputs) = (conditions.collect::<Vec<_>>().join(" AND "), input.inputs.clone());
}

fn described((mut node, labels): LabeledNode) -> Node {
    let detail = match &node.operator {
        Operator::Source(_) if labels.is_empty() => node.detail.clone(),
        Operator::Source(_) => format!("{} ({})", node.detail, labels.join(", ")),
        Operator::Map(map) if map.filters.is_empty() => labels.join(", "),
        Operator::Aggregate(aggregate) => match labels.split_at(aggregate.keys.len()) {
            ([], only) | (only, []) => only.join(", "),
            (keys, calls) => format!("{} by {}", calls.join(", "), keys.join(", ")),
        },
        _ => node.detail,
    };
    node.detail = format!("{detail:.DETAIL_CHARS_MAX$}");
    node
}
