//! Limits failed log-ins. A try counts as failed from its beginning, so that many at once gain nothing.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use parking_lot::Mutex;

use crate::model::access::UserName;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result};

const WINDOW_MS: u64 = 60_000;
const COUNTERS_MAX: usize = 100_000;

/// An address, a name, or both. The limit on a name alone is high, so that a stranger can't easily lock a user out.
type LoginOrigin = (Option<IpAddr>, Option<UserName>);

#[derive(Default)]
pub struct Throttle(Mutex<HashMap<LoginOrigin, (TimeMs, u32)>>);

fn limits(address: IpAddr, name: &UserName) -> [(LoginOrigin, u32); 3] {
    // One client usually has a whole /64.
    let address = Some(match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    });
    [((address, Some(name.clone())), 5), ((address, None), 50), ((None, Some(name.clone())), 100)]
}

impl Throttle {
    pub fn check(&self, address: IpAddr, name: &UserName, now_ms: TimeMs) -> Result<()> {
        self.admit(address, name, now_ms, false)
    }

    pub fn begin(&self, address: IpAddr, name: &UserName, now_ms: TimeMs) -> Result<()> {
        self.admit(address, name, now_ms, true)
    }

    fn admit(&self, address: IpAddr, name: &UserName, now_ms: TimeMs, counts: bool) -> Result<()> {
        let (limits, mut failure_counts) = (limits(address, name), self.0.lock());
        let is_current = |since_ms: TimeMs| now_ms.abs_diff(since_ms) < WINDOW_MS;
        if failure_counts.len() >= COUNTERS_MAX {
            failure_counts.retain(|_, (since_ms, _)| is_current(*since_ms));
        }
        let is_at_limit = |(origin, limit): &(LoginOrigin, u32)| {
            failure_counts.get(origin).is_some_and(|(since_ms, count)| is_current(*since_ms) && count >= limit)
        };
        if failure_counts.len() >= COUNTERS_MAX || limits.iter().any(is_at_limit) {
            return Err(Error::new(Kind::Throttled, "too many log-ins have failed; wait a minute"));
        }
        for (origin, _) in limits.into_iter().filter(|_| counts) {
            let failures = failure_counts.entry(origin).or_default();
            *failures = if is_current(failures.0) { (failures.0, failures.1 + 1) } else { (now_ms, 1) };
        }
        Ok(())
    }

    pub fn succeed(&self, address: IpAddr, name: &UserName) {
        for (origin, _) in limits(address, name) {
            self.0.lock().entry(origin).and_modify(|(_, count)| *count = count.saturating_sub(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_are_limited_by_address_and_by_name_for_a_minute() {
        let (throttle, start_ms) = (Throttle::default(), 1_000_000);
        let tries = |count: u8, origin: &dyn Fn(u8) -> (u8, String), after_ms: u64| {
            let begin = |(host, name): (u8, String)| {
                throttle.begin([10, 0, 0, host].into(), &UserName::parse(&name).unwrap(), start_ms + after_ms)
            };
            (0..count).filter(|number| begin(origin(*number)).is_ok()).count()
        };
        assert_eq!(tries(9, &|_| (1, "a".into()), 0), 5);
        assert_eq!(tries(99, &|number| (1, format!("u{number}")), 0), 45);
        assert_eq!(tries(200, &|number| (number + 2, "a".into()), 59_999), 95);
        assert_eq!(tries(9, &|_| (1, "a".into()), 60_000), 5);
    }

    #[test]
    fn no_one_logs_in_while_all_counters_are_taken() {
        let (throttle, start_ms) = (Throttle::default(), 1_000_000);
        let begin = |host: u32, user: u32, after_ms: u64| {
            let name = UserName::parse(&format!("u{user}")).unwrap();
            throttle.begin(host.to_be_bytes().into(), &name, start_ms + after_ms).map_err(|error| error.kind)
        };
        let counters = || throttle.0.lock().len();
        // A new name from a new address takes three counters, and a new pair of known ones takes one.
        (0..33_333).for_each(|number| begin(number, number, 0).unwrap());
        assert_eq!((begin(0, 1, 0), counters()), (Ok(()), 100_000));
        assert_eq!((begin(0, 2, 59_999), counters()), (Err(Kind::Throttled), 100_000));
        assert_eq!((begin(0, 2, 60_000), counters()), (Ok(()), 3));
    }
}
