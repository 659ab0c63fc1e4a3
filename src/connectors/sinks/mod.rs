//! The classes of sink, one to a file or folder. `file_writer` is the code that the three sinks of files share, and
//! [`delivery`](super::delivery) drives them all.

pub mod dataset;
mod file_writer;
pub mod folder;
pub mod ftp;
pub mod hdfs;
pub mod jdbc;
pub mod webhook;
