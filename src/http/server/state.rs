//! What all HTTP workers share, and every handler is given.

use std::sync::Arc;

use actix_web::web;

use super::body::BodyReader;
use crate::actors::root::Root;
use crate::control::Control;

pub type State = web::Data<SharedState>;

pub struct SharedState {
    pub control: Arc<Control>,
    /// The same as `control.root`.
    pub root: Arc<Root>,
    pub bodies: BodyReader,
}

impl SharedState {
    pub fn new(control: Arc<Control>) -> Self {
        let root = control.root.clone();
        Self { bodies: BodyReader::new(control.admission.body_budget.clone(), &root.settings), control, root }
    }
}
