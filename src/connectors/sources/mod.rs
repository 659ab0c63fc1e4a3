//! The classes of source, one to a file or folder. `batch` and `file_reader` are the code that they share.

mod batch;
mod file_reader;
pub mod folder;
pub mod ftp;
pub mod jdbc;
pub mod perf;
