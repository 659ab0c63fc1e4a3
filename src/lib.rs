//! Flowstead takes events in durably, runs flows over them exactly once against transactional datasets,
//! and serves the results over HTTP.
//!
//! The `flowstead` binary runs applications written in JavaScript. This library is for those written in
//! Rust: implement [`Flowlet`] and [`Procedure`], declare an [`Application`], and hand it to [`serve`].
//!
//! ```no_run
//! use flowstead::{Application, Context, DatasetType, Flow, Flowlet, FlowletDef, Input};
//!
//! struct Count;
//!
//! impl Flowlet for Count {
//!     fn process(&mut self, input: &Input, ctx: &Context) -> flowstead::Result {
//!         ctx.key_value_table("views")?.increment(input.bytes(), 1)
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     let flow = Flow::new("Count").flowlet(FlowletDef::new("count", || Count).from("stream:pages"));
//!     let app = Application::new("Views").stream("pages").dataset("views", DatasetType::KeyValueTable, &[]);
//!     flowstead::serve([app.flow(flow)])
//! }
//! ```

#![warn(missing_docs)]

mod actors;
mod apps;
mod cli;
mod connectors;
mod control;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod http;
mod model;
#[cfg_attr(not(feature = "sql"), allow(dead_code))]
mod sql;
mod storage;

pub use apps::api::builder::application::Application;
pub use apps::api::builder::batch::{MapReduceDef, Workflow};
pub use apps::api::builder::flow::{Flow, FlowletDef, Windows};
pub use apps::api::builder::serving::{ProcedureDef, RunnableDef, Service};
pub use apps::api::datasets::{IndexedTable, KeyValueTable, ObjectStore, Row, Table, TimeseriesTable};
pub use apps::api::handlers::{Flowlet, Procedure};
pub use apps::api::jobs::{Group, Item, MapReduce};
pub use apps::api::kiji::KijiTable;
pub use apps::api::services::Runnable;
pub use apps::api::sql_table::SqlTable;
pub use apps::api::windows::Window;
pub use apps::context::Context;
pub use apps::context::outputs::Route;
pub use apps::failure::{Failure, Result};
pub use apps::payload::{Call, Input, Reply, Request};
#[doc(hidden)]
pub use cli::main;
pub use cli::serve;
pub use model::dataset::DatasetType;
pub use model::log_line::Level;
pub use model::spec::{OnFailure, Partition};
pub use storage::dataset::cells::Scan;
