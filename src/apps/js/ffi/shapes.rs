//! A cache of the layouts of parsed objects, which QuickJS calls shapes.

use rquickjs::qjs::{self, JSAtom, JSContext, JSValue};

use super::values::new_atom;

const SHAPES_MAX: usize = 512;
const BRANCHES_MAX: usize = 16;
const MEMBERS_MAX: usize = 64;
const NAME_BYTES_MAX: usize = 64;

/// The sequences of member names that have been seen, as a tree. Each node keeps an object with those members
/// alive, so that QuickJS finds that layout again instead of building it for every object.
#[derive(Default)]
pub struct Shapes {
    first: Vec<usize>,
    nodes: Vec<ShapeNode>,
}

struct ShapeNode {
    name: Box<str>,
    atoms: Vec<JSAtom>,
    example: JSValue,
    next: Vec<usize>,
}

/// The node of [`Shapes`] that an object's members have led to so far.
#[derive(Clone, Copy)]
pub enum ShapeCursor {
    Start,
    At(usize),
    Outside,
}

impl Shapes {
    /// # Safety
    /// `raw` must be the context that the shapes were made in.
    pub unsafe fn free(self, raw: *mut JSContext) {
        for shape in self.nodes {
            // SAFETY: each node owns its example and its last atom.
            unsafe {
                qjs::JS_FreeValue(raw, shape.example);
                shape.atoms.last().inspect(|atom| qjs::JS_FreeAtom(raw, **atom));
            }
        }
    }

    /// The atom of the member name that leads to a node. The node owns it.
    #[inline]
    pub fn atom(&self, node: usize) -> Option<JSAtom> {
        self.nodes[node].atoms.last().copied()
    }

    /// The node that one more member leads to. A missing node is added, unless that would pass a bound.
    #[inline]
    pub unsafe fn step(&mut self, raw: *mut JSContext, cursor: ShapeCursor, name: &str) -> Option<usize> {
        let (branches, atoms) = match cursor {
            ShapeCursor::Start => (&self.first, [].as_slice()),
            ShapeCursor::At(node) => (&self.nodes[node].next, self.nodes[node].atoms.as_slice()),
            ShapeCursor::Outside => return None,
        };
        if let Some(known) = branches.iter().find(|node| *self.nodes[**node].name == *name) {
            return Some(*known);
        }
        if self.nodes.len() == SHAPES_MAX
            || branches.len() == BRANCHES_MAX
            || atoms.len() == MEMBERS_MAX
            || name.len() > NAME_BYTES_MAX
        {
            return None;
        }
        // SAFETY: the context is alive, and the new node takes the atom and the example.
        let shape = unsafe {
            let atoms = [atoms, &[new_atom(raw, name)?]].concat();
            let example = qjs::JS_NewObject(raw);
            for atom in atoms.iter().filter(|_| !qjs::JS_IsException(example)) {
                qjs::JS_DefinePropertyValue(raw, example, *atom, qjs::JS_NULL, qjs::JS_PROP_C_W_E as _);
            }
            ShapeNode { name: name.into(), atoms, example, next: Vec::new() }
        };
        let node = self.nodes.len();
        self.nodes.push(shape);
        if let ShapeCursor::At(parent) = cursor { &mut self.nodes[parent].next } else { &mut self.first }.push(node);
        Some(node)
    }
}
