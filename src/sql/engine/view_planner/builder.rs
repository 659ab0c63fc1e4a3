//! The graph of a plan while it is built. Most nodes pass on all columns of their input and append their own, so an
//! index stays valid, and two uses of a sub-plan are equal even if they select different columns.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{Expr, ExprSchemable};

use super::facts::{Facts, Frontier};
use super::scalars::{bind, index_of, refusal, shifted_column};
use crate::model::expression::Expression;
use crate::model::sql_type::SqlType;
use crate::model::view_plan::{Map, Operator, Source};
use crate::sql::engine::errors::user_error;
use crate::sql::engine::expressions::lower;

/// This counts the nodes before they are fused.
const NODES_MAX: usize = 500;
const COLUMNS_MAX: usize = 10_000;
const KEYS_MAX: usize = 8;

/// The rows of a node of DataFusion's plan: one of our nodes, and the index there of each column.
#[derive(Debug, Clone)]
pub struct Rows {
    pub node: usize,
    pub columns: Vec<usize>,
}

impl Rows {
    pub fn bind(&self, expr: &Expr, schema: &DFSchema) -> Result<Expr> {
        bind(expr, &[(schema, &self.columns)])
    }

    pub fn bind_all<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.bind(expr, schema)).collect()
    }
}

pub struct Draft {
    pub operator: Operator,
    pub inputs: Vec<usize>,
    pub facts: Facts,
    pub detail: String,
}

#[derive(Default)]
pub struct Builder {
    pub drafts: Vec<Draft>,
    /// Each with all its columns, and with its event time if it declares a lateness.
    pub sources: Vec<Source>,
}

impl Builder {
    pub fn facts(&self, node: usize) -> &Facts {
        &self.drafts[node].facts
    }

    pub fn width(&self, node: usize) -> usize {
        self.facts(node).columns.len()
    }

    /// Records keys that follow from how several nodes work together.
    pub fn set_keys(&mut self, node: usize, mut keys: Vec<Vec<usize>>) {
        let facts = &mut self.drafts[node].facts;
        // Whether the two zeros of a float are one value depends on who compares them.
        keys.retain(|key| !key.iter().any(|column| has_floats(&facts.columns[*column].sql_type)));
        keys.truncate(KEYS_MAX);
        facts.keys = keys;
    }

    /// Adds a node, unless there is an equal one.
    pub fn add(&mut self, operator: Operator, inputs: Vec<usize>, facts: Facts, detail: String) -> Result<usize> {
        let is_equal = |draft: &Draft| {
            let has_equal_types =
                || draft.facts.columns.iter().map(|it| &it.data_type).eq(facts.columns.iter().map(|it| &it.data_type));
            draft.inputs == inputs && draft.operator == operator && has_equal_types()
        };
        if let Some(node) = self.drafts.iter().position(is_equal) {
            return Ok(node);
        }
        if self.drafts.len() == NODES_MAX || facts.columns.len() > COLUMNS_MAX {
            return Err(user_error(format!(
                "the query is too large for one materialized view, whose plan can have {NODES_MAX} operators of \
                 {COLUMNS_MAX} columns; make a materialized view of a part of it first"
            )));
        }
        let (node, keys) = (self.drafts.len(), facts.keys.clone());
        self.drafts.push(Draft { operator, inputs, facts, detail });
        self.set_keys(node, keys);
        Ok(node)
    }

    fn passed_on(&self, node: usize, columns: impl IntoIterator<Item = usize>) -> Vec<Expression> {
        let passed = |index: usize| Expression::column(index, self.facts(node).columns[index].sql_type.clone());
        columns.into_iter().map(passed).collect()
    }

    /// Keeps the rows for which all conditions are true. None of them may read the clock.
    pub fn filter(&mut self, node: usize, mut conditions: Vec<Expr>) -> Result<usize> {
        conditions.retain(|condition| !matches!(condition, Expr::Literal(ScalarValue::Boolean(Some(true)), _)));
        if conditions.is_empty() {
            return Ok(node);
        }
        let (facts, outputs) = (self.facts(node).clone(), self.passed_on(node, 0..self.width(node)));
        let schema = facts.schema()?;
        let filters = conditions.iter().map(|condition| lowered(condition, &schema)).collect::<Result<_>>()?;
        let detail = conditions.iter().map(|condition| facts.text_of(condition)).collect::<Vec<_>>().join(" AND ");
        self.add(Operator::Map(Map { filters, outputs }), vec![node], facts, detail)
    }

