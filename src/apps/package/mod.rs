//! An application's code as it is deployed.

pub mod archive;
