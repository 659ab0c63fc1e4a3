//! Makes rows of the records below a CSV file's header.

use std::sync::Arc;

use super::header::Header;
use super::lines::Lines;
use super::records::{self, Record};
use crate::connectors::rows::columns::{Column, Columns, Notation};
use crate::connectors::rows::{Cell, Row};
use crate::model::error::{Error, Result};

pub struct RowMapping<'a> {
    pub header: Header,
    columns: &'a Columns,
    /// For each cell of a row, the index of its column in the file, and its name.
    cells: Vec<(usize, Arc<str>)>,
}

/// Calls `visit` with each record below the header that is not blank.
pub fn for_each_record(
    mut lines: Lines<'_>,
    header: &Header,
    mut visit: impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    // What lies above the header need not be CSV.
    lines.skip_to(header.line)?;
    if header.is_in_file {
        records::next(&mut lines, header.dialect)?;
    }
    while let Some(record) = records::next(&mut lines, header.dialect)? {
        if !record.is_blank() {
            visit(record)?;
        }
    }
    Ok(())
}

/// Which columns have a name or some value. The others come from a delimiter at the end of each line, or from a
/// spreadsheet's empty column.
fn used_columns(lines: Lines<'_>, header: &Header, check_running: &dyn Fn() -> Result<()>) -> Result<Vec<bool>> {
    let mut used: Vec<_> = header.names.iter().map(|name| !name.is_empty()).collect();
    if used.contains(&false) {
        for_each_record(lines, header, |record| {
            used.iter_mut().zip(&record.cells).for_each(|(is_used, cell)| *is_used |= !cell.trim().is_empty());
            check_running()
        })?;
    }
    Ok(used)
}

impl<'a> RowMapping<'a> {
    pub fn new(
        lines: Lines<'_>,
        header: Header,
        columns: &'a Columns,
        check_running: &dyn Fn() -> Result<()>,
    ) -> Result<Self> {
        let names = header.unique_names();
        let cells = if columns.0.is_empty() {
            let used = used_columns(lines, &header, check_running)?;
            names.into_iter().map(Arc::from).enumerate().filter(|(column_index, _)| used[*column_index]).collect()
        } else {
            let cell = |column: &Column| Ok((header.position(&column.name, &names)?, column.new_name.clone()));
            let cells: Result<_> = columns.0.iter().map(cell).collect();
            cells.map_err(|error| error.at(format_args!("line {}", header.line)))?
        };
        Ok(Self { header, columns, cells })
    }

    pub fn row(&self, mut cells: Vec<String>, notation: &mut Notation) -> Result<Row> {
        let Header { names, line, is_in_file, .. } = &self.header;
        if !self.header.fits(cells.iter()) {
            let (count, width) = (cells.len(), self.header.width());
            return Err(Error::invalid(match is_in_file {
                true => format!("it has {count} cells, and the header on line {line} has {width}"),
                false => format!("it has {count} cells, and the first row or the setting columns has {width}"),
            }));
        }
        cells.resize(names.len(), String::new());
        if self.columns.0.is_empty() {
            let cell = |(column_index, name): &(usize, Arc<str>)| {
                (name.clone(), Cell::Text(std::mem::take(&mut cells[*column_index])))
            };
            return Ok(Row(self.cells.iter().map(cell).collect()));
        }
        let cell = |((column_index, name), column): (&(usize, Arc<str>), &Column)| {
            Ok((name.clone(), column.convert(Cell::Text(cells[*column_index].clone()), notation)?))
        };
        self.cells.iter().zip(&self.columns.0).map(cell).collect::<Result<_>>().map(Row)
    }
}
