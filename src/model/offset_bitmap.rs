//! A set of offsets within one block of a log, with a bit for each.

use std::ops::Range;

use super::event::Offset;

/// The number of offsets in a block. It is part of the storage format.
pub const BLOCK_OFFSETS: Offset = 4096;
const WORDS: usize = BLOCK_OFFSETS as usize / 64;

/// The first offset of the block that `offset` lies in.
#[inline]
pub fn block_start(offset: Offset) -> Offset {
    offset - offset % BLOCK_OFFSETS
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OffsetBitmap {
    start: Offset,
    words: [u64; WORDS],
}

impl OffsetBitmap {
    /// An empty set for the block that `offset` lies in.
    pub fn around(offset: Offset) -> Self {
        Self { start: block_start(offset), words: [0; WORDS] }
    }

    /// Reads what [`Self::encode`] has written.
    pub fn decode(start: Offset, bytes: &[u8]) -> Option<Self> {
        let (mut bitmap, (words, rest)) = (Self::around(start), bytes.as_chunks::<8>());
        bitmap.words.iter_mut().zip(words).for_each(|(word, bytes)| *word = u64::from_le_bytes(*bytes));
        (rest.is_empty() && words.len() <= WORDS).then_some(bitmap)
    }

    /// Little-endian words, without the empty ones at the end.
    pub fn encode(&self) -> Vec<u8> {
        let used = self.words.iter().rposition(|word| *word != 0).map_or(0, |last| last + 1);
        self.words[..used].iter().flat_map(|word| word.to_le_bytes()).collect()
    }

    #[inline]
    pub fn block(&self) -> Range<Offset> {
        self.start..self.start + BLOCK_OFFSETS
    }

    /// `offset` must lie in the block.
    #[inline]
    pub fn insert(&mut self, offset: Offset) {
        self.words[(offset - self.start) as usize / 64] |= 1 << (offset % 64);
    }

    /// `offset` must lie in the block.
    #[inline]
    pub fn contains(&self, offset: Offset) -> bool {
        self.words[(offset - self.start) as usize / 64] >> (offset % 64) & 1 == 1
    }

    /// Adds the offsets of another set of the same block, and returns those that both had.
    pub fn unite(&mut self, other: &Self) -> Self {
        let common = std::array::from_fn(|index| self.words[index] & other.words[index]);
        self.words.iter_mut().zip(other.words).for_each(|(word, other)| *word |= other);
        Self { start: self.start, words: common }
    }

    pub fn complement(&self) -> Self {
        Self { start: self.start, words: self.words.map(|word| !word) }
    }

    /// The part of the set that lies in `offsets`.
    pub fn within(&self, offsets: &Range<Offset>) -> Self {
        let words = std::array::from_fn(|index| {
            let below = |offset: Offset| {
                let bits = offset.saturating_sub(self.start + 64 * index as Offset).min(64);
                ((1u128 << bits) - 1) as u64
            };
            self.words[index] & below(offsets.end) & !below(offsets.start)
        });
        Self { start: self.start, words }
    }

    pub fn count(&self) -> u64 {
        self.words.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    pub fn first(&self) -> Option<Offset> {
        let index = self.words.iter().position(|word| *word != 0)?;
        Some(self.start + 64 * index as Offset + Offset::from(self.words[index].trailing_zeros()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bitmap_keeps_its_offsets_and_is_cut_to_the_bit() {
        let mut bitmap = OffsetBitmap::around(5000);
        [4096, 4159, 4160, 5000].into_iter().for_each(|offset| bitmap.insert(offset));
        assert_eq!(OffsetBitmap::decode(4096, &bitmap.encode()).as_ref(), Some(&bitmap));
        assert_eq!((bitmap.encode().len(), OffsetBitmap::decode(0, &[0; 520])), (120, None));
        let part = |offsets| (bitmap.within(&offsets).first(), bitmap.within(&offsets).count());
        assert_eq!([part(0..9000), part(4097..5000), part(4160..4160)], [(Some(4096), 4), (Some(4159), 2), (None, 0)]);
        assert_eq!(bitmap.complement().within(&(4159..9000)).first(), Some(4161));
    }
}
