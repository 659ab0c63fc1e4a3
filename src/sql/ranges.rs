//! The values of a key column that a predicate allows, as ranges of bytes. A number is its 8 bytes in sorting order.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::storage::dataset::cells::column_time;
use crate::storage::records::keys::prefix_range;

/// An inclusive start and an exclusive end. `None` stands for no end.
pub type Span = (Vec<u8>, Option<Vec<u8>>);

/// Spans that are sorted and do not overlap, and of which none is empty.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ranges(Vec<Span>);

/// The least value above this one.
pub fn after(value: &[u8]) -> Vec<u8> {
    [value, &[0]].concat()
}

/// The least value above all that begin with these bytes.
pub fn past_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    Some(prefix_range(prefix.to_vec()).end).filter(|end| !end.is_empty())
}

fn is_before(value: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| value < end)
}

/// The one value in a span, if it has just one.
pub fn point((start, end): &Span) -> Option<&[u8]> {
    (*end == Some(after(start))).then_some(start)
}

/// The numbers in a span.
pub fn numbers((start, end): &Span) -> Range<i128> {
    let number = |bound: &[u8]| {
        if bound.is_empty() {
            i64::MIN.into()
        } else {
            i128::from(column_time(bound)) + i128::from(bound.len() > size_of::<i64>())
        }
    };
    number(start)..end.as_deref().map_or(i128::MAX, number)
}

impl Ranges {
    pub fn all() -> Self {
        Self(vec![(Vec::new(), None)])
    }

    /// The values that are in any of the spans.
    pub fn of(spans: impl IntoIterator<Item = Span>) -> Self {
        let mut spans: Vec<_> = spans.into_iter().filter(|(start, end)| is_before(start, end.as_deref())).collect();
        spans.sort();
        spans.dedup_by(|(start, end), (_, earlier_end)| {
            let overlaps = is_before(start, earlier_end.as_deref());
            if overlaps {
                *earlier_end = earlier_end.take().zip(end.take()).map(|(a, b)| a.max(b));
            }
            overlaps
        });
        Self(spans)
    }

    pub fn spans(&self) -> &[Span] {
        &self.0
    }

    pub fn and(&self, other: &Self) -> Self {
        let overlap = |a: &Span, b: &Span| (a.0.clone().max(b.0.clone()), a.1.iter().chain(&b.1).min().cloned());
        Self::of(self.0.iter().flat_map(|span| {
            other
                .from(&span.0)
                .iter()
                .take_while(|other| is_before(&other.0, span.1.as_deref()))
                .map(move |other| overlap(span, other))
        }))
    }

    /// The spans that end after this value.
    fn from(&self, value: &[u8]) -> &[Span] {
        &self.0[self.0.partition_point(|(_, end)| !is_before(value, end.as_deref()))..]
    }

    pub fn contains(&self, value: &[u8]) -> bool {
        self.from(value).first().is_some_and(|(start, _)| start.as_slice() <= value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_combine_like_sets() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut spans = || {
                (0..random.usize(..4))
                    .map(|_| (vec![random.u8(..8)], Some(vec![random.u8(..9)]).filter(|end| end[0] < 8)))
                    .collect::<Vec<Span>>()
            };
            let (a, b) = (spans(), spans());
            let both = Ranges::of(a.clone()).and(&Ranges::of(b.clone()));
            for value in (0..9).map(|value| [value]) {
                let is_in = |spans: &[Span]| {
                    spans
                        .iter()
                        .filter(|(start, end)| start[..] <= value[..] && is_before(&value, end.as_deref()))
                        .count()
                };
                assert_eq!(both.contains(&value), is_in(&a) > 0 && is_in(&b) > 0, "seed {seed}");
                assert!(is_in(both.spans()) <= 1, "seed {seed}");
            }
        }
    }
}
