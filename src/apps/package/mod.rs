//! An application's code as it is deployed.

pub mod archive;
pub mod code;
pub mod native;
