//! Turns [stored expressions](Expression) back into DataFusion's, with the functions that a query has.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{DFSchema, ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Case, Expr, Like, Operator, binary_expr, cast, ident, lit, try_cast};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::arithmetic;
use super::arrow_rows::to_array;
use super::columns::data_type;
use super::session::{self, Strategy};
use crate::model::expression::{Arithmetic, Comparison, Expression, ExpressionKind};
use crate::model::row::Datum;
use crate::sql::worker_protocol::QuerySpec;

pub const COMPARISONS: [(Operator, Comparison); 8] = [
    (Operator::Eq, Comparison::Equal),
    (Operator::NotEq, Comparison::NotEqual),
    (Operator::Lt, Comparison::Less),
    (Operator::LtEq, Comparison::LessOrEqual),
    (Operator::Gt, Comparison::Greater),
    (Operator::GtEq, Comparison::GreaterOrEqual),
    (Operator::IsDistinctFrom, Comparison::Distinct),
    (Operator::IsNotDistinctFrom, Comparison::NotDistinct),
];

pub const ARITHMETIC: [(Operator, Arithmetic); 5] = [
    (Operator::Plus, Arithmetic::Add),
    (Operator::Minus, Arithmetic::Subtract),
    (Operator::Multiply, Arithmetic::Multiply),
    (Operator::Divide, Arithmetic::Divide),
    (Operator::Modulo, Arithmetic::Remainder),
];

/// The other operators that DataFusion can compute, with their stored names.
pub const OTHER_OPERATORS: [(Operator, &str); 14] = [
    (Operator::StringConcat, "||"),
    (Operator::RegexMatch, "~"),
    (Operator::RegexIMatch, "~*"),
    (Operator::RegexNotMatch, "!~"),
    (Operator::RegexNotIMatch, "!~*"),
    (Operator::LikeMatch, "~~"),
    (Operator::ILikeMatch, "~~*"),
    (Operator::NotLikeMatch, "!~~"),
    (Operator::NotILikeMatch, "!~~*"),
    (Operator::BitwiseAnd, "&"),
    (Operator::BitwiseOr, "|"),
    (Operator::BitwiseXor, "#"),
    (Operator::BitwiseShiftLeft, "<<"),
    (Operator::BitwiseShiftRight, ">>"),
];

/// The type that DataFusion gives an expression.
pub fn arrow_type(expression: &Expression) -> Result<DataType> {
    Ok(match &expression.arrow_type {
        Some(name) => name.parse()?,
        None => data_type(&expression.sql_type),
    })
}

/// A session that runs no query, and only lends its functions and its settings.
pub fn shared_session() -> Result<&'static SessionState> {
    static SESSION: OnceLock<SessionState> = OnceLock::new();
    if let Some(session) = SESSION.get() {
        return Ok(session);
    }
    let session = session::new(&QuerySpec::default(), 1, None, Strategy::Fast)?;
    Ok(SESSION.get_or_init(|| session))
}

/// Expressions that are ready to be evaluated over a batch.
pub struct Restored {
    pub expressions: Vec<Arc<dyn PhysicalExpr>>,
    pub schema: SchemaRef,
    /// The column of the rows that each field of the schema holds. One column may be read as several types.
    pub columns: Vec<usize>,
}

