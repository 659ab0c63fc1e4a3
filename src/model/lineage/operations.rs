//! Field lineage: the operations by which a run makes the fields that it writes from those that it reads.

use std::collections::{BTreeSet, HashSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::Mode;
use crate::model::error::{Error, Result, quoted};
use crate::model::metadata::entity::Entity;

const OPERATIONS_MAX: usize = 1000;
const NAME_BYTES_MAX: usize = 256;

/// A field among the outputs of an earlier operation.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct InputField {
    pub name: String,
    pub origin: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Operation {
    pub name: String,
    pub description: String,
    /// The data that the operation reads or writes. A read has no inputs. A write has no outputs, and stores each input
    /// under its name.
    pub data: Option<(Mode, Entity)>,
    pub inputs: Vec<InputField>,
    pub outputs: Vec<String>,
    /// The stream's view, if the outputs are fields of one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<Entity>,
}

impl Operation {
    fn accesses(&self, mode: Mode) -> Option<&Entity> {
        self.data.as_ref().filter(|(own, _)| *own == mode).map(|(_, data)| data)
    }

    fn fields(&self) -> impl Iterator<Item = &String> {
        self.inputs.iter().map(|input| &input.name).chain(&self.outputs)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Incoming,
    Outgoing,
}

/// A field of some data.
pub type Field = (Entity, String);

/// A list in which each operation comes after the origins of its inputs, and no two have the same name.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Operations(pub Vec<Operation>);

impl Operations {
    /// Adds an operation, with `'` after its name if that is taken, and returns its outputs.
    fn push(&mut self, mut operation: Operation) -> Vec<InputField> {
        while self.0.iter().any(|other| other.name == operation.name) {
            operation.name.push('\'');
        }
        let Operation { name: origin, outputs, .. } = self.0.push_mut(operation);
        outputs.iter().map(|name| InputField { name: name.clone(), origin: origin.clone() }).collect()
    }

    pub fn read(&mut self, data: &Entity, outputs: Vec<String>) -> Vec<InputField> {
        let (name, description) = (format!("Read {}", data.name()), "Reads the fields".to_owned());
        let data = Some((Mode::Read, data.clone()));
        self.push(Operation { name, description, data, inputs: Vec::new(), outputs, view: None })
    }

    pub fn derive(
        &mut self,
        name: String,
        description: String,
        inputs: Vec<InputField>,
        outputs: Vec<String>,
    ) -> Vec<InputField> {
        self.push(Operation { name, description, data: None, inputs, outputs, view: None })
    }

    pub fn write(&mut self, data: &Entity, inputs: Vec<InputField>) {
        let (name, description) = (format!("Write {}", data.name()), "Writes the fields".to_owned());
        let data = Some((Mode::Write, data.clone()));
        self.push(Operation { name, description, data, inputs, outputs: Vec::new(), view: None });
    }

    /// Records that the outputs of the last operation are fields of this view.
    pub fn through(&mut self, view: Entity) {
        self.0.last_mut().into_iter().for_each(|last| last.view = Some(view.clone()));
    }

    /// Parses operations in any order from the JSON that the API also answers with. `find` gives the data that a name
    /// stands for.
    pub fn declared(json: &[u8], mut find: impl FnMut(&str, Option<&str>) -> Result<Entity>) -> Result<Self> {
        let declared: Vec<DeclaredOperation> = serde_json::from_slice(json).map_err(|error| {
            Error::invalid(format!("the operations must be a list of {{name, description, inputs, outputs}}: {error}"))
        })?;
        if declared.len() > OPERATIONS_MAX {
            return Err(Error::invalid(format!("there may be {OPERATIONS_MAX} operations")));
        }
        let mut waiting: Vec<Operation> = Vec::new();
        for declared in declared {
            let context = format!("operation {}", quoted(&declared.name));
            if waiting.iter().any(|other| other.name == declared.name) {
                return Err(Error::invalid(format!("{context}: two have this name")));
            }
            waiting.push(declared.check(&mut find).map_err(|error| error.at(context))?);
        }
        let outputs: HashSet<_> =
            waiting.iter().flat_map(|origin| origin.outputs.iter().map(|name| (&origin.name, name))).collect();
        for operation in &waiting {
            if let Some(InputField { name, origin }) =
                operation.inputs.iter().find(|input| !outputs.contains(&(&input.origin, &input.name)))
            {
                let (context, name, origin) = (quoted(&operation.name), quoted(name), quoted(origin));
                return Err(Error::invalid(format!(
                    "operation {context}: no operation {origin} has the output {name}"
                )));
            }
        }
        if [Mode::Read, Mode::Write]
            .into_iter()
            .any(|mode| waiting.iter().all(|operation| operation.accesses(mode).is_none()))
        {
            return Err(Error::invalid("one operation must have an endPoint as its inputs, and one as its outputs"));
        }
        let (mut sorted, mut done) = (Vec::new(), HashSet::new());
        while let Some(first) = waiting.first() {
            let ready =
                waiting.iter().position(|operation| operation.inputs.iter().all(|input| done.contains(&input.origin)));
            let ready = ready.ok_or_else(|| {
                Error::invalid(format!("operation {}: its origins form a cycle", quoted(&first.name)))
            })?;
            done.insert(sorted.push_mut(waiting.remove(ready)).name.clone());
        }
        Ok(Self(sorted))
    }

    /// The fields that the operations read or write, each with its data.
    pub fn fields(&self, mode: Mode) -> impl Iterator<Item = (&Entity, &String)> {
        let accesses = self.0.iter().filter_map(move |operation| Some((operation.accesses(mode)?, operation)));
        accesses.flat_map(|(data, operation)| operation.fields().map(move |field| (data, field)))
    }

    /// The operations that lead to a written field, or away from a field that is read, and the fields at their other
    /// end. Each output of an operation is taken to depend on all its inputs.
    pub fn trace(&self, (data, field): &Field, direction: Direction) -> (Self, BTreeSet<Field>) {
        let (mut reached, mut path, mut ends) = (HashSet::<(&String, &String)>::new(), Vec::new(), BTreeSet::new());
        let inputs = |operation| Self::inputs_of(operation);
        let outputs = |operation| Self::outputs_of(operation);
        let is_incoming = direction == Direction::Incoming;
        let (start, end) = if is_incoming { (Mode::Write, Mode::Read) } else { (Mode::Read, Mode::Write) };
        let mut order: Vec<_> = self.0.iter().collect();
        if is_incoming {
            order.reverse();
        }
        for operation in order {
            let (mut near, mut far) = if is_incoming {
                (outputs(operation), inputs(operation))
            } else {
                (inputs(operation), outputs(operation))
            };
            near.retain(|link| reached.contains(link));
            if operation.accesses(start) == Some(data) || !is_incoming && operation.view.as_ref() == Some(data) {
                far.retain(|(_, name)| *name == field);
                near.clone_from(&far);
            }
            if !near.is_empty() {
                ends.extend(
                    operation
                        .accesses(end)
                        .into_iter()
                        .flat_map(|data| near.iter().map(|(_, name)| (data.clone(), (*name).clone()))),
                );
                reached.extend(far);
                path.push(operation.clone());
            }
        }
        if is_incoming {
            path.reverse();
        }
        (Self(path), ends)
    }

    /// An operation's inputs as pairs of origin and name, comparable with those of [`Self::outputs_of`].
    fn inputs_of(operation: &Operation) -> Vec<(&String, &String)> {
        operation.inputs.iter().map(|input| (&input.origin, &input.name)).collect()
    }

    fn outputs_of(operation: &Operation) -> Vec<(&String, &String)> {
        operation.outputs.iter().map(|name| (&operation.name, name)).collect()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EndPoint {
    name: String,
    namespace: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum DeclaredSide<T> {
    EndPoint(EndPoint),
    Fields(Vec<T>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Declared")]
struct DeclaredOperation {
    name: String,
    #[serde(default)]
    description: String,
    inputs: DeclaredSide<InputField>,
    outputs: DeclaredSide<String>,
}

impl DeclaredOperation {
    fn check(self, find: &mut impl FnMut(&str, Option<&str>) -> Result<Entity>) -> Result<Operation> {
        let mut data = |mode, end: EndPoint| find(&end.name, end.namespace.as_deref()).map(|data| Some((mode, data)));
        let (data, inputs, outputs) = match (self.inputs, self.outputs) {
            (DeclaredSide::EndPoint(source), DeclaredSide::Fields(outputs)) => {
                (data(Mode::Read, source)?, Vec::new(), outputs)
            }
            (DeclaredSide::Fields(inputs), DeclaredSide::EndPoint(target)) => {
                (data(Mode::Write, target)?, inputs, Vec::new())
            }
            (DeclaredSide::Fields(inputs), DeclaredSide::Fields(outputs)) => (None, inputs, outputs),
            _ => return Err(Error::invalid("only one of its inputs and outputs can be an endPoint")),
        };
        let operation = Operation { name: self.name, description: self.description, data, inputs, outputs, view: None };
        if operation.fields().next().is_none() {
            return Err(Error::invalid("it has no fields"));
        }
        let is_unfit = |name: &&String| !(1..=NAME_BYTES_MAX).contains(&name.len());
        if let Some(name) = operation.fields().chain([&operation.name]).find(is_unfit) {
            return Err(Error::invalid(format!("the name {} must have 1 to {NAME_BYTES_MAX} bytes", quoted(name))));
        }
        Ok(operation)
    }
}
