//! Turns DataFusion's expressions into [our stored ones](Expression), and refuses those that a view can't keep.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::expr::{InList, ScalarFunction};
use datafusion::logical_expr::type_coercion::binary::BinaryTypeCoercer;
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, Like, Operator, Volatility};

use super::arrow_rows::{encode_scalar, sql_type_of, to_array};
use super::columns::data_type;
use super::errors::user_error;
use super::restoring::{ARITHMETIC, COMPARISONS, OTHER_OPERATORS, arrow_type, restore};
use super::{arithmetic, naming};
use crate::model::expression::{Comparison, Expression, ExpressionKind};
use crate::model::row::Datum;
use crate::model::sql_type::SqlType;

/// The server walks an expression by recursion, on an ordinary stack.
const DEPTH_MAX: usize = 200;
const PARTS_MAX: usize = 20_000;
const LITERAL_BYTES_MAX: usize = 1 << 20;

/// The stored form of an expression whose types have been coerced. Its columns are indices into `schema`.
pub fn lower(expr: &Expr, schema: &DFSchema) -> Result<Expression> {
    let expression = Lowering { schema, depth: 0, parts: 0, literal_bytes: 0 }.lower(expr)?;
    let sql_type = sql_type_of(&expr.get_type(schema)?)?;
    if depth(&expression) > DEPTH_MAX {
        return Err(too_deep());
    }
    // What the worker could not compute is refused now, and not when the first row comes.
    if !expression.arguments.is_empty() {
        let restored = restore(std::slice::from_ref(&expression))?;
        if sql_type_of(&restored.expressions[0].data_type(&restored.schema)?)? != sql_type {
            return Err(cannot_compute(expr));
        }
    }
    Ok(expression)
}

fn depth(expression: &Expression) -> usize {
    1 + expression.arguments.iter().map(depth).max().unwrap_or(0)
}

fn cannot_compute(expr: &Expr) -> DataFusionError {
    user_error(format!("a materialized view can't compute {:.200}", expr.to_string()))
}

fn too_deep() -> DataFusionError {
    user_error(format!("an expression of a materialized view can be nested at most {DEPTH_MAX} levels deep"))
}

fn typed(kind: ExpressionKind, arguments: Vec<Expression>, arrow_type: &DataType) -> Expression {
    // A type that can't be stored may still occur within an expression, where only the worker meets it.
    let sql_type = sql_type_of(arrow_type).unwrap_or(SqlType::Binary);
    let arrow_type = (*arrow_type != data_type(&sql_type)).then(|| arrow_type.to_string());
    Expression { kind, arguments, sql_type, arrow_type }
}

fn predicate(kind: ExpressionKind, arguments: Vec<Expression>) -> Expression {
    Expression::new(kind, arguments, SqlType::Boolean)
}

fn negated_if(is_negated: bool, expression: Expression) -> Expression {
    if is_negated { predicate(ExpressionKind::Not, vec![expression]) } else { expression }
}

fn operator_kind(operator: Operator) -> Result<ExpressionKind> {
    let comparison = COMPARISONS.iter().find(|it| it.0 == operator).map(|it| ExpressionKind::Compare(it.1));
    let arithmetic = ARITHMETIC.iter().find(|it| it.0 == operator).map(|it| ExpressionKind::Arithmetic(it.1));
    let other = OTHER_OPERATORS.iter().find(|it| it.0 == operator).map(|it| ExpressionKind::Operator(it.1.to_owned()));
    comparison.or(arithmetic).or(other).ok_or_else(|| user_error(format!("the operator {operator} is not supported")))
}

/// A view deletes a row by computing it again, so a function must always give the same result.
fn check_is_immutable(call: &ScalarFunction) -> Result<()> {
    let advice = match call.name() {
        _ if call.func.signature().volatility == Volatility::Immutable => return Ok(()),
        "now" => "it works only in a condition such as WHERE column > now() - INTERVAL '1 hour'",
        "current_date" | "current_time" => "use a condition such as WHERE column > now() - INTERVAL '1 day'",
        _ => "store its value in a column of the input, or call it in the query that reads the view",
    };
    Err(user_error(format!("a materialized view can't use {}() here, since its result changes; {advice}", call.name())))
}

/// A row has only one NaN, whereas DataFusion orders one with a sign below all numbers.
fn is_negative_nan(value: &ScalarValue) -> bool {
    match value {
        ScalarValue::Float32(Some(value)) => value.is_nan() && value.is_sign_negative(),
        ScalarValue::Float64(Some(value)) => value.is_nan() && value.is_sign_negative(),
        _ => false,
    }
}

