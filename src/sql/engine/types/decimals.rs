//! The smallest `NUMERIC` that holds a written number.

use crate::model::row::text::Digits;

const PRECISION_MAX: i64 = 38;

/// The digits, the precision and the scale, unless the number needs more digits than a `NUMERIC` has.
pub fn smallest(number: &str) -> Option<(i128, u8, i8)> {
    let number = Digits::parse(number.as_bytes())?;
    let (digits, whole_places) = number.significant();
    if digits.is_empty() {
        return Some((0, 1, 0));
    }
    let scale = (digits.len() as i64 - whole_places).max(0);
    let precision = whole_places.max(0) + scale;
    (precision <= PRECISION_MAX).then(|| Some((number.scaled(scale as i8)?.0, precision as u8, scale as i8)))?
}

/// [`smallest`] for the fewest digits that give this float.
pub fn of_float(number: f64) -> Option<(i128, u8, i8)> {
    smallest(&format!("{number:e}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_has_the_digits_that_it_was_written_with() {
        for (number, decimal) in [(0.908, (908, 3, 3)), (-1200.0, (-1200, 4, 0)), (0.001, (1, 3, 3)), (0.0, (0, 1, 0))]
        {
            assert_eq!(of_float(number), Some(decimal));
        }
        assert_eq!([1e-50, 1e38, f64::NAN].map(of_float), [None; 3]);
    }
}
