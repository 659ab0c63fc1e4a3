//! An application's code as it is deployed: the archive of one in JavaScript, the factories of one in Rust, and the
//! trait through which the runtime builds instances of either.

pub mod archive;
pub mod code;
pub mod native;
