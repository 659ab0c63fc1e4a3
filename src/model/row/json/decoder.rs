//! Reads a JSON object as a row, in one pass.
//!
//! Values are added to the row in the order in which their members come, and the place of each is noted. Usually that
//! is the order that is wanted, and the row is then done. Otherwise the values are copied into order at the end.
//!
//! Whether an object fits does not depend on which columns are picked, since every column is checked in the same way.

use std::collections::BTreeMap;

use super::member_names::MemberNames;
use super::normalize::read_normalized;
use super::reader::{DEPTH_MAX, Reader, half_surrogate};
use super::writer::JSONB_NULL;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::row::datum::{Datum, push_list};
use crate::model::row::text;
use crate::model::sql_type::SqlType;
use crate::model::table_schema::TableColumn;

/// Reads JSON objects as rows.
///
/// A member matches a column without regard to case, but one that matches exactly wins. Otherwise the last of repeated
/// members wins. A column without a member is NULL, and a member without a column is ignored.
pub struct RowDecoder {
    columns: Vec<Column>,
    names: MemberNames,
    picked: Vec<usize>,
    not_null: Vec<usize>,
    /// What errors call a column, which is "field" within a struct.
    noun: &'static str,
    refuses_unknown_members: bool,
}

struct Column {
    declared: TableColumn,
    decoder: ValueDecoder,
    is_picked: bool,
}

struct ValueDecoder {
    sql_type: SqlType,
    parts: Parts,
}

enum Parts {
    None,
    Json,
    Items(Box<ValueDecoder>),
    Entries(Box<ValueDecoder>),
    Fields(Box<RowDecoder>),
}

/// What has been read for a column.
#[derive(Clone, Copy, Default)]
struct Slot {
    /// Where the value lies, from the start of the object's values.
    start: u32,
    end: u32,
    is_present: bool,
    is_exact: bool,
    has_value: bool,
}

impl RowDecoder {
    /// The rows will hold the columns at the positions in `picked`, in that order.
    pub fn new(columns: &[TableColumn], picked: &[usize]) -> Self {
        let column = |(index, declared): (usize, &TableColumn)| Column {
            declared: declared.clone(),
            decoder: ValueDecoder::new(&declared.sql_type),
            is_picked: picked.contains(&index),
        };
        Self {
            columns: columns.iter().enumerate().map(column).collect(),
            names: MemberNames::new(&columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>()),
            picked: picked.to_vec(),
            not_null: (0..columns.len()).filter(|index| columns[*index].is_not_null).collect(),
            noun: "column",
            refuses_unknown_members: false,
        }
    }

    pub fn of_all(columns: &[TableColumn]) -> Self {
        Self::new(columns, &(0..columns.len()).collect::<Vec<_>>())
    }

    /// For the rows that a program writes, where a member without a column is a mistake.
    pub fn refusing_unknown_members(mut self) -> Self {
        self.refuse_unknown_members();
        self
    }

    fn refuse_unknown_members(&mut self) {
        self.refuses_unknown_members = true;
        self.columns.iter_mut().for_each(|column| column.decoder.refuse_unknown_members());
    }

    /// Adds the picked values to `row`, which a failure leaves as it was.
    #[inline]
    pub fn decode(&self, json: &[u8], row: &mut Vec<u8>) -> Result<()> {
        self.decode_whole(json, None, row)
    }

    /// Like [`Self::decode`], but a column without a member gets its default.
    pub fn decode_with_defaults(&self, json: &[u8], now_us: i64, row: &mut Vec<u8>) -> Result<()> {
        self.decode_whole(json, Some(now_us), row)
    }

    fn decode_whole(&self, json: &[u8], defaults_us: Option<i64>, row: &mut Vec<u8>) -> Result<()> {
        let (mut reader, start) = (Reader::new(json), row.len());
        // A value takes at most nine times the bytes of its JSON, so the places of values fit in 32 bits.
        if json.len() > (u32::MAX / 16) as usize {
            return Err(Error::too_large(format!("a row of {} bytes is too large", json.len())));
        }
        if reader.peek() != b'{' {
            return Err(Error::invalid(format!("a row must be a JSON object, not {}", quoted(json))));
        }
        self.read_object(&mut reader, defaults_us, row).and_then(|()| reader.end()).inspect_err(|_| row.truncate(start))
    }

    #[inline]
    fn read_object(&self, reader: &mut Reader<'_>, defaults_us: Option<i64>, row: &mut Vec<u8>) -> Result<()> {
        match self.columns.len() {
            count @ ..=16 => self.read_members(reader, &mut [Slot::default(); 16][..count], defaults_us, row),
            count @ ..=128 => self.read_members(reader, &mut [Slot::default(); 128][..count], defaults_us, row),
            count => self.read_members(reader, &mut vec![Slot::default(); count], defaults_us, row),
        }
    }

