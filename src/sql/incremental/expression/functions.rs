//! Chooses the server's own code for a cast or for a call of a named function, if it has any.

use super::node::{Node, Unary};
use super::numbers::NumberCast;
use super::text::{TextFunction, finder};
use super::times::{Part, TimeFunction};
use super::types::{MICROSECONDS, Number, Timestamp, Type};
use crate::model::expression::Expression;
use crate::model::row::Datum;
use crate::model::sql_type::SqlType;

/// Each further argument of `concat` copies the text so far.
const CONCATENATED_MAX: usize = 16;
pub const BIGINT: Number = Number::Integer { bits: 64 };
const INT: Type = Type::Number(Number::Integer { bits: 32 });

pub fn unary(function: Unary, operand: Node) -> Node {
    Node::Unary(function, operand.into())
}

pub fn time(function: TimeFunction, operand: Node) -> Node {
    unary(Unary::Time(function), operand)
}

pub fn constant_text(expression: &Expression) -> Option<&[u8]> {
    match expression.as_literal()? {
        Datum::Bytes(text) if Type::of(expression)? == Type::Text => Some(text),
        _ => None,
    }
}

/// Changes the unit of a timestamp.
pub fn rescaled(operand: Node, from_per_second: i64, to_per_second: i64) -> Node {
    match from_per_second.cmp(&to_per_second) {
        std::cmp::Ordering::Less => time(TimeFunction::Multiply(to_per_second / from_per_second), operand),
        std::cmp::Ordering::Equal => operand,
        std::cmp::Ordering::Greater => time(TimeFunction::Divide(from_per_second / to_per_second), operand),
    }
}

pub fn cast(operand: Node, from: Type, to: Type, is_lenient: bool) -> Option<Node> {
    let zoned =
        |operand, to: Timestamp| if to.has_zone { time(TimeFunction::CheckRange(to), operand) } else { operand };
    Some(match (from, to) {
        (Type::Number(from), Type::Number(to)) => unary(Unary::Cast(NumberCast::new(from, to, is_lenient)?), operand),
        (Type::OtherInteger, _) => return cast(operand, Type::Number(BIGINT), to, is_lenient),
        (Type::Number(Number::Integer { .. }), Type::Text) => unary(Unary::IntegerToText, operand),
        (Type::Text, Type::Text) | (Type::Date, Type::Date) => operand,
        // Which timestamps become NULL depends on the range of nanoseconds.
        _ if is_lenient => return None,
        (Type::Timestamp(from), Type::Timestamp(to)) => {
            let operand = rescaled(operand, from.ticks_per_second, to.ticks_per_second);
            if from.has_zone { operand } else { zoned(operand, to) }
        }
        (Type::Timestamp(from), Type::Date) => time(TimeFunction::ToDate(from), operand),
        (Type::Date, Type::Timestamp(to)) => zoned(time(TimeFunction::Multiply(to.ticks_per_day()), operand), to),
        _ => return None,
    })
}

/// `nodes` and `types` are those of the call's arguments.
pub fn call(name: &str, call: &Expression, mut nodes: Vec<Node>, types: &[Type]) -> Option<Node> {
    let (result, constant) = (Type::of(call)?, |index: usize| constant_text(&call.arguments[index]));
    let are_of_result = types.iter().all(|it| *it == result);
    let (function, operand) = match (name, types) {
        ("coalesce" | "nvl", _) if are_of_result => return Some(Node::Coalesce(nodes)),
        ("nullif", _) if are_of_result && result.has_plain_equality() => {
            return Some(Node::NullIf(nodes.try_into().ok()?));
        }
        ("concat", _) if are_of_result && result == Type::Text && nodes.len() <= CONCATENATED_MAX => {
            return Some(Node::Concatenate { skips_nulls: true, parts: nodes });
        }
        ("to_timestamp_seconds", [Type::Number(BIGINT)]) => return as_ticks(nodes, result, 1),
        ("to_timestamp_millis", [Type::Number(BIGINT)]) => return as_ticks(nodes, result, 1000),
        ("to_timestamp_micros", [Type::Number(BIGINT)]) => return as_ticks(nodes, result, MICROSECONDS),
        ("get_field", [Type::Nested, ..]) => return field(call, nodes.swap_remove(0)),
        ("abs", [Type::Number(number)]) if are_of_result => (Unary::Absolute(*number), 0),
        ("character_length", [Type::Text]) if result == INT => (Unary::Text(TextFunction::Length), 0),
        ("lower", [Type::Text]) => (Unary::Text(TextFunction::Lower), 0),
        ("upper", [Type::Text]) => (Unary::Text(TextFunction::Upper), 0),
        ("starts_with", [Type::Text, _]) => (Unary::Text(TextFunction::StartsWith(constant(1)?.to_vec())), 0),
        ("ends_with", [Type::Text, _]) => (Unary::Text(TextFunction::EndsWith(constant(1)?.to_vec())), 0),
        ("split_part", [Type::Text, _, Type::Number(BIGINT)]) => {
            let delimiter = constant(1).filter(|delimiter| !delimiter.is_empty())?;
            let index = usize::try_from(call.arguments[2].as_literal()?.as_int()?).ok()?.checked_sub(1)?;
            (Unary::Text(TextFunction::SplitPart(finder(delimiter), index)), 0)
        }
        ("date_trunc", [_, Type::Timestamp(timestamp)]) if result == types[1] => {
            (Unary::Time(TimeFunction::truncate(*timestamp, constant(0)?)?), 1)
        }
        ("date_part", [_, Type::Timestamp(timestamp)]) if result == INT => {
            (Unary::Time(TimeFunction::Part(*timestamp, Part::named(constant(0)?)?)), 1)
        }
        ("to_char", [Type::Timestamp(timestamp), _]) => {
            (Unary::Time(TimeFunction::format(*timestamp, constant(1)?)?), 0)
        }
        _ => return None,
    };
    Some(unary(function, nodes.swap_remove(operand)))
}

fn as_ticks(mut nodes: Vec<Node>, result: Type, ticks_per_second: i64) -> Option<Node> {
    nodes.pop().filter(|_| result == Type::Timestamp(Timestamp { ticks_per_second, has_zone: false }))
}

/// Follows a path of names through structs and maps.
fn field(call: &Expression, mut node: Node) -> Option<Node> {
    let mut sql_type = &call.arguments[0].sql_type;
    for name in &call.arguments[1..] {
        let name = constant_text(name)?;
        (node, sql_type) = match sql_type {
            SqlType::Struct(fields) => {
                let index = fields.iter().position(|field| field.name.as_bytes() == name)?;
                (unary(Unary::Field(index), node), &fields[index].sql_type)
            }
            SqlType::Map(value) => (unary(Unary::Member(name.to_vec()), node), &**value),
            _ => return None,
        };
    }
    Some(node)
}
