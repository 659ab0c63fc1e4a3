//! The shape of a schema's values as SQL sees them. Whatever SQL has no type for is JSON text.

use std::collections::HashSet;

use apache_avro::Schema as AvroSchema;
use serde::{Deserialize, Serialize};

use super::kiji::avro::{Avro, sole_branch};

/// Named types can multiply, so past this many parts the rest of a schema is JSON text.
const PARTS_MAX: usize = 5000;
const DEPTH_MAX: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Shape {
    Boolean,
    Int,
    Long,
    Double,
    String,
    Binary,
    Json,
    Array(Box<Shape>),
    Map(Box<Shape>),
    Struct(Vec<Member>),
}

/// A column, or a field of a struct.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// In SQL.
    pub name: String,
    /// In the stored data.
    pub stored: String,
    pub shape: Shape,
}

/// Names members in lower case, as SQL reads a name without quotes. One whose name is taken gets `_` before it;
/// the first `added` members are not the user's own, and give way.
pub fn members<N: Into<String>>(members: impl IntoIterator<Item = (N, Shape)>, added: usize) -> Vec<Member> {
    let mut members: Vec<_> = members
        .into_iter()
        .map(|(stored, shape)| Member { name: String::new(), stored: stored.into(), shape })
        .collect();
    let ((added, own), mut taken) = (members.split_at_mut(added), HashSet::new());
    for member in own.iter_mut().chain(added) {
        member.name = member.stored.to_lowercase();
        while member.name.is_empty() || !taken.insert(member.name.clone()) {
            member.name.insert(0, '_');
        }
    }
    members
}

/// Keeps a walk over a schema finite. `R` tells one record from another.
pub struct Walk<R> {
    parts: usize,
    depth: usize,
    open: Vec<R>,
}

impl<R: PartialEq> Walk<R> {
    pub fn new() -> Self {
        Self { parts: 0, depth: 0, open: Vec::new() }
    }

    /// The shape that `build` gives, unless the walk has gone too far, or `record` contains itself.
    pub fn enter(&mut self, record: Option<R>, build: impl FnOnce(&mut Self) -> Shape) -> Shape {
        self.parts += 1;
        if self.parts > PARTS_MAX
            || self.depth == DEPTH_MAX
            || record.as_ref().is_some_and(|record| self.open.contains(record))
        {
            return Shape::Json;
        }
        let open = self.open.len();
        self.open.extend(record);
        self.depth += 1;
        let shape = build(self);
        self.depth -= 1;
        self.open.truncate(open);
        if shape == Shape::Struct(Vec::new()) { Shape::Json } else { shape }
    }
}

impl Shape {
    pub fn of_avro(avro: &Avro) -> Self {
        fn of<'a>(avro: &'a Avro, schema: &'a AvroSchema, walk: &mut Walk<&'a apache_avro::schema::Name>) -> Shape {
            let schema = avro.definition(schema);
            walk.enter(schema.name(), |walk| match schema {
                AvroSchema::Boolean => Shape::Boolean,
                AvroSchema::Int => Shape::Int,
                AvroSchema::Long => Shape::Long,
                AvroSchema::Float | AvroSchema::Double => Shape::Double,
                AvroSchema::Union(union) => {
                    sole_branch(union.variants()).map_or(Shape::Json, |branch| of(avro, branch, walk))
                }
                AvroSchema::Array(array) => Shape::Array(of(avro, &array.items, walk).into()),
                AvroSchema::Map(map) => Shape::Map(of(avro, &map.types, walk).into()),
                AvroSchema::Record(record) => Shape::Struct(members(
                    record.fields.iter().map(|field| (&field.name, of(avro, &field.schema, walk))),
                    0,
                )),
                _ => Shape::String,
            })
        }
        of(avro, &avro.root, &mut Walk::new())
    }
}
