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
}

impl Orders {
    /// Hands `take` the same lines every time, in pieces, and returns each user's total.
    pub fn generate(self, mut take: impl FnMut(&[u8]) -> Result) -> Result<BTreeMap<String, i64>> {
        let (mut random, mut totals, mut piece) = (fastrand::Rng::with_seed(7), vec![0; self.keys], Vec::new());
        // Ranks are scattered over the names, so that hot keys are not neighbours.
        let name = |rank: usize| format!("u{:07}", rank * 7_919_113 % 10_000_000);
        for number in 1..=self.events {
            // The chance of a rank is inversely proportional to it, as in Zipf's law.
            let (rank, amount) = (((self.keys + 1) as f64).powf(random.f64()) as usize - 1, random.i64(100..1000));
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
