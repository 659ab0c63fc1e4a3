//! What all HTTP workers share, and every handler is given.

use std::sync::Arc;

use actix_web::web;
use tokio::sync::Semaphore;

use super::admission::Load;
use super::audit;
use super::body::Bodies;
use crate::actors::root::Root;
use crate::control::Control;

const BACKUPS_MAX: usize = 2;

pub type State = web::Data<Shared>;

pub struct Shared {
    pub control: Arc<Control>,
    pub root: Arc<Root>,
    pub bodies: Bodies,
    pub load: Load,
    pub refusals: audit::Refusals,
    pub backups: Arc<Semaphore>,
}

impl Shared {
    pub fn new(control: Arc<Control>) -> Self {
        let root = control.root.clone();
        Self {
            bodies: Bodies::new(&root.settings),
            load: Load::new(&root.settings),
            refusals: Default::default(),
            backups: Arc::new(Semaphore::new(BACKUPS_MAX)),
            control,
            root,
        }
    }
}
