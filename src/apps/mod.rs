//! The programming model. From the bottom up: `failure` and `payload` are what crosses a handler's boundary, `context`
//! is what an instance works through, `api` is the public Rust API, `package` is an application's code as it is
//! deployed, and `js` implements the API's traits in JavaScript.

pub mod api;
pub mod context;
pub mod failure;
pub mod input_key;
pub mod js;
pub mod package;
pub mod payload;
