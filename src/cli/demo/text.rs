//! The text that the demo counts.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::model::error::{Error, Result};
use crate::model::text::Lines;

const SAMPLE: &str = include_str!("../../../examples/sample.txt");

pub struct Text<'a> {
    /// The text's file, or `None` for the built-in sample.
    file: Option<&'a Path>,
    line_bytes_max: usize,
    /// The number of lines that are not empty.
    pub lines: u64,
    pub bytes: u64,
}

impl<'a> Text<'a> {
    /// Reads the whole text once, so that a bad one is refused before any of it is counted.
    pub fn validate(file: Option<&'a Path>, line_bytes_max: usize) -> Result<Self> {
        let mut text = Self { file, line_bytes_max, lines: 0, bytes: 0 };
        text.measure().map_err(|error| error.at(text.name()))?;
        Ok(text)
    }

    fn measure(&mut self) -> Result<()> {
        let mut lines = self.open()?;
        while let Some(line) = lines.next_line()? {
            if line.contains(&0) {
                return Err(Error::invalid("it holds NUL bytes, so it is not a text file"));
            }
            self.lines += u64::from(!line.is_empty());
        }
        self.bytes = lines.bytes_read();
        Ok(())
    }

    pub fn name(&self) -> String {
        self.file.map_or("the built-in sample".to_owned(), |file| file.display().to_string())
    }

    pub fn open(&self) -> Result<Lines<'static>> {
        let source: Box<dyn Read + Send> = match self.file {
            Some(path) if path.metadata().is_ok_and(|file| !file.is_file()) => {
                return Err(Error::invalid("it is not a regular file"));
            }
            Some(path) => Box::new(File::open(path).map_err(|error| Error::invalid(error.to_string()))?),
            None => Box::new(SAMPLE.as_bytes()),
        };
        Lines::new(source, self.line_bytes_max)
    }
}
