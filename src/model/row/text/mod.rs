//! SQL values as text. What [`write`] prints, [`push_parsed`] reads back exactly, and it is what ad-hoc results show.

mod interval;
mod numeric;
mod scalar;
#[cfg(test)]
mod tests;
mod time;

pub use self::numeric::{Digits, has_precision};
pub use self::scalar::{of_integer, push_parsed, write};
pub use self::time::{DAY_US, parse_timestamp};
