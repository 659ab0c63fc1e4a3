//! Wall-clock times as values: timestamps, times to live, and expressions such as `now-5d`.

use serde::{Deserialize, Serialize};

use crate::model::error::{Error, Result, quoted};

/// Milliseconds since the Unix epoch.
pub type TimeMs = u64;

/// How long an event may be read after it was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ttl {
    seconds: u64,
}

impl Ttl {
    /// The Reactor API's "for ever": 2^63 - 1 milliseconds.
    pub const INFINITE: Self = Self { seconds: i64::MAX as u64 / 1000 };

    pub fn from_seconds(seconds: u64) -> Self {
        Self { seconds: seconds.min(Self::INFINITE.seconds) }
    }

    pub fn seconds(self) -> u64 {
        self.seconds
    }

    /// The first time at which something written at `written_ms` has expired.
    pub fn expiry_ms(self, written_ms: TimeMs) -> TimeMs {
        written_ms.saturating_add(self.seconds * 1000)
    }

    /// The earliest write time that is still live, or `None` when nothing can have expired.
    pub fn oldest_live_ms(self, now_ms: TimeMs) -> Option<TimeMs> {
        now_ms.checked_sub(self.seconds * 1000).map(|expired| expired + 1)
    }
}

/// The last second of the year 9999.
const SECONDS_MAX: i64 = 253_402_300_799;

/// Reads seconds since the epoch, or `now` followed by any number of terms like `-5d` or `+30s`. A space stands
/// for `+`, which is what a URL makes of one.
pub fn parse_seconds(text: &str, now_seconds: u64) -> Result<u64> {
    let digits =
        |text: &str| text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse::<i64>().ok()).flatten();
    let add_term = |sum: i64, term: &str| {
        let (sign, rest) = term.split_at_checked(1)?;
        let (number, unit) = rest.split_at_checked(rest.len().checked_sub(1)?)?;
        let sign = [("-", -1), ("+", 1), (" ", 1)].into_iter().find(|(symbol, _)| *symbol == sign)?.1;
        let unit = [("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)].into_iter().find(|(symbol, _)| *symbol == unit)?.1;
        sum.checked_add(digits(number)?.checked_mul(sign * unit)?)
    };
    let seconds = match text.strip_prefix("now") {
        Some(terms) => terms.split_inclusive(['s', 'm', 'h', 'd']).try_fold(now_seconds.cast_signed(), add_term),
        None => digits(text),
    };
    let rule = "give seconds since the epoch, or a time like now, now-30s or now-5d-12h";
    match seconds {
        Some(seconds @ 0..=SECONDS_MAX) => Ok(seconds.cast_unsigned()),
        Some(_) => Err(Error::invalid(format!("{} is not between the years 1970 and 9999; {rule}", quoted(text)))),
        None => Err(Error::invalid(format!("{} is not a time; {rule}", quoted(text)))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_000;

    #[test]
    fn any_sum_of_terms_is_added_to_now() {
        for seed in 0..2000 {
            let (mut random, mut text, mut expected) = (fastrand::Rng::with_seed(seed), "now".to_owned(), NOW as i64);
            for _ in 0..random.usize(..5) {
                let (symbol, sign) = random.choice([('-', -1), ('+', 1), (' ', 1)]).unwrap();
                let (unit, seconds) = random.choice([('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)]).unwrap();
                let number = random.i64(0..5000);
                text += &format!("{symbol}{number}{unit}");
                expected += sign * number * seconds;
            }
            assert_eq!(parse_seconds(&text, NOW), Ok(expected as u64), "seed {seed}: {text}");
            assert_eq!(parse_seconds(&expected.to_string(), NOW), Ok(expected as u64), "seed {seed}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        assert_eq!(parse_seconds("now-5d-12h", NOW), Ok(NOW - 475_200));
        let huge = "now+9223372036854775807d";
        for text in [
            "",
            "-5",
            "+5",
            "1.5",
            "NOW",
            "now-",
            "now-5",
            "now5s",
            "now-s",
            "now--5s",
            "now-5w",
            "now-5sx",
            "now-é",
            "now-99999d",
            huge,
            "1800000000000",
        ] {
            assert!(parse_seconds(text, NOW).is_err(), "{text}");
        }
        for seed in 0..5000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let tail: String =
                (0..random.usize(1..7)).map(|_| random.choice(['-', '+', '1', 's', 'd', 'é', 'x']).unwrap()).collect();
            let shape =
                tail.replace('-', "+").replace('d', "s").replace("1111", "1").replace("111", "1").replace("11", "1");
            assert_eq!(
                parse_seconds(&format!("now{tail}"), NOW).is_ok(),
                shape == "+1s" || shape == "+1s+1s",
                "seed {seed}: {tail}"
            );
        }
    }
}
