//! A view's plan as lines of text.

use crate::model::table_schema::RowLayout;
use crate::model::view_plan::{Operator, ViewPlan};
use crate::sql::incremental::operators::describe_state;

/// How the rows are stored, and then the nodes as a tree. A node that several read has a number, and is shown once.
pub fn explain(plan: &ViewPlan) -> Vec<String> {
    let mut lines = vec![match &plan.schema.layout {
        RowLayout::Keyed(key) if key.is_empty() => "View of at most one row".to_owned(),
        RowLayout::Keyed(key) => {
            let names: Vec<_> = key.iter().map(|column| plan.schema.columns[*column].name.as_str()).collect();
            format!("View with the key ({})", names.join(", "))
        }
        RowLayout::Blocks => "View that only appends rows".to_owned(),
        RowLayout::Counted | RowLayout::Numbered => "View without a key".to_owned(),
    }];
    let (mut pending, mut is_shown) = (vec![(plan.nodes.len() - 1, 1)], vec![false; plan.nodes.len()]);
    while let Some((index, depth)) = pending.pop() {
        let (node, indent) = (&plan.nodes[index], "  ".repeat(depth));
        if std::mem::replace(&mut is_shown[index], true) {
            lines.push(format!("{indent}#{index}"));
            continue;
        }
        let readers = plan.nodes.iter().flat_map(|reader| &reader.inputs).filter(|input| **input == index).count();
        let number = if readers > 1 { format!("#{index} ") } else { String::new() };
        let detail = if node.detail.is_empty() { String::new() } else { format!(": {}", node.detail) };
        lines.push(format!("{indent}{number}{}{detail}{}", node.operator.name(), note(plan, index)));
        pending.extend(node.inputs.iter().rev().map(|input| (*input, depth + 1)));
    }
    lines
}

fn note(plan: &ViewPlan, node: usize) -> String {
    match plan.nodes[node].operator {
        Operator::Source(source) if plan.sources[source].event_time.is_some() => " [leaves out late rows]".to_owned(),
        _ => describe_state(plan, node).map(|state| format!(" [keeps {state}]")).unwrap_or_default(),
    }
}
