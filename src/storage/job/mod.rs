//! The storage of jobs: input splits, the shuffle, and staged output.

pub mod shuffle;
pub mod splits;
pub mod staging;
