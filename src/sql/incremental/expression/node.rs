//! A compiled expression, and its evaluation for one row.

use std::cmp::Ordering;
use std::io::Write;

use foldhash::HashSet;

use super::numbers::{NumberCast, Operation};
use super::scratch::{Fault, Scratch};
use super::text::TextFunction;
use super::times::TimeFunction;
use super::types::Number;
use crate::model::expression::Comparison;
use crate::model::row::{Datum, datums};

/// A row, and where each of its columns begins.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub bytes: &'a [u8],
    pub offsets: &'a [usize],
}

#[derive(Debug)]
pub enum Node {
    Column(usize),
    /// One encoded value.
    Constant(Vec<u8>),
    /// `OR` if the deciding value is true, and `AND` if it is false.
    Connective {
        deciding: bool,
        operands: Vec<Node>,
    },
    IsNull(Box<Node>),
    Compare(Comparison, Box<[Node; 2]>),
    Arithmetic(Operation, Box<[Node; 2]>),
    Unary(Unary, Box<Node>),
    /// Without an operand, each condition is compared with true.
    Case {
        operand: Option<Box<Node>>,
        branches: Vec<[Node; 2]>,
        otherwise: Box<Node>,
    },
    Coalesce(Vec<Node>),
    NullIf(Box<[Node; 2]>),
    Concatenate {
        skips_nulls: bool,
        parts: Vec<Node>,
    },
}

/// A function of one value, which gives NULL for NULL.
#[derive(Debug)]
pub enum Unary {
    Not,
    Negate(Number),
    Absolute(Number),
    Cast(NumberCast),
    IntegerToText,
    Time(TimeFunction),
    Text(TextFunction),
    Among(Box<Constants>),
    /// The field of a struct with this index.
    Field(usize),
    /// The value that a map has for this key.
    Member(Vec<u8>),
}

/// The list of an `IN`.
#[derive(Debug, Default)]
pub struct Constants {
    pub numbers: HashSet<i128>,
    pub texts: HashSet<Vec<u8>>,
    pub has_null: bool,
}

impl Node {
    /// Columns and constants are most of all nodes, so they cost no call.
    #[inline(always)]
    pub fn evaluate<'a>(&'a self, row: &Row<'a>, scratch: &mut Scratch<'a>) -> Result<Datum<'a>, Fault> {
        let encoded = match self {
            Self::Column(index) => &row.bytes[row.offsets[*index]..],
            Self::Constant(encoded) => encoded,
            _ => return self.compute(row, scratch),
        };
        Ok(Datum::split(encoded).map_or(Datum::Null, |(datum, _)| datum))
    }

    fn compute<'a>(&'a self, row: &Row<'a>, scratch: &mut Scratch<'a>) -> Result<Datum<'a>, Fault> {
        match self {
            Self::Compare(comparison, operands) => {
                both(operands, row, scratch).map(|(left, right)| compare(*comparison, left, right))
            }
            Self::Arithmetic(operation, operands) => {
                both(operands, row, scratch).and_then(|(left, right)| operation.apply(left, right))
            }
            Self::NullIf(operands) => {
                both(operands, row, scratch).map(|(left, right)| if left == right { Datum::Null } else { left })
            }
            Self::Unary(function, operand) => function.apply(value(operand, row, scratch)?, scratch),
            Self::IsNull(operand) => value(operand, row, scratch).map(|value| Datum::Bool(value.is_null())),
            Self::Connective { deciding, operands } => connect(*deciding, operands, row, scratch),
            Self::Case { operand, branches, otherwise } => {
                value(choose(operand.as_deref(), branches, row, scratch)?.unwrap_or(otherwise), row, scratch)
            }
            Self::Coalesce(operands) => {
                let mut values = operands.iter().map(|operand| value(operand, row, scratch));
                values.find(|value| !matches!(value, Ok(Datum::Null))).unwrap_or(Ok(Datum::Null))
            }
            Self::Concatenate { skips_nulls, parts } => concatenate(*skips_nulls, parts, row, scratch),
            Self::Column(_) | Self::Constant(_) => value(self, row, scratch),
        }
    }
}

/// [`Node::evaluate`] in a frame of its own, which keeps the frames of the recursion small in a build that is not
/// optimized.
#[inline]
fn value<'a>(node: &'a Node, row: &Row<'a>, scratch: &mut Scratch<'a>) -> Result<Datum<'a>, Fault> {
    node.evaluate(row, scratch)
}

#[inline]
fn both<'a>(nodes: &'a [Node; 2], row: &Row<'a>, scratch: &mut Scratch<'a>) -> Result<(Datum<'a>, Datum<'a>), Fault> {
    Ok((value(&nodes[0], row, scratch)?, value(&nodes[1], row, scratch)?))
}

