//! Arithmetic that fails when its result does not fit. DataFusion's own lets integers wrap around, and decimals pass
//! their precision.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Datum};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ReturnFieldArgs, ScalarFunctionArgs,
    ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_expr_common::datum::apply;

use super::errors::user_error;
use super::render::hive_type;

pub fn overflow(what: &str, kind: &DataType) -> DataFusionError {
    let (name, wider) = match kind {
        DataType::Duration(_) | DataType::Interval(_) => ("an interval".to_owned(), "a number of seconds"),
        _ if kind.is_unsigned_integer() => ("an unsigned integer".to_owned(), "BIGINT, DECIMAL(38,0) or DOUBLE"),
        _ if kind.is_integer() => (hive_type(kind), "DECIMAL(38,0) or DOUBLE"),
        _ => (hive_type(kind), "DOUBLE"),
    };
    user_error(format!("overflow: {what} does not fit in {name}; cast the values to {wider} first"))
}

/// Replaces the operators on integers and decimals. It runs once their operands have been given their types.
#[derive(Debug)]
pub struct CheckOverflow;

impl AnalyzerRule for CheckOverflow {
    fn name(&self) -> &str {
        "check_overflow"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|plan| {
            // An aggregate's name shows its ORDER BY and FILTER in a way that `schema_name` does not reach.
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
            plan.map_expressions(|expr| {
                let name = names.save(&expr);
                Ok(expr.transform_up(|expr| checked(expr, &schema))?.update_data(|expr| name.restore(expr)))
            })
        })
        .data()
    }
}

/// Replaces an operator at the root of an expression with a call that checks its result, if it needs that.
pub fn checked(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    use Operator::{Divide, Minus, Multiply, Plus};
    let is_exact = |operand: &Expr| operand.get_type(schema).is_ok_and(|kind| kind.is_integer() || kind.is_decimal());
    let needs_check = match &expr {
        // The operands' types decide, not the result's, since the difference of two dates is an integer too.
        Expr::BinaryExpr(BinaryExpr { left, op: Plus | Minus | Multiply | Divide, right }) => {
            is_exact(right) && is_exact(left)
        }
        Expr::Negative(operand) => is_exact(operand),
        _ => false,
    };
    if !needs_check {
        return Ok(Transformed::no(expr));
    }
    let result = expr.get_type(schema)?;
    let (operators, operands) = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (mut operators, mut operands) = as_chain(*left);
            operators.push(op);
            operands.push(*right);
            (operators, operands)
        }
        Expr::Negative(operand) => (Vec::new(), vec![*operand]),
        other => return Ok(Transformed::no(other)),
    };
    let signature = Signature::any(operands.len(), Volatility::Immutable);
    Ok(Transformed::yes(ScalarUDF::from(CheckedArithmetic { operators, result, signature }).call(operands)))
}

/// The operators and operands of an expression that is to be continued. `a + b - c` becomes one call, since deeply
/// nested calls take DataFusion very long to plan.
fn as_chain(expr: Expr) -> (Vec<Operator>, Vec<Expr>) {
    let Expr::ScalarFunction(call) = expr else { return (Vec::new(), vec![expr]) };
    match operators_of(&call).map(<[_]>::to_vec).filter(|operators| !operators.is_empty()) {
        Some(operators) => (operators, call.args),
        None => (Vec::new(), vec![Expr::ScalarFunction(call)]),
    }
}

/// The operators between the operands of a call that checks its arithmetic. A negation has none.
pub fn operators_of(call: &ScalarFunction) -> Option<&[Operator]> {
    (&**call.func.inner() as &dyn Any).downcast_ref::<CheckedArithmetic>().map(|chain| &*chain.operators)
}

fn compute(operator: Operator, left: &dyn Datum, right: &dyn Datum) -> Result<ArrayRef, ArrowError> {
    let values = match operator {
        Operator::Plus => numeric::add(left, right),
        Operator::Minus => numeric::sub(left, right),
        Operator::Multiply => numeric::mul(left, right),
        _ => numeric::div(left, right),
    }?;
    let fits = match *values.data_type() {
        DataType::Decimal128(digits, _) => values.as_primitive::<Decimal128Type>().validate_decimal_precision(digits),
        DataType::Decimal256(digits, _) => values.as_primitive::<Decimal256Type>().validate_decimal_precision(digits),
        _ => Ok(()),
    };
    fits.map(|()| values).map_err(|error| ArrowError::ArithmeticOverflow(error.to_string()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CheckedArithmetic {
    /// The operators between the operands, which apply from left to right. Without any, the one operand is negated.
    operators: Vec<Operator>,
    result: DataType,
    signature: Signature,
}

impl CheckedArithmetic {
    fn explained(&self, operator: Operator, error: DataFusionError) -> DataFusionError {
        match &error {
            DataFusionError::ArrowError(cause, _) if matches!(**cause, ArrowError::ArithmeticOverflow(_)) => {
                overflow(&format!("the result of {operator}"), &self.result)
            }
            _ => error,
        }
    }
}

impl ScalarUDFImpl for CheckedArithmetic {
    fn name(&self) -> &str {
        if self.operators.is_empty() { "negate" } else { "arithmetic" }
    }

    /// The name that the replaced expression had, by which the rest of the plan refers to the result.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let first = operands[0].schema_name().to_string();
        if self.operators.is_empty() {
            return Ok(format!("(- {first})"));
        }
        let rest = self.operators.iter().zip(&operands[1..]);
        Ok(rest.fold(first, |name, (operator, operand)| name + &format!(" {operator} {}", operand.schema_name())))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn return_field_from_args(&self, operands: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let is_nullable = operands.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.result.clone(), is_nullable)))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let first = call.args[0].clone();
        if self.operators.is_empty() {
            let negated = apply(&first, &first, |operand, _| numeric::neg(operand.get().0));
            return negated.map_err(|error| self.explained(Operator::Minus, error));
        }
        self.operators.iter().zip(&call.args[1..]).try_fold(first, |left, (operator, right)| {
            let result = apply(&left, right, |left, right| compute(*operator, left, right));
            result.map_err(|error| self.explained(*operator, error))
        })
    }
}
