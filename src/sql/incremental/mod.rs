//! Keeps the rows of a materialized view current: it turns changes of the view's inputs into changes of its rows, with
//! state in the store. All of it is plain synchronous code that needs no DataFusion, and that an actor drives.

pub mod dataflow;
pub mod evaluator;
mod expression;
pub mod map;
pub mod operators;
pub mod parallel;
pub mod stateless;
pub mod step;