    /// Gives each expression a column, and appends those that are no column yet.
    pub fn compute(&mut self, node: usize, exprs: &[Expr]) -> Result<Rows> {
        if let Some(columns) = exprs.iter().map(index_of).collect() {
            return Ok(Rows { node, columns });
        }
        let (mut facts, mut outputs) = (self.facts(node).clone(), self.passed_on(node, 0..self.width(node)));
        let (schema, mut columns) = (facts.schema()?, Vec::new());
        for expr in exprs {
            if let Some(column) = index_of(expr) {
                columns.push(column);
                continue;
            }
            let output = lowered(expr, &schema)?;
            columns.push(outputs.iter().position(|known| *known == output).unwrap_or(outputs.len()));
            if columns.last() == Some(&outputs.len()) {
                outputs.push(output);
                push_computed(&mut facts, expr, &schema)?;
            }
        }
        let map = Map { filters: Vec::new(), outputs };
        Ok(Rows { node: self.add(Operator::Map(map), vec![node], facts, String::new())?, columns })
    }

    /// A node with just these columns, in their order.
    pub fn project(&mut self, Rows { node, columns }: &Rows) -> Result<usize> {
        let input = self.facts(*node);
        let picked = columns.iter().map(|column| input.columns[*column].clone()).collect();
        let keys = input.key_among(columns).into_iter().collect();
        let facts = Facts { columns: picked, keys, is_append_only: input.is_append_only };
        let map = Map { filters: Vec::new(), outputs: self.passed_on(*node, columns.iter().copied()) };
        self.add(Operator::Map(map), vec![*node], facts, String::new())
    }

    /// All rows of some inputs, whose columns have the same types. If each has a window, that is carried along, since
    /// the view may have to wait for it to close.
    pub fn union(&mut self, mut inputs: Vec<Rows>) -> Result<Rows> {
        let columns: Vec<_> = (0..inputs[0].columns.len()).collect();
        let windows: Option<Vec<_>> = inputs.iter().map(|input| self.facts(input.node).window()).collect();
        let is_window =
            |index: &usize| inputs.iter().all(|input| self.facts(input.node).is_window(input.columns[*index]));
        if let Some(windows) = windows.filter(|_| !columns.iter().any(is_window)) {
            inputs.iter_mut().zip(windows).for_each(|(input, window)| input.columns.push(window));
        }
        Ok(Rows { node: self.union_of_columns(&inputs)?, columns })
    }

    /// A node with all rows of some inputs, and just their columns.
    pub fn union_of_columns(&mut self, inputs: &[Rows]) -> Result<usize> {
        let inputs = inputs.iter().map(|input| self.project(input)).collect::<Result<Vec<_>>>()?;
        let facts = Facts::united(&inputs.iter().map(|input| self.facts(*input)).collect::<Vec<_>>())?;
        self.add(Operator::Union, inputs, facts, String::new())
    }
}

fn push_computed(facts: &mut Facts, expr: &Expr, schema: &DFSchema) -> Result<()> {
    let (label, data_type) = (facts.text_of(expr), expr.get_type(schema)?);
    if let Some((of, offset_us)) = shifted_column(expr, schema) {
        return facts.push_twin(label, &data_type, of, offset_us);
    }
    let is_null = matches!(expr, Expr::Literal(value, _) if value.is_null());
    facts.push(label, &data_type)?.frontier = is_null.then(|| Frontier { bounds: Vec::new(), is_window: false });
    Ok(())
}

/// The clock is a placeholder in the optimized plan, so that it is not taken for a constant.
fn lowered(expr: &Expr, schema: &DFSchema) -> Result<Expression> {
    expr.apply(|part| match part {
        Expr::Placeholder(placeholder) => Err(clock_refusal(&placeholder.id)),
        _ => Ok(TreeNodeRecursion::Continue),
    })?;
    lower(expr, schema)
}

fn clock_refusal(function: &str) -> DataFusionError {
    refusal(
        format!("this use of {function}, whose value changes"),
        "compare a column with it in a condition of its own, as in WHERE column > now() - INTERVAL '1 hour' with an \
         interval that has no months, or use it in the query that reads the view",
    )
}

fn has_floats(sql_type: &SqlType) -> bool {
    match sql_type {
        SqlType::Real | SqlType::Double => true,
        SqlType::Array(item) | SqlType::Map(item) => has_floats(item),
        SqlType::Struct(fields) => fields.iter().any(|field| has_floats(&field.sql_type)),
        _ => false,
    }
}
