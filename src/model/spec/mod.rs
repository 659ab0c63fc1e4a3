//! What an application declares, whatever its language, and the rules that a declaration must keep.

mod app;
mod earlier_names;
mod flow;
mod job;
mod limits;
mod renames;

pub use self::app::{AppSpec, Arguments, ProcedureSpec, RunnableSpec, ServiceSpec};
pub use self::earlier_names::{NewNames, renamed};
pub use self::flow::{FlowSpec, FlowletSpec, InputSource, KeySpec, OnFailure, Partition};
pub use self::job::{JobInput, MapReduceSpec, Step, WorkflowSpec};
pub use self::limits::{INSTANCES_MAX, check_instances};
pub use self::renames::{Renames, first_lost_in_upgrade};
