//! Tells apart expressions to which DataFusion gives the same name. It leaves casts and parentheses out of names, and
//! then refuses `sum(p)` beside `sum(CAST(p AS DOUBLE))` as a duplicate.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::error::Result;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, visit_expressions_mut};

const NAME: &str = "named_in_full";

/// A function that returns its argument, and whose name shows that argument's cast or parentheses.
pub fn function() -> ScalarUDF {
    NamedInFull(Signature::any(1, Volatility::Immutable)).into()
}

/// Wraps [`function`] around each cast, and around each operation in parentheses within another operation.
pub fn name_in_full(statement: &mut Statement) {
    let is_grouped =
        |expr: &ast::Expr| matches!(expr, ast::Expr::Nested(inner) if matches!(**inner, ast::Expr::BinaryOp { .. }));
    let visit = |expr: &mut ast::Expr| {
        match expr {
            ast::Expr::Cast { .. } => wrap(expr),
            ast::Expr::BinaryOp { left, right, .. } => {
                [left, right].into_iter().filter(|operand| is_grouped(operand)).for_each(|operand| wrap(operand))
            }
            ast::Expr::UnaryOp { expr: operand, .. } if is_grouped(operand) => wrap(operand),
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    };
    match statement {
        Statement::Statement(statement) => _ = visit_expressions_mut(&mut **statement, visit),
        Statement::Explain(explain) => name_in_full(&mut explain.statement),
        _ => {}
    }
}

fn wrap(expr: &mut ast::Expr) {
    *expr = call(NAME, vec![std::mem::replace(expr, ast::Expr::value(ast::Value::Null))]);
}

pub fn call(function: &str, arguments: Vec<ast::Expr>) -> ast::Expr {
    ast::Expr::Function(ast::Function {
        name: vec![ast::Ident::new(function)].into(),
        args: ast::FunctionArguments::List(ast::FunctionArgumentList {
            args: arguments.into_iter().map(|it| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(it))).collect(),
            duplicate_treatment: None,
            clauses: Vec::new(),
        }),
        parameters: ast::FunctionArguments::None,
        uses_odbc_syntax: false,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// The argument of `expr`, if that is a call of [`function`].
pub fn unwrapped(expr: &Expr) -> Option<&Expr> {
    let Expr::ScalarFunction(call) = expr else { return None };
    call.args.first().filter(|_| call.name() == NAME)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct NamedInFull(Signature);

impl ScalarUDFImpl for NamedInFull {
    fn name(&self) -> &str {
        NAME
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(match arguments {
            [Expr::Cast(cast)] => format!("CAST({} AS {})", cast.expr.schema_name(), cast.field.data_type()),
            [Expr::TryCast(cast)] => format!("TRY_CAST({} AS {})", cast.expr.schema_name(), cast.field.data_type()),
            _ => arguments.iter().map(|argument| format!("({})", argument.schema_name())).collect(),
        })
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(arguments.arg_fields[0].clone())
    }

    /// Removes the call. The optimizer keeps the name that the call gave to the expression.
    fn simplify(&self, mut arguments: Vec<Expr>, _: &SimplifyContext) -> Result<ExprSimplifyResult> {
        Ok(ExprSimplifyResult::Simplified(arguments.swap_remove(0)))
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.swap_remove(0))
    }
}
