//! The events of the keyed sum, and the totals that every side must arrive at.

use std::collections::BTreeMap;
use std::io::Write;

use crate::Result;

const EVENT_BYTES: usize = 95;
const EVENTS_PER_PIECE: usize = 20_000;

#[derive(Clone, Copy)]
pub struct Orders {
    pub events: usize,
    pub keys: usize,
    pub users: Users,
}

/// Whose orders they are.
#[derive(Clone, Copy, PartialEq)]
pub enum Users {
    /// The chance of a user's rank is inversely proportional to it, as in Zipf's law.
    Skewed,
    /// Each user orders once before any orders again, in another order each time.
    InTurn,
}

/// A name that looks random, and that no other rank has.
fn hashed_name(rank: usize) -> String {
    let mix = |word: u32| (word ^ word >> 16).wrapping_mul(0x9e37_79b1);
    format!("{:08x}", mix(mix(rank as u32)))
}

impl Orders {
    pub const fn skewed(events: usize, keys: usize) -> Self {
        Self { events, keys, users: Users::Skewed }
    }

    /// Hands `take` the same lines every time, in pieces. For skewed users this returns each one's total. Otherwise it
    /// returns `visits`: the sum over all orders of how many its user has made by then.
    pub fn generate(self, mut take: impl FnMut(&[u8]) -> Result) -> Result<BTreeMap<String, i64>> {
        let (mut random, mut totals, mut piece) = (fastrand::Rng::with_seed(7), vec![0; self.keys], Vec::new());
        // Ranks are scattered over the names, so that hot keys are not neighbours.
        let name = |rank: usize| match self.users {
            Users::Skewed => format!("u{:07}", rank * 7_919_113 % 10_000_000),
            Users::InTurn => hashed_name(rank),
        };
        for number in 1..=self.events {
            let rank = match self.users {
                Users::Skewed => ((self.keys + 1) as f64).powf(random.f64()) as usize - 1,
                // The factors are 1 and a prime, so each turn has every rank.
                Users::InTurn => number * [1, 1_000_003][(number - 1) / self.keys % 2] % self.keys,
            };
            let amount = random.i64(100..1000);
            let (time, item, session) =
                (1_797_750_000_000 + number, random.u32(..1_000_000), random.u32(..1_000_000_000));
            writeln!(
                piece,
                r#"{{"user":"{}","amount":{amount},"time":{time},"item":"sku-{item:06}","session":"{session:09}"}}"#,
                name(rank)
            )?;
            totals[rank] += amount;
            if number % EVENTS_PER_PIECE == 0 || number == self.events {
                check("bytes past whole events", piece.len() % (EVENT_BYTES + 1), 0)?;
                take(&piece)?;
                piece.clear();
            }
        }
        if self.users == Users::InTurn {
            let visits = (0..self.events).map(|earlier| (earlier / self.keys + 1) as i64).sum();
            return Ok([("visits".to_owned(), visits)].into());
        }
        Ok(totals
            .into_iter()
            .enumerate()
            .filter(|(_, total)| *total > 0)
            .map(|(rank, total)| (name(rank), total))
            .collect())
    }
}

pub fn check<T: PartialEq + std::fmt::Debug>(what: &str, found: T, expected: T) -> Result {
    if found == expected {
        Ok(())
    } else {
        Err(format!("wrong {what}: {:.300} instead of {:.300}", format!("{found:?}"), format!("{expected:?}")).into())
    }
}
