//! A table's layout as it is stored. Cells are kept under the id of their column or map family, and an id is never
//! used again, so renaming moves nothing and deleting brings nothing back.

use serde::{Deserialize, Serialize};

use super::cell_schema::CellSchema;
use super::entity::KeyFormat;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::check_key_size;

/// The value of `max_versions` or `ttl_seconds` that means no limit.
pub const UNLIMITED: u32 = i32::MAX as u32;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub description: String,
    pub version: String,
    /// The number of this layout among the table's layouts, from 1.
    pub revision: u32,
    pub last_id: u32,
    pub keys: KeyFormat,
    pub groups: Vec<LocalityGroup>,
}

/// What groups, families and columns have in common.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ElementInfo {
    pub id: u32,
    pub name: String,
    pub aliases: Vec<String>,
    pub enabled: bool,
    pub description: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LocalityGroup {
    #[serde(rename = "label")]
    pub info: ElementInfo,
    pub retention: Retention,
    pub in_memory: bool,
    pub compression: String,
    pub families: Vec<Family>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Retention {
    pub max_versions: u32,
    pub ttl_seconds: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Family {
    #[serde(rename = "label")]
    pub info: ElementInfo,
    /// A family that has this takes any qualifier, and has no columns.
    pub map_schema: Option<CellSpec>,
    pub columns: Vec<(ElementInfo, CellSpec)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CellSpec {
    pub schema: CellSchema,
    /// Kiji's storage format for the cells. It has no effect, and is kept only to be shown in the descriptor.
    pub storage: String,
}

impl ElementInfo {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [&self.name].into_iter().chain(&self.aliases).map(String::as_str)
    }
}

impl Retention {
    /// The oldest timestamp that has not expired.
    pub fn oldest_ms(self, now_ms: TimeMs) -> i64 {
        if self.ttl_seconds == UNLIMITED {
            0
        } else {
            (now_ms + 1).saturating_sub(u64::from(self.ttl_seconds) * 1000).cast_signed()
        }
    }
}

/// A column of a group family, or a whole map family.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub id: u32,
    pub family: &'a ElementInfo,
    pub column: Option<&'a ElementInfo>,
    pub schema: &'a CellSchema,
    pub retention: Retention,
    pub is_enabled: bool,
}

/// A slot, with a qualifier if it is a map family.
#[derive(Clone, Copy)]
pub struct Column<'a> {
    pub slot: Slot<'a>,
    pub map_key: &'a str,
}

impl<'a> Column<'a> {
    pub fn qualifier(self) -> &'a str {
        self.slot.column.map_or(self.map_key, |column| &column.name)
    }
}

impl std::fmt::Display for Column<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.slot.family.name, self.qualifier())
    }
}

/// The ids of some slots. A map family comes with a qualifier if only that one is selected.
pub type Selection = Vec<(u32, Option<String>)>;

impl Layout {
    /// All slots, including the disabled ones.
    pub fn all_slots(&self) -> impl Iterator<Item = Slot<'_>> {
        let families = self.groups.iter().flat_map(|group| group.families.iter().map(move |family| (group, family)));
        families.flat_map(|(group, family)| {
            let columns = family.columns.iter().map(|(info, cell_spec)| (Some(info), cell_spec));
            family.map_schema.iter().map(|cell_spec| (None, cell_spec)).chain(columns).map(|(column, cell_spec)| {
                let own = column.unwrap_or(&family.info);
                let is_enabled = group.info.enabled && family.info.enabled && own.enabled;
                Slot {
                    id: own.id,
                    family: &family.info,
                    column,
                    schema: &cell_spec.schema,
                    retention: group.retention,
                    is_enabled,
                }
            })
        })
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        self.all_slots().filter(|slot| slot.is_enabled)
    }

    /// The slots that `family` or `family:qualifier` names.
    fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (Slot<'a>, Option<&'a str>)> {
        let (family, qualifier) =
            name.split_once(':').map_or((name, None), |(family, qualifier)| (family, Some(qualifier)));
        let is_named = move |slot: &Slot<'_>| {
            slot.family.names().any(|name| name == family)
                && slot
                    .column
                    .zip(qualifier)
                    .is_none_or(|(column, qualifier)| column.names().any(|name| name == qualifier))
        };
        self.slots().filter(is_named).map(move |slot| (slot, qualifier.filter(|_| slot.column.is_none())))
    }

    pub fn column<'a>(&'a self, name: &'a str) -> Result<Column<'a>> {
        check_key_size("column", name.as_bytes())?;
        match self.named(name).next().filter(|_| name.contains(':')) {
            Some((_, Some(""))) => Err(Error::invalid(format!("the column {} needs a qualifier", quoted(name)))),
            Some(_) if name.contains('\0') => Err(Error::invalid(format!("the column {} holds a NUL", quoted(name)))),
            Some((slot, map_key)) => Ok(Column { slot, map_key: map_key.unwrap_or_default() }),
            None => Err(no_column(name)),
        }
    }

    /// The slots that `*`, `family` or `family:qualifier` names. Fails if a name other than `*` matches none.
    pub fn select(&self, name: &str) -> Result<Selection> {
        check_key_size("column", name.as_bytes())?;
        if name == "*" {
            return Ok(self.slots().map(|slot| (slot.id, None)).collect());
        }
        let selection: Selection =
            self.named(name).map(|(slot, map_key)| (slot.id, map_key.map(str::to_owned))).collect();
        if selection.is_empty() || name.contains('\0') { Err(no_column(name)) } else { Ok(selection) }
    }
}

fn no_column(name: &str) -> Error {
    Error::invalid(format!("the layout has no column {}; name one as family:qualifier", quoted(name)))
}
