//! A key of the store. Most are short, and those are held inline, so that a batch of writes allocates nothing
//! for them and compares them without following a pointer.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

const INLINE_BYTES_MAX: usize = 30;

/// A key of between 1 and 65,535 bytes. Its first byte is its tag.
#[derive(Debug, Clone)]
pub enum Key {
    Inline(u8, [u8; INLINE_BYTES_MAX]),
    Shared(Arc<[u8]>),
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES_MAX];
        match inline.get_mut(..bytes.len()) {
            Some(start) => start.copy_from_slice(bytes),
            None => return Self::Shared(bytes.into()),
        }
        Self::Inline(bytes.len() as u8, inline)
    }
}

impl Key {
    /// The memory that the key takes on the heap.
    pub fn heap_bytes(&self) -> usize {
        if let Self::Shared(bytes) = self { bytes.len() + 2 * size_of::<usize>() } else { 0 }
    }
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Key {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}

impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        // An inline key is padded with zeros, so comparing the padded bytes and then the length gives the keys' order.
        let words = |length: &u8, bytes: &[u8; INLINE_BYTES_MAX]| {
            let word = |bytes: Option<&[u8; 16]>| bytes.map_or(0, |bytes| u128::from_be_bytes(*bytes));
            (word(bytes.first_chunk()), word(bytes.last_chunk()), *length)
        };
        match (self, other) {
            (Self::Inline(a, these), Self::Inline(b, those)) => words(a, these).cmp(&words(b, those)),
            _ => (**self).cmp(other),
        }
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Key {}

#[cfg(test)]
mod tests {
    use super::Key;

    #[test]
    fn keys_sort_as_their_bytes_do() {
        for seed in 0..5000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let shared = vec![0; random.usize(..32)];
            let [a, b] = [(); 2]
                .map(|()| [shared.clone(), (0..random.usize(..4)).map(|_| random.u8(..2) * 255).collect()].concat());
            assert_eq!(Key::from(&*a).cmp(&Key::from(&*b)), a.cmp(&b), "seed {seed}");
            assert_eq!(*Key::from(&*a), *a, "seed {seed}");
        }
    }
}
