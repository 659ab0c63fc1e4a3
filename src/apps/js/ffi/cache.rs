//! The atoms, class ids and object shapes that are looked up or made once for each QuickJS context.

use std::cell::RefCell;
use std::rc::Rc;

use rquickjs::qjs::{self, JSAtom, JSClassID, JSContext, JSValue};
use rquickjs::{Ctx, Result, Value};

use super::shapes::Shapes;
use crate::apps::context::flat_object::FlatWriter;

/// What this folder keeps for one QuickJS context.
pub struct Cache {
    pub shapes: RefCell<Shapes>,
    pub flat_writer: RefCell<FlatWriter>,
    /// The JSON of the first member names that were written, each with its colon. The cache owns the atoms.
    pub member_names: RefCell<foldhash::HashMap<JSAtom, Box<[u8]>>>,
    /// Keeps the shape that every new object begins with alive.
    empty_object: JSValue,
    pub to_json: JSAtom,
    pub exact_json: JSAtom,
    pub object_class: JSClassID,
    pub array_class: JSClassID,
    pub event_class: JSClassID,
}

thread_local! {
    /// The cache of each context. A context's own opaque pointer can't hold it, since rquickjs uses that. A thread
    /// seldom has more than one context.
    static CACHES: RefCell<Vec<(*mut JSContext, Rc<Cache>)>> = const { RefCell::new(Vec::new()) };
}

/// Creates a context's cache. This must precede every other call into this folder, and [`uninstall`] must be called
/// before the context is freed.
pub fn install(js: &Ctx<'_>) -> Result<()> {
    let (object, array) = (rquickjs::Object::new(js.clone())?, rquickjs::Array::new(js.clone())?);
    let raw = js.as_raw().as_ptr();
    // SAFETY: the context and both values are alive.
    unsafe {
        let cache = Cache {
            shapes: RefCell::default(),
            flat_writer: RefCell::default(),
            member_names: RefCell::default(),
            empty_object: qjs::JS_DupValue(raw, object.as_raw()),
            to_json: qjs::JS_NewAtom(raw, c"toJSON".as_ptr()),
            exact_json: qjs::JS_NewAtom(raw, c"exactJson".as_ptr()),
            object_class: qjs::JS_GetClassID(object.as_raw()),
            array_class: qjs::JS_GetClassID(array.as_raw()),
            event_class: qjs::JS_NewClassID(qjs::JS_GetRuntime(raw), &mut 0),
        };
        CACHES.with_borrow_mut(|caches| caches.push((raw, Rc::new(cache))));
    }
    Ok(())
}

pub fn uninstall(js: &Ctx<'_>) {
    let raw = js.as_raw().as_ptr();
    let own = CACHES.try_with(|caches| caches.borrow_mut().extract_if(.., |(context, _)| *context == raw).next());
    if let Ok(Some((_, cache))) = own {
        // SAFETY: all of these were made in this context, which is still alive.
        unsafe {
            cache.shapes.take().free(raw);
            cache.member_names.take().into_keys().for_each(|atom| qjs::JS_FreeAtom(raw, atom));
            qjs::JS_FreeValue(raw, cache.empty_object);
            qjs::JS_FreeAtom(raw, cache.to_json);
            qjs::JS_FreeAtom(raw, cache.exact_json);
        }
    }
}

#[inline]
pub fn cache(raw: *mut JSContext) -> Rc<Cache> {
    let own =
        CACHES.with_borrow(|caches| caches.iter().find(|(context, _)| *context == raw).map(|(_, cache)| cache.clone()));
    own.expect("an engine installs its cache before it runs any code")
}

/// Whether a value is an object of no built-in class.
pub fn is_ordinary(value: &Value<'_>) -> bool {
    // SAFETY: this only reads the class of a live value.
    unsafe { qjs::JS_GetClassID(value.as_raw()) == cache(value.ctx().as_raw().as_ptr()).object_class }
}