#[inline]
fn compare(comparison: Comparison, left: Datum<'_>, right: Datum<'_>) -> Datum<'static> {
    let one_zero = |value: f64| if value == 0.0 { 0.0 } else { value };
    let order = match (left, right) {
        (Datum::Int(left), Datum::Int(right)) => left.cmp(&right),
        (Datum::Bytes(left), Datum::Bytes(right)) => left.cmp(right),
        (Datum::Decimal(left), Datum::Decimal(right)) => left.cmp(&right),
        (Datum::Float(left), Datum::Float(right)) => one_zero(left).total_cmp(&one_zero(right)),
        (Datum::Bool(left), Datum::Bool(right)) => left.cmp(&right),
        (Datum::Interval(left), Datum::Interval(right)) => left.cmp(&right),
        _ if !matches!(comparison, Comparison::Distinct | Comparison::NotDistinct) => return Datum::Null,
        (Datum::Null, Datum::Null) => Ordering::Equal,
        _ => Ordering::Less,
    };
    Datum::Bool(match comparison {
        Comparison::Equal | Comparison::NotDistinct => order.is_eq(),
        Comparison::NotEqual | Comparison::Distinct => order.is_ne(),
        Comparison::Less => order.is_lt(),
        Comparison::LessOrEqual => order.is_le(),
        Comparison::Greater => order.is_gt(),
        Comparison::GreaterOrEqual => order.is_ge(),
    })
}

#[inline]
fn connect<'a>(
    deciding: bool,
    operands: &'a [Node],
    row: &Row<'a>,
    scratch: &mut Scratch<'a>,
) -> Result<Datum<'a>, Fault> {
    let mut result = Datum::Bool(!deciding);
    for operand in operands {
        match value(operand, row, scratch)? {
            Datum::Bool(truth) if truth == deciding => return Ok(Datum::Bool(deciding)),
            Datum::Bool(_) => {}
            _ => result = Datum::Null,
        }
    }
    Ok(result)
}

/// The result of the first branch that applies.
#[inline]
fn choose<'a>(
    operand: Option<&'a Node>,
    branches: &'a [[Node; 2]],
    row: &Row<'a>,
    scratch: &mut Scratch<'a>,
) -> Result<Option<&'a Node>, Fault> {
    let wanted = operand.map_or(Ok(Datum::Bool(true)), |operand| value(operand, row, scratch))?;
    for [condition, result] in branches.iter().take_while(|_| !wanted.is_null()) {
        if value(condition, row, scratch)? == wanted {
            return Ok(Some(result));
        }
    }
    Ok(None)
}

fn concatenate<'a>(
    skips_nulls: bool,
    parts: &'a [Node],
    row: &Row<'a>,
    scratch: &mut Scratch<'a>,
) -> Result<Datum<'a>, Fault> {
    let (mut text, mut is_null): (&[u8], _) = (&[], false);
    for part in parts {
        match value(part, row, scratch)? {
            Datum::Bytes(more) if text.is_empty() => text = more,
            Datum::Bytes(more) => text = scratch.joined(text, more)?,
            _ => is_null = !skips_nulls,
        }
    }
    Ok(if is_null { Datum::Null } else { Datum::Bytes(text) })
}

impl Unary {
    #[inline]
    fn apply<'a>(&self, value: Datum<'a>, scratch: &mut Scratch<'a>) -> Result<Datum<'a>, Fault> {
        match (self, value) {
            (_, Datum::Null) => Ok(Datum::Null),
            (Self::Not, _) => Ok(Datum::Bool(matches!(value, Datum::Bool(false)))),
            (Self::Negate(number), _) => number.negate(value),
            (Self::Absolute(number), _) => number.absolute(value),
            (Self::Cast(cast), _) => cast.apply(value),
            (Self::IntegerToText, Datum::Int(value)) => scratch.written(|out| write!(out, "{value}")).map(Datum::Bytes),
            (Self::Time(function), Datum::Int(value)) => function.apply(value, scratch),
            (Self::Text(function), Datum::Bytes(text)) => function.apply(text, scratch),
            (Self::Among(constants), _) => Ok(constants.contain(value)),
            (Self::Field(index), Datum::List(fields)) => Ok(Datum::at(fields, *index)),
            (Self::Member(key), Datum::List(entries)) => {
                let mut items = datums(entries);
                let mut entries = std::iter::from_fn(|| items.next().zip(items.next()));
                Ok(entries.find(|entry| entry.0 == Datum::Bytes(key)).map_or(Datum::Null, |entry| entry.1))
            }
            _ => Err(Fault::Row("a stored value does not have the type of its column".to_owned())),
        }
    }
}

impl Constants {
    #[inline]
    fn contain(&self, value: Datum<'_>) -> Datum<'static> {
        let is_found = match value {
            Datum::Int(number) => self.numbers.contains(&number.into()),
            Datum::Decimal(digits) => self.numbers.contains(&digits),
            Datum::Bytes(text) => self.texts.contains(text),
            _ => false,
        };
        if !is_found && self.has_null { Datum::Null } else { Datum::Bool(is_found) }
    }
}