    fn read_members(
        &self,
        reader: &mut Reader<'_>,
        slots: &mut [Slot],
        defaults_us: Option<i64>,
        row: &mut Vec<u8>,
    ) -> Result<()> {
        // A value that does not fit is an error only if no later member replaces it.
        let mut misfits = None::<BTreeMap<usize, Error>>;
        let (base, mut guess, mut has_more) = (row.len(), 0, reader.open(b'}'));
        while has_more {
            let name_at = reader.at;
            match self.names.read(reader, guess)? {
                Some((index, is_exact)) if is_exact || !slots[index].is_exact => {
                    let (column, value_at, start) = (&self.columns[index], reader.at, row.len());
                    let has_value = match column.decoder.read(reader, column.is_picked, row) {
                        Ok(has_value) => {
                            misfits.as_mut().map(|misfits| misfits.remove(&index));
                            has_value
                        }
                        Err(error) => {
                            reader.at = value_at;
                            reader.skip_value(DEPTH_MAX)?;
                            row.truncate(start);
                            misfits.get_or_insert_default().insert(index, error);
                            true
                        }
                    };
                    let (start, end) = ((start - base) as u32, (row.len() - base) as u32);
                    (slots[index], guess) = (Slot { start, end, is_present: true, is_exact, has_value }, index + 1);
                }
                None if self.refuses_unknown_members => return Err(self.unknown_member(reader.json, name_at)),
                _ => reader.skip_value(DEPTH_MAX)?,
            }
            has_more = reader.has_more(b'}')?;
        }
        if let Some((index, error)) = misfits.and_then(|mut misfits| misfits.pop_first()) {
            return Err(error.at(self.title(index)));
        }
        if let Some(now_us) = defaults_us {
            self.add_defaults(slots, base, now_us, row);
        }
        if let Some(index) = self.not_null.iter().find(|index| !slots[**index].has_value) {
            return Err(Error::invalid(format!("{} is NOT NULL, but has no value", self.title(*index))));
        }
        self.put_in_order(slots, base, row);
        Ok(())
    }

    fn add_defaults(&self, slots: &mut [Slot], base: usize, now_us: i64, row: &mut Vec<u8>) {
        for (slot, column) in slots.iter_mut().zip(&self.columns).filter(|(slot, _)| !slot.is_present) {
            let (value, start) = (column.declared.default_value(now_us), (row.len() - base) as u32);
            value.push(row);
            *slot = Slot { start, end: (row.len() - base) as u32, has_value: !value.is_null(), ..*slot };
        }
    }

    #[inline(always)]
    fn put_in_order(&self, slots: &[Slot], base: usize, row: &mut Vec<u8>) {
        // The first values may be in their places already.
        let (read_end, mut placed_end, mut placed) = (row.len(), base, 0);
        for slot in self.picked.iter().map(|index| slots[*index]) {
            if base + slot.start as usize != placed_end || slot.start == slot.end {
                break;
            }
            (placed_end, placed) = (base + slot.end as usize, placed + 1);
        }
        for slot in self.picked[placed..].iter().map(|index| slots[*index]) {
            if slot.start == slot.end {
                Datum::Null.push(row);
            } else {
                row.extend_from_within(base + slot.start as usize..base + slot.end as usize);
            }
        }
        if placed_end < read_end {
            row.drain(placed_end..read_end);
        }
    }

    #[cold]
    fn title(&self, index: usize) -> String {
        format!("the {} {}", self.noun, quoted(&self.columns[index].declared.name))
    }

    #[cold]
    fn unknown_member(&self, json: &[u8], at: usize) -> Error {
        let name = Reader { json, at }.name().map_or(&[][..], |name| name.bytes);
        let columns = listed(self.columns.iter().map(|column| &column.declared.name));
        Error::invalid(format!("there is no {noun} {}; the {noun}s are {columns}", quoted(name), noun = self.noun))
    }
}

/// Adds to `row` the value that some JSON of any shape stands for.
pub fn decode_value(sql_type: &SqlType, json: &[u8], row: &mut Vec<u8>) -> Result<()> {
    let (mut reader, start) = (Reader::new(json), row.len());
    let read = ValueDecoder::new(sql_type).read(&mut reader, true, row);
    read.and_then(|_| reader.end()).inspect_err(|_| row.truncate(start))
}

