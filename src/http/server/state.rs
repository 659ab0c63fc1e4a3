//! What all HTTP workers share, and every handler is given.

use std::sync::Arc;

use actix_web::web;

use super::body::Bodies;
use crate::actors::root::Root;
use crate::control::Control;

pub type State = web::Data<Shared>;

pub struct Shared {
    pub control: Arc<Control>,
    pub root: Arc<Root>,
    pub bodies: Bodies,
}

impl Shared {
    pub fn new(control: Arc<Control>) -> Self {
        let root = control.root.clone();
        Self { bodies: Bodies::new(control.admission.body_budget.clone(), &root.settings), control, root }
    }
}
