//! A dataset, stream or view as a table: its columns, and how they lie in the pages that a scan gives.

use serde::{Deserialize, Serialize};

use crate::model::dataset::{DatasetType, ValueType};
use crate::model::error::Result;
use crate::model::kiji::entity::ComponentType;
use crate::model::kiji::layout::Layout;
use crate::model::names::Name;
use crate::model::sql_type::{Member, Shape, members};
use crate::model::view::{Format, StreamView};
use crate::storage::dataset::Dataset;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Dataset(Name),
    Stream(Name),
}

/// The fields of each entry in a page.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Form {
    /// Key and value.
    Values,
    /// Row, column and value.
    Cells,
    /// Key, time and value.
    Series,
    /// Key, and a JSON object that has the other columns.
    Objects,
    /// As for cells, where a row's cells are its other columns.
    Rows { are_counters: bool },
    /// The JSON of each column that is asked for.
    Entities,
    /// Time, headers and body.
    Events { format: Format, delimiter: u8 },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Table {
    pub name: String,
    pub origin: Origin,
    pub view: Option<Box<StreamView>>,
    pub form: Form,
    pub columns: Vec<Member>,
    /// How many of the first columns a scan can be narrowed by.
    pub keys: usize,
}

impl Table {
    pub fn of_dataset(dataset: &Dataset) -> Result<Self> {
        let value = match dataset.value_type {
            _ if dataset.kind() == DatasetType::ObjectStore => Shape::Json,
            ValueType::String => Shape::String,
            ValueType::Counter => Shape::Long,
            ValueType::Bytes => Shape::Binary,
        };
        let fields = dataset.schema.as_ref().map(|schema| schema.fields()).filter(|fields| !fields.is_empty());
        let keyed = |key: &str, fields| members([vec![(key.to_owned(), Shape::String)], fields].concat(), 1);
        let (form, keys, columns) = match (dataset.kind(), fields) {
            (DatasetType::KijiTable, _) => {
                let layout = dataset.layout()?;
                (Form::Entities, id_columns(layout), entity_columns(layout)?)
            }
            (DatasetType::TimeseriesTable, _) => {
                (Form::Series, 2, members([("key", Shape::String), ("time", Shape::Long), ("value", value)], 0))
            }
            (DatasetType::ObjectStore, Some(fields)) => (Form::Objects, 1, keyed("key", fields)),
            (DatasetType::ObjectStore | DatasetType::KeyValueTable, _) => {
                (Form::Values, 1, members([("key", Shape::String), ("value", value)], 0))
            }
            (_, Some(fields)) => {
                (Form::Rows { are_counters: dataset.value_type == ValueType::Counter }, 1, keyed("row", fields))
            }
            (_, None) => {
                (Form::Cells, 1, members([("row", Shape::String), ("column", Shape::String), ("value", value)], 0))
            }
        };
        let name = &dataset.record.name.name;
        Ok(Self { name: name.to_string(), origin: Origin::Dataset(name.clone()), view: None, form, columns, keys })
    }

    pub fn of_stream(name: String, stream: &Name, view: Option<&StreamView>) -> Result<Self> {
        let fields = view.map_or_else(|| Ok(vec![("body".to_owned(), Shape::String)]), StreamView::fields)?;
        let own = vec![("ts".to_owned(), Shape::Long), ("headers".to_owned(), Shape::Map(Shape::String.into()))];
        let (format, delimiter) =
            (view.map_or(Format::Text, |view| view.format), view.and_then(|view| view.delimiter).unwrap_or(','));
        let form = Form::Events { format, delimiter: delimiter as u8 };
        Ok(Self {
            name,
            origin: Origin::Stream(stream.clone()),
            view: view.cloned().map(Box::new),
            form,
            columns: members([own, fields].concat(), 2),
            keys: 1,
        })
    }
}

/// Otherwise the id is one column of text.
pub fn shows_components(layout: &Layout) -> bool {
    !layout.keys.components.is_empty() && !layout.keys.hides_id
}

pub fn id_columns(layout: &Layout) -> usize {
    if shows_components(layout) { layout.keys.components.len() } else { 1 }
}

/// The components of the id, and then one for each of the layout's slots.
fn entity_columns(layout: &Layout) -> Result<Vec<Member>> {
    let shape = |kind| match kind {
        ComponentType::String => Shape::String,
        ComponentType::Integer => Shape::Int,
        ComponentType::Long => Shape::Long,
    };
    let mut columns: Vec<_> = layout
        .keys
        .components
        .iter()
        .filter(|_| shows_components(layout))
        .map(|component| (component.name.clone(), shape(component.kind)))
        .collect();
    if columns.is_empty() {
        columns.push(("entity_id".to_owned(), Shape::String));
    }
    for slot in layout.slots() {
        let shape = if slot.schema.is_counter() {
            Shape::Long
        } else {
            slot.schema.avro()?.map_or(Shape::Json, Shape::of_avro)
        };
        columns.push(match slot.column {
            Some(column) => (format!("{}_{}", slot.family.name, column.name), shape),
            None => (slot.family.name.clone(), Shape::Map(shape.into())),
        });
    }
    Ok(members(columns, 0))
}
