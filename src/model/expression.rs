//! A scalar expression in the stored plan of a view. It is a tree of our own, since DataFusion's changes between its
//! releases. It is stored as a list of its parts, each after its arguments, since JSON is read only to a certain depth.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::row::Datum;
use super::sql_type::SqlType;

#[derive(Debug, Clone, PartialEq)]
pub struct Expression {
    pub kind: ExpressionKind,
    pub arguments: Vec<Expression>,
    pub sql_type: SqlType,
    /// The type that DataFusion gives the expression, as `arrow_cast` names it, unless it is that of `sql_type`.
    pub arrow_type: Option<String>,
}

/// The arguments already have the types that their operation needs. `IS NOT NULL`, `NOT LIKE` and `NOT IN` are written
/// with `Not`, and `BETWEEN` and `IS TRUE` with `Compare`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ExpressionKind {
    Column(usize),
    /// One encoded value.
    Literal(#[serde(serialize_with = "to_base64", deserialize_with = "from_base64")] Vec<u8>),
    /// It has any number of arguments, as `Or` has.
    And,
    Or,
    Not,
    IsNull,
    Compare(Comparison),
    /// It fails if an integer or a decimal does not fit its type, as `Negate` does.
    Arithmetic(Arithmetic),
    Negate,
    /// Any other operator between two arguments, as SQL writes it: `||`, for example.
    Operator(String),
    /// The arguments are a text and a pattern, in which a backslash escapes.
    Like {
        ignores_case: bool,
    },
    SimilarTo {
        ignores_case: bool,
    },
    /// Whether the first argument is among the others.
    InList,
    /// The arguments are the operand if there is one, each `WHEN` with its `THEN`, and the `ELSE` if there is one.
    Case {
        has_operand: bool,
    },
    /// A cast to the expression's own type.
    Cast,
    TryCast,
    Function(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Distinct,
    NotDistinct,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Expression {
    pub fn new(kind: ExpressionKind, arguments: Vec<Self>, sql_type: SqlType) -> Self {
        Self { kind, arguments, sql_type, arrow_type: None }
    }

    pub fn column(index: usize, sql_type: SqlType) -> Self {
        Self::new(ExpressionKind::Column(index), Vec::new(), sql_type)
    }

    pub fn literal(value: Datum<'_>, sql_type: SqlType) -> Self {
        let mut encoded = Vec::new();
        value.push(&mut encoded);
        Self::new(ExpressionKind::Literal(encoded), Vec::new(), sql_type)
    }

    pub fn as_column(&self) -> Option<usize> {
        if let ExpressionKind::Column(index) = self.kind { Some(index) } else { None }
    }

    pub fn as_literal(&self) -> Option<Datum<'_>> {
        if let ExpressionKind::Literal(encoded) = &self.kind { Some(Datum::at(encoded, 0)) } else { None }
    }

    /// Calls `visit` with the index of each column that the expression reads, which it may change.
    pub fn visit_columns(&mut self, visit: &mut impl FnMut(&mut usize)) {
        if let ExpressionKind::Column(index) = &mut self.kind {
            visit(index);
        }
        self.arguments.iter_mut().for_each(|argument| argument.visit_columns(visit));
    }

    /// Calls `visit` with each part of the expression, after its arguments.
    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        self.arguments.iter().for_each(|argument| argument.visit(visit));
        visit(self);
    }
}

#[derive(Serialize, Deserialize)]
struct StoredPart<'a> {
    kind: Cow<'a, ExpressionKind>,
    /// How many of the expressions before this part are its arguments.
    arguments: usize,
    sql_type: Cow<'a, SqlType>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    arrow_type: Option<Cow<'a, str>>,
}

impl Serialize for Expression {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut parts = Vec::new();
        self.visit(&mut |part| {
            parts.push(StoredPart {
                kind: Cow::Borrowed(&part.kind),
                arguments: part.arguments.len(),
                sql_type: Cow::Borrowed(&part.sql_type),
                arrow_type: part.arrow_type.as_deref().map(Cow::Borrowed),
            })
        });
        parts.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Expression {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (mut stack, damaged) = (Vec::new(), || D::Error::custom("the parts of an expression do not form a tree"));
        for part in Vec::<StoredPart<'_>>::deserialize(deserializer)? {
            let arguments = stack.split_off(stack.len().checked_sub(part.arguments).ok_or_else(damaged)?);
            let (kind, sql_type) = (part.kind.into_owned(), part.sql_type.into_owned());
            stack.push(Self { kind, arguments, sql_type, arrow_type: part.arrow_type.map(Cow::into_owned) });
        }
        stack.pop().filter(|_| stack.is_empty()).ok_or_else(damaged)
    }
}

fn to_base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plus_one(left: Expression) -> Expression {
        let one = Expression::literal(Datum::Int(1), SqlType::Long);
        Expression::new(ExpressionKind::Arithmetic(Arithmetic::Add), vec![left, one], SqlType::Long)
    }

    #[test]
    fn an_expression_that_is_deeper_than_json_may_be_is_read_back() {
        let deep = (0..200).fold(Expression::column(0, SqlType::Long), |left, _| plus_one(left));
        assert_eq!(serde_json::from_str::<Expression>(&serde_json::to_string(&deep).unwrap()).unwrap(), deep);
    }

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let parts = [
            r#"{"kind":{"Column":2},"arguments":0,"sql_type":"Long"}"#,
            r#"{"kind":{"Literal":"EQE="},"arguments":0,"sql_type":"Long"}"#,
            r#"{"kind":{"Arithmetic":"Add"},"arguments":2,"sql_type":"Long"}"#,
        ];
        let read = |parts: &[&str]| serde_json::from_str::<Expression>(&format!("[{}]", parts.join(","))).ok();
        assert_eq!(read(&parts), Some(plus_one(Expression::column(2, SqlType::Long))));
        assert_eq!([read(&parts[..2]), read(&parts[1..]), read(&[])], [None, None, None]);
    }
}
