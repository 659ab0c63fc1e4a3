//! Compiles a stored expression for the server's own evaluator.

use super::functions::{self, BIGINT, constant_text, rescaled, time, unary};
use super::node::{Constants, Node, Unary};
use super::numbers::Operation;
use super::text::TextFunction;
use super::times::TimeFunction;
use super::types::{MICROSECONDS, Type};
use crate::model::expression::{Arithmetic, Expression, ExpressionKind};
use crate::model::row::Datum;

/// A node that gives the expression's value in its canonical form, or `None` if any part of it needs the worker.
pub fn compile(expression: &Expression) -> Option<Node> {
    match &expression.kind {
        ExpressionKind::Column(index) => Some(Node::Column(*index)),
        ExpressionKind::Literal(encoded) => Some(Node::Constant(encoded.clone())),
        _ => Some(rescaled(node(expression)?, ticks_per_second(Type::of(expression)?), MICROSECONDS)),
    }
}

/// The unit of a timestamp. Any other type needs no rescaling, as a timestamp in microseconds does.
fn ticks_per_second(of: Type) -> i64 {
    if let Type::Timestamp(timestamp) = of { timestamp.ticks_per_second } else { MICROSECONDS }
}

fn node(expression: &Expression) -> Option<Node> {
    let (mut nodes, mut types) = (Vec::new(), Vec::new());
    for argument in &expression.arguments {
        nodes.push(node(argument)?);
        types.push(Type::of(argument)?);
    }
    combined(expression, nodes, &types)
}

/// `nodes` and `types` are those of the expression's arguments.
fn combined(expression: &Expression, mut nodes: Vec<Node>, types: &[Type]) -> Option<Node> {
    use ExpressionKind as Kind;
    let (result, arguments) = (Type::of(expression)?, &expression.arguments);
    Some(match (&expression.kind, types) {
        (Kind::Column(index), _) => rescaled(Node::Column(*index), MICROSECONDS, ticks_per_second(result)),
        (Kind::Literal(encoded), _) => {
            rescaled(Node::Constant(encoded.clone()), MICROSECONDS, ticks_per_second(result))
        }
        (Kind::And | Kind::Or, _) => Node::Connective { deciding: expression.kind == Kind::Or, operands: nodes },
        (Kind::Not, [_]) => unary(Unary::Not, nodes.pop()?),
        (Kind::IsNull, [_]) => Node::IsNull(nodes.pop()?.into()),
        (Kind::Compare(comparison), [left, right]) if left == right && *left != Type::Nested => {
            Node::Compare(*comparison, nodes.try_into().ok()?)
        }
        (Kind::Arithmetic(operator), _) => arithmetic(*operator, expression, nodes, types)?,
        (Kind::Negate, [Type::Number(number)]) => unary(Unary::Negate(*number), nodes.pop()?),
        (Kind::Operator(symbol), [Type::Text, Type::Text]) if symbol == "||" => {
            Node::Concatenate { skips_nulls: false, parts: nodes }
        }
        (Kind::Like { ignores_case: false }, [Type::Text, _]) => {
            unary(Unary::Text(TextFunction::like(constant_text(&arguments[1])?)?), nodes.swap_remove(0))
        }
        (Kind::InList, [operand, items @ ..])
            if operand.has_plain_equality() && items.iter().all(|it| it == operand) =>
        {
            // The constants are in microseconds.
            let constants = constants(&arguments[1..]).filter(|_| ticks_per_second(*operand) == MICROSECONDS)?;
            unary(Unary::Among(constants.into()), nodes.swap_remove(0))
        }
        (Kind::Case { has_operand }, _) => case(*has_operand, nodes, types, result)?,
        (Kind::Cast, [from]) => functions::cast(nodes.pop()?, *from, result, false)?,
        (Kind::TryCast, [from]) => functions::cast(nodes.pop()?, *from, result, true)?,
        (Kind::Function(name), _) => functions::call(name, expression, nodes, types)?,
        _ => return None,
    })
}

fn arithmetic(operator: Arithmetic, expression: &Expression, mut nodes: Vec<Node>, types: &[Type]) -> Option<Node> {
    let operation = match (operator, types, Type::of(expression)?) {
        (_, [Type::Number(left), Type::Number(right)], Type::Number(result)) => {
            Operation::new(operator, [*left, *right], result)
        }
        (Arithmetic::Subtract, [Type::Date, Type::Date], Type::Number(BIGINT)) => {
            Operation::new(operator, [BIGINT; 2], BIGINT)
        }
        (Arithmetic::Add | Arithmetic::Subtract, [left, _], result @ Type::Timestamp(timestamp)) if *left == result => {
            let interval = &expression.arguments[1];
            let (Datum::Interval(interval), None) = (interval.as_literal()?, &interval.arrow_type) else { return None };
            let shift = TimeFunction::shift(timestamp, interval, if operator == Arithmetic::Add { 1 } else { -1 })?;
            return Some(time(shift, nodes.swap_remove(0)));
        }
        _ => None,
    };
    Some(Node::Arithmetic(operation?, nodes.try_into().ok()?))
}

fn constants(items: &[Expression]) -> Option<Constants> {
    let mut constants = Constants::default();
    for item in items {
        match item.as_literal()? {
            Datum::Null => constants.has_null = true,
            Datum::Int(number) => _ = constants.numbers.insert(number.into()),
            Datum::Decimal(digits) => _ = constants.numbers.insert(digits),
            Datum::Bytes(text) => _ = constants.texts.insert(text.to_vec()),
            _ => return None,
        }
    }
    Some(constants).filter(|_| !items.is_empty())
}

fn case(has_operand: bool, nodes: Vec<Node>, types: &[Type], result: Type) -> Option<Node> {
    let (compared, rest) = if has_operand { types.split_first()? } else { (&Type::Ordered, types) };
    let (pairs, last) = rest.as_chunks();
    if !compared.has_plain_equality()
        || pairs.iter().any(|pair| *pair != [*compared, result])
        || last.iter().any(|otherwise| *otherwise != result)
    {
        return None;
    }
    let mut nodes = nodes.into_iter();
    let operand = if has_operand { nodes.next().map(Box::new) } else { None };
    let branches = pairs.iter().map(|_| Some([nodes.next()?, nodes.next()?])).collect::<Option<_>>()?;
    // No bytes are read as NULL.
    Some(Node::Case { operand, branches, otherwise: nodes.next().unwrap_or(Node::Constant(Vec::new())).into() })
}
