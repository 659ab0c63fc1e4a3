//! Keeps an `INSERT` from losing fields of its structs.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

use super::errors::user_error;
use super::render::hive_type;

/// A field of a struct within `from` that has no place in `to`.
fn lost_field<'a>(from: &'a DataType, to: &DataType) -> Option<&'a str> {
    match (from, to) {
        (DataType::Struct(from), DataType::Struct(to)) => from.iter().find_map(|field| match to.find(field.name()) {
            Some((_, target)) => lost_field(field.data_type(), target.data_type()),
            None => Some(field.name().as_str()),
        }),
        (DataType::List(from), DataType::List(to)) => lost_field(from.data_type(), to.data_type()),
        (DataType::Map(from, _), DataType::Map(to, _)) => match (from.data_type(), to.data_type()) {
            (DataType::Struct(from), DataType::Struct(to)) => {
                lost_field(from.last()?.data_type(), to.last()?.data_type())
            }
            _ => None,
        },
        _ => None,
    }
}

/// Fails if a cast in the plan would lose a field. DataFusion casts a struct by the names of its fields, and drops the
/// others in silence.
pub fn check_no_field_is_lost(plan: &LogicalPlan) -> Result<()> {
    let check = |node: &LogicalPlan| {
        let input = node.inputs().first().map_or(node.schema(), |input| input.schema());
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                let Expr::Cast(cast) = expr else { return Ok(TreeNodeRecursion::Continue) };
                match lost_field(&cast.expr.get_type(input).unwrap_or(DataType::Null), cast.field.data_type()) {
                    Some(field) => {
                        Err(user_error(format!("{} has no field {field}", hive_type(cast.field.data_type()))))
                    }
                    None => Ok(TreeNodeRecursion::Continue),
                }
            })
        })
    };
    plan.apply(check).map(drop)
}