pub fn restore(expressions: &[Expression]) -> Result<Restored> {
    let (mut parts, mut inputs) = (Vec::new(), Vec::new());
    expressions.iter().for_each(|expression| expression.visit(&mut |part| parts.push(part)));
    for (index, part) in parts.into_iter().filter_map(|part| Some((part.as_column()?, part))) {
        let input = (index, arrow_type(part)?);
        if !inputs.contains(&input) {
            // This fails for a type that values can't be converted back to.
            to_array(&[], &input.1)?;
            inputs.push(input);
        }
    }
    let fields = inputs.iter().enumerate().map(|(position, (_, kind))| Field::new(name(position), kind.clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let restoring = Restoring { session: shared_session()?, schema: schema.clone().try_into()?, inputs };
    let physical = |expression| {
        let properties = restoring.session.execution_props();
        create_physical_expr(&restoring.expr(expression)?, &restoring.schema, properties, &Default::default())
    };
    let expressions = expressions.iter().map(physical).collect::<Result<_>>()?;
    Ok(Restored { expressions, schema, columns: restoring.inputs.iter().map(|(index, _)| *index).collect() })
}

fn name(position: usize) -> String {
    format!("column{position}")
}

struct Restoring {
    session: &'static SessionState,
    schema: DFSchema,
    inputs: Vec<(usize, DataType)>,
}

impl Restoring {
    fn expr(&self, expression: &Expression) -> Result<Expr> {
        let arguments = expression.arguments.iter().map(|argument| self.expr(argument)).collect::<Result<Vec<_>>>()?;
        let expr = match &expression.kind {
            ExpressionKind::Function(name) => self.session.udf(name)?.call(arguments),
            ExpressionKind::Literal(encoded) => {
                lit(ScalarValue::try_from_array(&to_array(&[Datum::at(encoded, 0)], &arrow_type(expression)?)?, 0)?)
            }
            kind => self
                .operation(kind, arguments, arrow_type(expression).ok())
                .ok_or_else(|| internal_datafusion_err!("a stored expression has a malformed {kind:?}"))?,
        };
        Ok(arithmetic::checked(expr, &self.schema)?.data)
    }

    fn operation(&self, kind: &ExpressionKind, arguments: Vec<Expr>, result: Option<DataType>) -> Option<Expr> {
        use ExpressionKind as Kind;
        let (count, mut arguments) = (arguments.len(), arguments.into_iter());
        let mut next = || arguments.next();
        let like =
            |text: Expr, pattern: Expr, ignores_case| Like::new(false, text.into(), pattern.into(), None, ignores_case);
        Some(match kind {
            Kind::Column(index) => {
                let input = (*index, result?);
                ident(name(self.inputs.iter().position(|it| *it == input)?))
            }
            Kind::And => balanced(Operator::And, count, &mut arguments)?,
            Kind::Or => balanced(Operator::Or, count, &mut arguments)?,
            Kind::Not => Expr::Not(next()?.into()),
            Kind::IsNull => next()?.is_null(),
            Kind::Negate => Expr::Negative(next()?.into()),
            Kind::Compare(it) => binary_expr(next()?, COMPARISONS.iter().find(|pair| pair.1 == *it)?.0, next()?),
            Kind::Arithmetic(it) => binary_expr(next()?, ARITHMETIC.iter().find(|pair| pair.1 == *it)?.0, next()?),
            Kind::Operator(it) => binary_expr(next()?, OTHER_OPERATORS.iter().find(|pair| pair.1 == it)?.0, next()?),
            Kind::Like { ignores_case } => Expr::Like(like(next()?, next()?, *ignores_case)),
            Kind::SimilarTo { ignores_case } => Expr::SimilarTo(like(next()?, next()?, *ignores_case)),
            Kind::InList => next()?.in_list(arguments.collect(), false),
            Kind::Case { has_operand } => {
                let operand = if *has_operand { Some(next()?.into()) } else { None };
                let branches =
                    (0..(count - usize::from(*has_operand)) / 2).map(|_| Some((next()?.into(), next()?.into())));
                Expr::Case(Case::new(operand, branches.collect::<Option<_>>()?, next().map(Box::new)))
            }
            Kind::Cast => cast(next()?, result?),
            Kind::TryCast => try_cast(next()?, result?),
            Kind::Function(_) | Kind::Literal(_) => return None,
        })
    }
}

/// Joins the next operands in a shallow tree, which is still evaluated from left to right.
fn balanced(operator: Operator, count: usize, operands: &mut impl Iterator<Item = Expr>) -> Option<Expr> {
    if count <= 1 {
        return operands.next();
    }
    let left = balanced(operator, count - count / 2, operands)?;
    Some(binary_expr(left, operator, balanced(operator, count / 2, operands)?))
}