struct Lowering<'a> {
    schema: &'a DFSchema,
    depth: usize,
    parts: usize,
    literal_bytes: usize,
}

impl Lowering<'_> {
    fn lower(&mut self, expr: &Expr) -> Result<Expression> {
        (self.depth, self.parts) = (self.depth + 1, self.parts + 1);
        if self.depth > DEPTH_MAX {
            return Err(too_deep());
        }
        if self.parts > PARTS_MAX {
            return Err(user_error(format!(
                "an expression of a materialized view can have at most {PARTS_MAX} parts; join a table of the values"
            )));
        }
        let expression = self.lower_part(expr);
        self.depth -= 1;
        expression
    }

    fn lower_all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Expression>> {
        exprs.into_iter().map(|expr| self.lower(expr)).collect()
    }

    /// An expression of the type of `expr`.
    fn node<'e>(
        &mut self,
        expr: &Expr,
        kind: ExpressionKind,
        arguments: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<Expression> {
        Ok(typed(kind, self.lower_all(arguments)?, &expr.get_type(self.schema)?))
    }

    fn lower_part(&mut self, expr: &Expr) -> Result<Expression> {
        use ExpressionKind as Kind;
        match expr {
            Expr::Alias(alias) => self.lower(&alias.expr),
            Expr::Column(column) => self.node(expr, Kind::Column(self.schema.index_of_column(column)?), []),
            Expr::Literal(value, _) => self.literal(value),
            Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => self.chain(expr, Operator::And, Kind::And),
            Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => self.chain(expr, Operator::Or, Kind::Or),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => self.node(expr, operator_kind(*op)?, [&**left, right]),
            Expr::Not(operand) => self.node(expr, Kind::Not, [&**operand]),
            Expr::Negative(operand) => self.node(expr, Kind::Negate, [&**operand]),
            Expr::IsNull(operand) | Expr::IsUnknown(operand) => self.node(expr, Kind::IsNull, [&**operand]),
            Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => {
                Ok(negated_if(true, self.node(expr, Kind::IsNull, [&**operand])?))
            }
            Expr::IsTrue(operand) => self.truth_test(operand, Comparison::NotDistinct, true),
            Expr::IsFalse(operand) => self.truth_test(operand, Comparison::NotDistinct, false),
            Expr::IsNotTrue(operand) => self.truth_test(operand, Comparison::Distinct, true),
            Expr::IsNotFalse(operand) => self.truth_test(operand, Comparison::Distinct, false),
            Expr::Like(like) if like.escape_char.is_none_or(|escape| escape == '\\') => {
                self.pattern_match(like, Kind::Like { ignores_case: like.case_insensitive })
            }
            Expr::SimilarTo(like) if like.escape_char.is_none() => {
                self.pattern_match(like, Kind::SimilarTo { ignores_case: like.case_insensitive })
            }
            Expr::Like(_) | Expr::SimilarTo(_) => Err(user_error("leave ESCAPE out, and escape with a backslash")),
            Expr::Between(between) => self.between(between),
            Expr::InList(InList { expr: operand, list, negated }) => {
                Ok(negated_if(*negated, self.node(expr, Kind::InList, [&**operand].into_iter().chain(list))?))
            }
            Expr::Case(Case { expr: operand, when_then_expr, else_expr }) => {
                let branches = when_then_expr.iter().flat_map(|(when, then)| [when, then]);
                let arguments = operand.iter().chain(branches).chain(else_expr).map(|argument| &**argument);
                self.node(expr, Kind::Case { has_operand: operand.is_some() }, arguments)
            }
            Expr::Cast(cast) => self.node(expr, Kind::Cast, [&*cast.expr]),
            Expr::TryCast(cast) => self.node(expr, Kind::TryCast, [&*cast.expr]),
            Expr::ScalarFunction(call) => self.call(expr, call),
            Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) | Expr::ScalarSubquery(_) => {
                Err(user_error("a materialized view can't keep a subquery in this place; write it as a join"))
            }
            _ => Err(cannot_compute(expr)),
        }
    }

    /// All operands of a chain of `AND` or of `OR`, from left to right.
    fn chain(&mut self, expr: &Expr, operator: Operator, kind: ExpressionKind) -> Result<Expression> {
        let (mut pending, mut operands) = (vec![expr], Vec::new());
        while let Some(next) = pending.pop() {
            match next {
                Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op == operator => pending.extend([&**right, left]),
                operand => operands.push(self.lower(operand)?),
            }
        }
        Ok(predicate(kind, operands))
    }

    fn truth_test(&mut self, operand: &Expr, comparison: Comparison, truth: bool) -> Result<Expression> {
        let truth = Expression::literal(Datum::Bool(truth), SqlType::Boolean);
        Ok(predicate(ExpressionKind::Compare(comparison), vec![self.lower(operand)?, truth]))
    }

    fn pattern_match(&mut self, like: &Like, kind: ExpressionKind) -> Result<Expression> {
        Ok(negated_if(like.negated, predicate(kind, self.lower_all([&*like.expr, &*like.pattern])?)))
    }

    fn between(&mut self, Between { expr, negated, low, high }: &Between) -> Result<Expression> {
        let low = predicate(ExpressionKind::Compare(Comparison::GreaterOrEqual), self.lower_all([&**expr, low])?);
        let high = predicate(ExpressionKind::Compare(Comparison::LessOrEqual), self.lower_all([&**expr, high])?);
        Ok(negated_if(*negated, predicate(ExpressionKind::And, vec![low, high])))
    }

    /// A constant that its canonical form would change, such as a time in nanoseconds, is kept as a cast of its text.
    fn literal(&mut self, value: &ScalarValue) -> Result<Expression> {
        let kind = value.data_type();
        if is_negative_nan(value) {
            return Ok(typed(ExpressionKind::Negate, vec![self.literal(&value.arithmetic_negate()?)?], &kind));
        }
        let is_canonical = sql_type_of(&kind).is_ok_and(|sql_type| data_type(&sql_type) == kind);
        let is_exact = |encoded: &Vec<u8>| {
            let back = to_array(&[Datum::at(encoded, 0)], &kind).and_then(|it| ScalarValue::try_from_array(&it, 0));
            kind.is_floating() || is_canonical || back.is_ok_and(|back| back == *value)
        };
        let Some(encoded) = encode_scalar(value).ok().filter(is_exact) else {
            let text = value
                .cast_to(&DataType::Utf8)
                .ok()
                .filter(|text| kind != DataType::Utf8 && text.cast_to(&kind).is_ok_and(|back| back == *value));
            let refusal = || user_error(format!("a materialized view can't keep this constant of the type {kind}"));
            return Ok(typed(ExpressionKind::Cast, vec![self.literal(&text.ok_or_else(refusal)?)?], &kind));
        };
        self.literal_bytes += encoded.len();
        if self.literal_bytes > LITERAL_BYTES_MAX {
            return Err(user_error(format!(
                "the constants in an expression of a materialized view can have at most {LITERAL_BYTES_MAX} bytes"
            )));
        }
        Ok(typed(ExpressionKind::Literal(encoded), Vec::new(), &kind))
    }

    fn call(&mut self, expr: &Expr, call: &ScalarFunction) -> Result<Expression> {
        check_is_immutable(call)?;
        if let Some(argument) = naming::unwrapped(expr) {
            return self.lower(argument);
        }
        match (arithmetic::operators_of(call), call.name(), &call.args[..]) {
            (Some([]), _, operand) => self.node(expr, ExpressionKind::Negate, operand),
            (Some(operators), _, [first, rest @ ..]) => self.arithmetic(first, operators.iter().zip(rest)),
            // DataFusion can't call these, and has its optimizer replace them.
            (_, "arrow_cast" | "cast_to_type", [value, _]) => self.node(expr, ExpressionKind::Cast, [value]),
            (_, "arrow_try_cast" | "try_cast_to_type", [value, _]) => self.node(expr, ExpressionKind::TryCast, [value]),
            (_, "nvl2", [test, then, otherwise]) => {
                let kind = ExpressionKind::Case { has_operand: false };
                self.node(expr, kind, [&test.clone().is_not_null(), then, otherwise])
            }
            (_, name, arguments) => self.node(expr, ExpressionKind::Function(name.to_owned()), arguments),
        }
    }

    fn arithmetic<'e>(
        &mut self,
        first: &Expr,
        rest: impl ExactSizeIterator<Item = (&'e Operator, &'e Expr)>,
    ) -> Result<Expression> {
        if rest.len() > DEPTH_MAX {
            return Err(too_deep());
        }
        let mut left = self.lower(first)?;
        for (operator, operand) in rest {
            let right = self.lower(operand)?;
            let kind = BinaryTypeCoercer::new(&arrow_type(&left)?, operator, &arrow_type(&right)?).get_result_type()?;
            left = typed(operator_kind(*operator)?, vec![left, right], &kind);
        }
        Ok(left)
    }
}