impl ValueDecoder {
    fn new(sql_type: &SqlType) -> Self {
        let parts = match sql_type {
            SqlType::Json => Parts::Json,
            SqlType::Array(item) => Parts::Items(Self::new(item).into()),
            SqlType::Map(value) => Parts::Entries(Self::new(value).into()),
            SqlType::Struct(fields) => {
                let fields: Vec<_> = fields.iter().map(|it| TableColumn::new(&it.name, it.sql_type.clone())).collect();
                Parts::Fields(RowDecoder { noun: "field", ..RowDecoder::of_all(&fields) }.into())
            }
            _ => Parts::None,
        };
        Self { sql_type: sql_type.clone(), parts }
    }

    fn refuse_unknown_members(&mut self) {
        match &mut self.parts {
            Parts::Items(inner) | Parts::Entries(inner) => inner.refuse_unknown_members(),
            Parts::Fields(fields) => fields.refuse_unknown_members(),
            Parts::None | Parts::Json => {}
        }
    }

    /// Checks a value, and adds it to the row if it is picked. Returns false for NULL.
    #[inline(always)]
    fn read(&self, reader: &mut Reader<'_>, is_picked: bool, row: &mut Vec<u8>) -> Result<bool> {
        let (first, at) = (reader.peek(), reader.at);
        match self.sql_type {
            SqlType::Long | SqlType::Int | SqlType::SmallInt | SqlType::Timestamp | SqlType::TimestampTz => {
                if let Some(value) = reader.short_integer().and_then(|it| text::of_integer(&self.sql_type, it)) {
                    if is_picked {
                        Datum::Int(value).push(row);
                    }
                    return Ok(true);
                }
            }
            SqlType::String if first == b'"' => {
                let string = reader.string()?;
                let text = string.text().ok_or_else(|| half_surrogate(string))?;
                if is_picked {
                    Datum::Bytes(&text).push(row);
                }
                return Ok(true);
            }
            _ => {}
        }
        reader.at = at;
        let start = row.len();
        let has_value = self.read_any(reader, first, row)?;
        if !is_picked {
            row.truncate(start);
        }
        Ok(has_value)
    }

    #[inline(never)]
    fn read_any(&self, reader: &mut Reader<'_>, first: u8, row: &mut Vec<u8>) -> Result<bool> {
        let at = reader.at;
        let fits = match (&self.parts, first) {
            (Parts::Json, _) if first != b'n' || reader.rest().starts_with(JSONB_NULL) => {
                Datum::Bytes(&read_normalized(reader)?).push(row);
                true
            }
            (_, b'n') => {
                Datum::Null.push(row);
                return reader.literal().map(|_| false);
            }
            (Parts::Items(item), b'[') => push_list(row, |row| item.read_items(reader, b']', row)).map(|()| true)?,
            (Parts::Entries(value), b'{') => {
                push_list(row, |row| value.read_items(reader, b'}', row)).map(|()| true)?
            }
            (Parts::Fields(it), b'{') => push_list(row, |row| it.read_object(reader, None, row)).map(|()| true)?,
            (_, b'[' | b'{') => reader.skip_value(DEPTH_MAX).map(|()| false)?,
            (_, b'"') => reader.string()?.text().and_then(|it| text::push_parsed(&self.sql_type, &it, row)).is_some(),
            // A number is no boolean and no interval, and `true` is not base64, whatever their texts would give.
            _ => {
                let literal = reader.literal()?;
                let is_allowed = match self.sql_type {
                    SqlType::Boolean => first.is_ascii_alphabetic(),
                    SqlType::Binary | SqlType::Interval | SqlType::Uuid | SqlType::Date => false,
                    _ => true,
                };
                is_allowed && text::push_parsed(&self.sql_type, literal, row).is_some()
            }
        };
        if fits { Ok(true) } else { Err(self.misfit(&reader.json[at..reader.at])) }
    }

    /// Reads the items of an array, or the keys and values of a map. A map keeps its entries as they come.
    fn read_items(&self, reader: &mut Reader<'_>, close: u8, row: &mut Vec<u8>) -> Result<()> {
        let mut has_more = reader.open(close);
        while has_more {
            if close == b'}' {
                let key = reader.name()?;
                Datum::Bytes(&key.text().ok_or_else(|| half_surrogate(key))?).push(row);
            }
            self.read(reader, true, row)?;
            has_more = reader.has_more(close)?;
        }
        Ok(())
    }

    #[cold]
    fn misfit(&self, json: &[u8]) -> Error {
        const SHOWN_BYTES_MAX: usize = 80;
        let shown = String::from_utf8_lossy(&json[..json.len().min(SHOWN_BYTES_MAX)]).replace(char::is_control, " ");
        let cut = if json.len() > SHOWN_BYTES_MAX { "..." } else { "" };
        Error::invalid(format!("{shown}{cut} does not fit the type {}", self.sql_type))
    }
}
