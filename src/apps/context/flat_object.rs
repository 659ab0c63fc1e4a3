//! A flat object: one whose members are all numbers, short strings, booleans or null. It holds exactly what the object's
//! JSON would, in a form that JavaScript copies in and out several times faster. A small one needs no allocation.

use std::rc::Rc;

use crate::model::text::as_str;

const STRING_BYTES_MAX: usize = 1024;
const INLINE_BYTES_MAX: usize = 62;

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INTEGER: u8 = 3;
const NUMBER: u8 = 4;
const STRING: u8 = 5;

/// The members that some objects have in common.
pub struct Members {
    /// The place of these members in the JavaScript runtime's cache of shapes.
    pub shape: usize,
    /// The JSON of each member's name, with its colon. There is at least one.
    pub labels: Vec<Rc<[u8]>>,
    /// The size of the objects' JSON without their values.
    pub frame_bytes: usize,
}

#[derive(Clone)]
pub struct FlatObject {
    pub members: Rc<Members>,
    values: ValueBytes,
}

/// For each member a tag, and then a number's bytes, or a string's two bytes of length and its UTF-8.
#[derive(Clone)]
enum ValueBytes {
    Inline(u8, [u8; INLINE_BYTES_MAX]),
    Shared(Rc<[u8]>),
}

pub enum FlatValue<'a> {
    Null,
    Bool(bool),
    Integer(i32),
    Number(f64),
    String(&'a str),
}

/// Collects the values of one flat object after another.
#[derive(Default)]
pub struct FlatWriter(Vec<u8>);

impl FlatWriter {
    #[inline]
    pub fn begin(&mut self) {
        self.0.clear();
    }

    /// Returns false for a value that a flat object can't hold.
    #[inline(always)]
    pub fn push(&mut self, value: FlatValue<'_>) -> bool {
        match value {
            FlatValue::Null => self.0.push(NULL),
            FlatValue::Bool(value) => self.0.push(if value { TRUE } else { FALSE }),
            FlatValue::Integer(integer) => self.push_tagged(INTEGER, integer.to_le_bytes()),
            // JavaScript and serde_json write other numbers differently, and large ones may be read as a BigInt.
            FlatValue::Number(number) if number != 0.0 && !(1e-4..1e15).contains(&number.abs()) => return false,
            // Adding zero turns -0 into 0, as JSON does.
            FlatValue::Number(number) => self.push_tagged(NUMBER, (number + 0.0).to_le_bytes()),
            FlatValue::String(text) if text.len() > STRING_BYTES_MAX => return false,
            FlatValue::String(text) => {
                self.push_tagged(STRING, (text.len() as u16).to_le_bytes());
                self.0.extend_from_slice(text.as_bytes());
            }
        }
        true
    }

    /// [`Self::push`] for a string that may not be UTF-8, as one with an unpaired surrogate is not.
    #[inline]
    pub fn push_text(&mut self, bytes: &[u8]) -> bool {
        bytes.len() <= STRING_BYTES_MAX && as_str(bytes).is_some_and(|text| self.push(FlatValue::String(text)))
    }

    #[inline(always)]
    fn push_tagged<const N: usize>(&mut self, tag: u8, bytes: [u8; N]) {
        self.0.push(tag);
        self.0.extend_from_slice(&bytes);
    }

    /// There must have been one value for each member.
    #[inline]
    pub fn finish(&self, members: Rc<Members>) -> FlatObject {
        let mut inline = [0; INLINE_BYTES_MAX];
        let values = match inline.get_mut(..self.0.len()) {
            Some(start) => {
                start.copy_from_slice(&self.0);
                ValueBytes::Inline(self.0.len() as u8, inline)
            }
            None => ValueBytes::Shared(self.0.as_slice().into()),
        };
        let object = FlatObject { members, values };
        debug_assert_eq!(object.values().count(), object.members.labels.len());
        object
    }
}

impl FlatObject {
    #[inline]
    fn bytes(&self) -> &[u8] {
        match &self.values {
            ValueBytes::Inline(length, bytes) => &bytes[..usize::from(*length)],
            ValueBytes::Shared(bytes) => bytes,
        }
    }

    #[inline]
    pub fn values(&self) -> impl Iterator<Item = FlatValue<'_>> {
        let mut rest = self.bytes();
        std::iter::from_fn(move || match *rest.split_off_first()? {
            INTEGER => Some(FlatValue::Integer(i32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?))),
            NUMBER => Some(FlatValue::Number(f64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?))),
            STRING => {
                let length = u16::from_le_bytes(rest.split_off(..2)?.try_into().ok()?);
                // SAFETY: the writer has copied these bytes from a `str`.
                Some(FlatValue::String(unsafe { str::from_utf8_unchecked(rest.split_off(..usize::from(length))?) }))
            }
            NULL => Some(FlatValue::Null),
            tag => Some(FlatValue::Bool(tag == TRUE)),
        })
    }

    #[inline]
    pub fn json_bytes_estimate(&self) -> usize {
        self.members.frame_bytes + self.bytes().len()
    }

    /// No byte of a value takes more than the six of an escape.
    #[inline]
    pub fn json_bytes_max(&self) -> usize {
        self.members.frame_bytes + 6 * self.bytes().len()
    }

    /// Appends what `JSON.stringify` makes of the object.
    pub fn write_json(&self, json: &mut Vec<u8>) {
        for (index, (label, value)) in self.members.labels.iter().zip(self.values()).enumerate() {
            json.push(if index == 0 { b'{' } else { b',' });
            json.extend_from_slice(label);
            let written = match value {
                FlatValue::Null => serde_json::to_writer(&mut *json, &()),
                FlatValue::Bool(value) => serde_json::to_writer(&mut *json, &value),
                FlatValue::Integer(integer) => serde_json::to_writer(&mut *json, &integer),
                FlatValue::Number(number) if number as i64 as f64 == number => {
                    serde_json::to_writer(&mut *json, &(number as i64))
                }
                FlatValue::Number(number) => serde_json::to_writer(&mut *json, &number),
                FlatValue::String(text) => serde_json::to_writer(&mut *json, text),
            };
            written.expect("a primitive can be written to memory");
        }
        json.push(b'}');
    }
}
