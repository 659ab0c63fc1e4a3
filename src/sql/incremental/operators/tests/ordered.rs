use fastrand::Rng;

use super::harness::*;
use crate::model::row::Datum;
use crate::model::row::sort_key::{Direction, push_directed};
use crate::model::view_plan::{Expiry, NeighborCall, Neighbors, Operator, Ranking, SortColumn, TopN};

fn random_window(random: &mut Rng) -> (Vec<usize>, Vec<SortColumn>, Option<Expiry>) {
    let partition = [&[][..], &[KEY], &[FLAG, TIME]][random.usize(..3)].to_vec();
    let columns = [&[][..], &[NUMBER], &[NUMBER], &[TEXT, TIME]][random.usize(..4)];
    let mut direction = || Direction { is_descending: random.bool(), has_nulls_first: random.bool() };
    let order = columns.iter().map(|&column| SortColumn { column, direction: direction() }).collect();
    let expiry = (partition.len() == 2).then(|| expiry(0));
    (partition, order, expiry)
}

fn sorted<'a>(rows: Vec<&'a [u8]>, order: &[SortColumn]) -> Vec<(Vec<u8>, &'a [u8])> {
    let key = |row| {
        let mut key = Vec::new();
        order.iter().for_each(|sort| push_directed(&mut key, Datum::at(row, sort.column), sort.direction));
        key
    };
    let mut rows: Vec<_> = rows.into_iter().map(|row| (key(row), row)).collect();
    rows.sort();
    rows
}

#[test]
fn top_rows_equal_their_recomputation() {
    for seed in 0..240 {
        let random = &mut Rng::with_seed(seed);
        let (partition, order, expiry) = random_window(random);
        let ranking = [Ranking::RowNumber, Ranking::Rank, Ranking::DenseRank][seed as usize % 3];
        let bounds = [(0, 1), (0, 1), (0, 3), (2, 5), (0, 25), (9, 10), (4, u64::MAX), (0, 0), (3, 2)];
        let (offset, rank_max) = bounds[random.usize(..bounds.len())];
        let plan = TopN { partition, order, ranking, offset, rank_max, appends_rank: random.bool(), expiry };
        let mut harness = Harness::new(Operator::TopN(plan.clone()), &TYPES, &[seed % 2 == 1], &[]);
        harness.run_random(seed, plan.expiry.is_some(), |harness, effects| {
            let mut expected = Bag::new();
            for rows in partitions(&harness.inputs[0], &plan.partition).into_values() {
                let (rows, mut rank) = (sorted(rows, &plan.order), 0);
                for (index, (key, own)) in rows.iter().enumerate() {
                    if ranking == Ranking::RowNumber || index == 0 || rows[index - 1].0 != *key {
                        rank = if ranking == Ranking::DenseRank { rank + 1 } else { index as u64 + 1 };
                    }
                    let appended = if plan.appends_rank { row(&[Datum::Int(rank as i64)]) } else { Vec::new() };
                    add(&mut expected, &[own, &appended[..]].concat(), i64::from(offset < rank && rank <= rank_max));
                }
            }
            assert_eq!(harness.output, expected);
            assert_eq!(effects.changes.consolidated().len(), effects.changes.len());
        });
    }
}

#[test]
fn neighbors_equal_their_recomputation() {
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let (partition, order, expiry) = random_window(random);
        let call = |column| NeighborCall {
            column,
            distance: [-1, -1, 1, 0, -3, 7, i64::MIN, i64::MAX][random.usize(..8)],
            default: row(&[Datum::Int(-7)]),
        };
        let plan = Neighbors { partition, order, calls: [TIME, NUMBER].map(call).to_vec(), expiry };
        let mut harness = Harness::new(Operator::Neighbors(plan.clone()), &TYPES, &[seed % 3 == 1], &[]);
        harness.run_random(seed, plan.expiry.is_some(), |harness, _| {
            let mut expected = Bag::new();
            for rows in partitions(&harness.inputs[0], &plan.partition).into_values() {
                let rows = sorted(rows, &plan.order);
                for (index, (_, own)) in rows.iter().enumerate() {
                    let value = |call: &NeighborCall| {
                        let neighbor = index.checked_add_signed(call.distance as isize).and_then(|it| rows.get(it));
                        neighbor.map_or(Datum::Int(-7), |(_, neighbor)| Datum::at(neighbor, call.column))
                    };
                    add(&mut expected, &[own, &row(&plan.calls.iter().map(value).collect::<Vec<_>>())[..]].concat(), 1);
                }
            }
            assert_eq!(harness.output, expected);
        });
    }
}
