//! The value of one cell of a SQL table or a materialized view: some rows, each after its number of copies and its
//! length. Those two are variable-length integers of 7 bits a byte, low bits first.

#[inline]
fn push_varint(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
pub fn push_cell_row(cell: &mut Vec<u8>, row: &[u8], copies: u64) {
    push_varint(cell, copies);
    push_varint(cell, row.len() as u64);
    cell.extend_from_slice(row);
}

/// Each row of a cell, with its number of copies.
#[inline]
pub fn cell_rows(mut cell: &[u8]) -> impl Iterator<Item = (&[u8], u64)> + Clone {
    std::iter::from_fn(move || {
        let (copies, length) = (take_varint(&mut cell)?, take_varint(&mut cell)?);
        Some((cell.split_off(..length as usize)?, copies))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_keeps_its_rows_and_their_copies() {
        let (rows, mut cell) = ([(&[][..], 1), (&[9; 300][..], u64::MAX), (&[0][..], 128)], Vec::new());
        rows.iter().for_each(|(row, copies)| push_cell_row(&mut cell, row, *copies));
        assert_eq!(cell_rows(&cell).collect::<Vec<_>>(), rows);
    }
}
