//! The value of one cell of a SQL table or a materialized view: some rows, each after its number of copies and its
//! length. Those two are variable-length integers of 7 bits a byte, low bits first.

use crate::model::varint::{push_number, take_number};

#[inline]
pub fn push_cell_row(cell: &mut Vec<u8>, row: &[u8], copies: u64) {
    push_number(cell, copies);
    push_number(cell, row.len() as u64);
    cell.extend_from_slice(row);
}

/// Each row of a cell, with its number of copies.
#[inline]
pub fn cell_rows(mut cell: &[u8]) -> impl Iterator<Item = (&[u8], u64)> + Clone {
    std::iter::from_fn(move || {
        let (copies, length) = (take_number(&mut cell)?, take_number(&mut cell)?);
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
