//! Checks that transactions on lists fit one serial order, which also respects real time. Each reads some lists and
//! then appends its own number to some, so a list shows who wrote it and in which order.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

pub type Lists = HashMap<String, Vec<usize>>;

pub struct Transaction {
    pub appends: Vec<String>,
    /// What the transaction read, and when it ran. `None` if its outcome is unknown.
    pub seen: Option<(Lists, Range<u64>)>,
}

/// A transaction's number is its index.
pub fn check(history: &[Transaction], lists: &Lists) -> Result<(), String> {
    let list = |key: &String| lists.get(key).map_or(&[][..], Vec::as_slice);
    let mut edges: BTreeSet<_> =
        lists.values().flat_map(|list| list.windows(2)).map(|pair| (pair[0], pair[1])).collect();
    for (number, Transaction { appends, seen }) in history.iter().enumerate() {
        let applied = appends.iter().filter(|key| list(key).contains(&number)).count();
        let anywhere = lists.values().flatten().filter(|other| **other == number).count();
        if anywhere != applied || (applied != appends.len() && (applied > 0 || seen.is_some())) {
            return Err(format!("{number} is lost, repeated or in part"));
        }
        let Some((reads, time)) = seen else { continue };
        for (key, read) in reads {
            let unread =
                list(key).strip_prefix(read.as_slice()).ok_or(format!("{number} read what {key} never held"))?;
            edges.extend(read.last().map(|writer| (*writer, number)));
            edges.extend(unread.first().filter(|writer| **writer != number).map(|writer| (number, *writer)));
        }
        let has_ended = |other: &usize| history[*other].seen.as_ref().is_some_and(|(_, other)| other.end < time.start);
        edges.extend((0..history.len()).filter(has_ended).map(|earlier| (earlier, number)));
    }
    let mut waits = vec![0; history.len()];
    edges.iter().for_each(|(_, to)| waits[*to] += 1);
    let mut free: Vec<_> = (0..history.len()).filter(|number| waits[*number] == 0).collect();
    while let Some(number) = free.pop() {
        for (_, to) in edges.range((number, 0)..(number + 1, 0)) {
            waits[*to] -= 1;
            free.extend((waits[*to] == 0).then_some(to));
        }
    }
    waits
        .iter()
        .position(|waits| *waits > 0)
        .map_or(Ok(()), |number| Err(format!("{number} has no place in any order")))
}

#[test]
fn the_checker_finds_each_anomaly() {
    let lists = |lists: &[(&str, &[usize])]| {
        lists.iter().map(|(key, list)| (key.to_string(), list.to_vec())).collect::<Lists>()
    };
    let ran = |reads: &[(&str, &[usize])], appends: &str, time| Transaction {
        appends: appends.chars().map(String::from).collect(),
        seen: Some((lists(reads), time)),
    };
    let both = lists(&[("a", &[0]), ("b", &[1])]);
    assert_eq!(check(&[ran(&[("b", &[])], "a", 0..5), ran(&[("a", &[0])], "b", 1..6)], &both), Ok(()));
    for (anomaly, history, cause) in [
        ("write skew", [ran(&[("b", &[])], "a", 0..5), ran(&[("a", &[])], "b", 1..6)], "any order"),
        ("a stale read", [ran(&[], "a", 0..1), ran(&[("a", &[])], "b", 2..3)], "any order"),
        ("a lost update", [ran(&[], "a", 0..5), ran(&[], "ab", 1..6)], "lost"),
        ("a dirty read", [ran(&[], "a", 0..5), ran(&[("c", &[0])], "b", 1..6)], "never held"),
    ] {
        assert!(check(&history, &both).unwrap_err().contains(cause), "{anomaly}");
    }
}
