//! Finds the column that a member of a JSON object belongs to.

use foldhash::HashMap;

use super::reader::{Reader, plain_length};
use crate::model::error::Result;

/// A short name with its quotes and its colon, as one word that is compared at once.
#[derive(Clone, Copy)]
struct Pattern {
    bytes: u128,
    mask: u128,
    /// The bit in each letter by which its two cases differ.
    case_bits: u128,
    length: usize,
}

pub(super) struct MemberNames {
    names: Vec<(Box<[u8]>, Option<Pattern>)>,
    exact: HashMap<Box<[u8]>, usize>,
    lower_case: HashMap<Box<[u8]>, usize>,
}

impl Pattern {
    fn of(name: &[u8], ignores_case: bool) -> Option<Self> {
        let text = Some([b"\"", name, b"\":"].concat()).filter(|text| text.len() <= size_of::<u128>())?;
        let word = |of: &dyn Fn(u8) -> u8| text.iter().rfold(0, |word, byte| word << 8 | u128::from(of(*byte)));
        (plain_length(name) == name.len()).then(|| Self {
            bytes: word(&|byte| byte),
            mask: word(&|_| 0xff),
            case_bits: word(&|byte| if ignores_case && byte.is_ascii_alphabetic() { 0x20 } else { 0 }),
            length: text.len(),
        })
    }
}

fn lower_case(name: &[u8]) -> Box<[u8]> {
    String::from_utf8_lossy(name).to_lowercase().into_bytes().into()
}

impl MemberNames {
    pub fn new(names: &[&str]) -> Self {
        // Of several names that match, the first wins.
        let indexed = || names.iter().map(|name| name.as_bytes()).enumerate().rev();
        let lower_case: HashMap<_, _> = indexed().map(|(index, name)| (lower_case(name), index)).collect();
        let ignores_case = lower_case.len() == names.len();
        Self {
            names: names.iter().map(|it| (it.as_bytes().into(), Pattern::of(it.as_bytes(), ignores_case))).collect(),
            exact: indexed().map(|(index, name)| (name.into(), index)).collect(),
            lower_case,
        }
    }

    /// Reads a member's name and colon. Returns its column if it has one, and whether the case matches too. This is
    /// fastest if the column is `guess`.
    #[inline(always)]
    pub fn read(&self, reader: &mut Reader<'_>, guess: usize) -> Result<Option<(usize, bool)>> {
        reader.peek();
        if let (Some((_, Some(pattern))), Some(next)) = (self.names.get(guess), reader.rest().first_chunk()) {
            let difference = (u128::from_le_bytes(*next) ^ pattern.bytes) & pattern.mask;
            if difference & !pattern.case_bits == 0 {
                reader.at += pattern.length;
                return Ok(Some((guess, difference == 0)));
            }
        }
        Ok(reader.name()?.text().and_then(|name| self.find(&name, guess)))
    }

    fn find(&self, name: &[u8], guess: usize) -> Option<(usize, bool)> {
        if self.names.get(guess).is_some_and(|(own, _)| **own == *name) {
            return Some((guess, true));
        }
        if let Some(column) = self.exact.get(name) {
            return Some((*column, true));
        }
        let column = match [0; 64].get_mut(..name.len()) {
            Some(lowered) if name.is_ascii() => {
                lowered.copy_from_slice(name);
                lowered.make_ascii_lowercase();
                self.lower_case.get(&*lowered)
            }
            _ => self.lower_case.get(&lower_case(name)),
        };
        column.map(|column| (*column, false))
    }
}
