//! A t-digest: a sketch of some numbers for approximate percentiles. It keeps few numbers as they are, and merges many
//! into centroids, which are smaller towards both ends.
//!
//! It is stored as the number of its centroids, and if there are any, the least and the greatest number, and each
//! centroid's mean and weight in ascending order. These are floats of 8 bytes, little-endian.

use crate::model::error::Result;
use crate::sql::incremental::operators::state::codec::{Reader, damaged, push_number};

const CENTROIDS_MAX: usize = 200;
/// About how many centroids a merge leaves.
const CENTROIDS_MERGED: f64 = 100.0;

#[derive(Debug, Clone, Copy)]
struct Centroid {
    mean: f64,
    weight: f64,
}

#[derive(Debug, Clone, Default)]
pub struct Digest {
    least: f64,
    greatest: f64,
    centroids: Vec<Centroid>,
    /// The numbers of this step. They are sorted before they are merged, so their order does not matter.
    added: Vec<Centroid>,
}

impl Digest {
    pub fn load(&mut self, head: &mut Reader<'_>) -> Result<()> {
        self.centroids.clear();
        let length = head.length()?;
        let mut float = || head.bytes(8)?.try_into().map(f64::from_le_bytes).map_err(|_| damaged());
        if length > 0 {
            (self.least, self.greatest) = (float()?, float()?);
        }
        for _ in 0..length {
            self.centroids.push(Centroid { mean: float()?, weight: float()? });
        }
        Ok(())
    }

    pub fn add(&mut self, value: f64, weight: i64) {
        self.added.push(Centroid { mean: value, weight: weight as f64 });
    }

    /// Merges what was added, and stores the digest.
    pub fn save(&mut self, head: &mut Vec<u8>) {
        self.absorb();
        push_number(head, self.centroids.len() as u64);
        if !self.centroids.is_empty() {
            let centroids = self.centroids.iter().flat_map(|centroid| [centroid.mean, centroid.weight]);
            [self.least, self.greatest].into_iter().chain(centroids).for_each(|it| head.extend(it.to_le_bytes()));
        }
    }

    fn absorb(&mut self) {
        let total: f64 = self.centroids.iter().chain(&self.added).map(|centroid| centroid.weight).sum();
        for Centroid { mean, weight } in self.added.drain(..) {
            if self.centroids.is_empty() {
                (self.least, self.greatest) = (mean, mean);
            }
            self.least = std::cmp::min_by(self.least, mean, f64::total_cmp);
            self.greatest = std::cmp::max_by(self.greatest, mean, f64::total_cmp);
            // One heavy centroid would be taken for numbers that are spread out between its neighbors.
            let parts = (weight / (total / CENTROIDS_MAX as f64).max(1.0)).ceil();
            self.centroids.extend(std::iter::repeat_n(Centroid { mean, weight: weight / parts }, parts as usize));
        }
        self.centroids.sort_unstable_by(|a, b| a.mean.total_cmp(&b.mean).then(a.weight.total_cmp(&b.weight)));
        if self.centroids.len() > CENTROIDS_MAX {
            self.merge(total);
        }
    }

    fn merge(&mut self, total: f64) {
        let end_of = |index: f64| match (index / CENTROIDS_MERGED).min(1.0) {
            share if share < 0.5 => 2.0 * share * share * total,
            share => (1.0 - 2.0 * (1.0 - share) * (1.0 - share)) * total,
        };
        let (mut index, mut passed) = (1.0, self.centroids[0].weight);
        self.centroids.dedup_by(|next, current| {
            passed += next.weight;
            let is_same = next.mean.to_bits() == current.mean.to_bits();
            let has_room = passed <= end_of(index) || index >= CENTROIDS_MERGED;
            let joins = has_room && (is_same || (next.mean.is_finite() && current.mean.is_finite()));
            if joins {
                current.weight += next.weight;
                let share = next.weight / current.weight;
                current.mean = if is_same { next.mean } else { current.mean * (1.0 - share) + next.mean * share };
            } else {
                index += 1.0;
            }
            joins
        });
    }

    /// Interpolates around the centroid that holds the rank, as `approx_percentile_cont` does in an ad-hoc query.
    pub fn percentile(&self, fraction: f64) -> f64 {
        if fraction <= 0.0 {
            return self.least;
        }
        let mut rank = fraction * self.centroids.iter().map(|centroid| centroid.weight).sum::<f64>();
        let holds = |centroid: &Centroid| {
            let is_within = rank < centroid.weight;
            rank -= if is_within { 0.0 } else { centroid.weight };
            is_within
        };
        let Some(index) = self.centroids.iter().position(holds).filter(|_| fraction < 1.0) else {
            return self.greatest;
        };
        let Centroid { mean, weight } = self.centroids[index];
        let before = index.checked_sub(1).map(|index| self.centroids[index].mean);
        let after = self.centroids.get(index + 1).map(|centroid| centroid.mean);
        let sides = if before.is_some() && after.is_some() { 2.0 } else { 1.0 };
        let width = (after.unwrap_or(mean) - before.unwrap_or(mean)) / sides;
        if !width.is_finite() {
            return mean;
        }
        (mean + (rank / weight - 0.5) * width).max(before.unwrap_or(self.least)).min(after.unwrap_or(self.greatest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the digest and its size.
    fn digest_of(values: &[(f64, i64)], per_step: usize) -> (Digest, usize) {
        let (mut digest, mut head) = (Digest::default(), Vec::new());
        for step in values.chunks(per_step) {
            step.iter().for_each(|(value, weight)| digest.add(*value, *weight));
            head.clear();
            digest.save(&mut head);
            digest.load(&mut Reader(&head)).unwrap();
        }
        (digest, head.len())
    }

    #[test]
    fn few_values_are_kept_as_they_are() {
        let (digest, _) = digest_of(&[(4.0, 1), (1.0, 2), (f64::INFINITY, 1), (2.0, 1)], 1);
        assert_eq!([0.0, 0.2, 0.5, 0.75, 1.0].map(|it| digest.percentile(it)), [1.0, 1.0, 2.0, 4.0, f64::INFINITY]);
    }

    #[test]
    fn many_values_take_bounded_space_and_give_a_near_percentile() {
        let ascending: Vec<_> = (0..10_000).map(|value| (f64::from(value), 1)).collect();
        let mut shuffled = ascending.clone();
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        for (values, per_step) in [(&ascending, 37), (&shuffled, 37), (&shuffled, 10_000)] {
            let (digest, bytes) = digest_of(values, per_step);
            assert!(bytes < 16 * (CENTROIDS_MAX + 2));
            for fraction in [0.01, 0.25, 0.5, 0.9, 0.999] {
                assert!((digest.percentile(fraction) - fraction * 10_000.0).abs() < 50.0, "{fraction} by {per_step}");
            }
        }
        assert_eq!(digest_of(&[(1.0, 1), (5.0, 1 << 40), (9.0, 1)], 1).0.percentile(0.3), 5.0);
    }
}
