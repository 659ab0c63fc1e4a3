//! A cache of the layouts of objects, which QuickJS calls shapes. An object whose members have been seen before, in the
//! same order, is built in one step and read without a lookup.

use std::rc::Rc;

use rquickjs::qjs::{self, JSAtom, JSContext, JSValue};

use super::layout::KnownLayout;
use super::values::new_atom;
use crate::apps::context::flat_object::Members;
use crate::model::text::to_json;

const SHAPES_MAX: usize = 512;
const BRANCHES_MAX: usize = 16;
const MEMBERS_MAX: usize = 64;
const NAME_BYTES_MAX: usize = 64;
/// Objects that are keyed by ids can fill the cache. It begins anew once it has had no room this many times.
const REFUSALS_MAX: u32 = 1 << 17;

/// The sequences of member names that have been seen, as a tree. Each node keeps an object with those members
/// alive, which no JavaScript can reach, and with it QuickJS's shape.
pub struct Shapes {
    layout: Option<KnownLayout>,
    first: Vec<usize>,
    nodes: Vec<ShapeNode>,
    by_address: foldhash::HashMap<usize, usize>,
    refusals: u32,
    /// The values of the objects that are being built, innermost last. Their builders own them.
    pub pending_values: Vec<JSValue>,
}

struct ShapeNode {
    /// The name of the last member.
    name: Box<str>,
    /// That member's label, and its first 16 bytes with their mask, which are compared without a call of `memcmp`.
    label: Rc<[u8]>,
    label_start: (u128, u128),
    atoms: Vec<JSAtom>,
    members: Rc<Members>,
    example: JSValue,
    /// The size of the example's slots, or `None` if its shape can't be given to other objects.
    slots_bytes: Option<usize>,
    next: Vec<usize>,
}

/// The node of [`Shapes`] that an object's members have led to so far, or `None` before its first member.
pub type ShapeCursor = Option<usize>;

impl Default for Shapes {
    fn default() -> Self {
        let (first, nodes, by_address, refusals, pending_values) = Default::default();
        Self { layout: KnownLayout::check(), first, nodes, by_address, refusals, pending_values }
    }
}

/// The unsafe functions here need `raw` to be the live context that the shapes were made in.
impl Shapes {
    pub unsafe fn free(self, raw: *mut JSContext) {
        for shape in self.nodes {
            // SAFETY: each node owns its example and its last atom.
            unsafe {
                qjs::JS_FreeValue(raw, shape.example);
                shape.atoms.last().inspect(|atom| qjs::JS_FreeAtom(raw, **atom));
            }
        }
    }

    /// Empties a cache that is full of the wrong shapes. No cursor may be in use.
    #[inline]
    pub unsafe fn renew_if_useless(&mut self, raw: *mut JSContext) {
        if self.refusals > REFUSALS_MAX {
            // SAFETY: as the caller promises.
            unsafe { std::mem::take(self).free(raw) }
        }
    }

    #[inline]
    fn branches(&self, cursor: ShapeCursor) -> &[usize] {
        cursor.map_or(&self.first, |node| &self.nodes[node].next)
    }

    /// The node of the next member, if `json` begins with a name that is known there, and the length of that name with
    /// its colon.
    #[inline]
    pub fn step_by_label(&self, cursor: ShapeCursor, json: &[u8]) -> Option<(usize, usize)> {
        self.branches(cursor).iter().find_map(|node| {
            let ShapeNode { label, label_start: (start, mask), .. } = &self.nodes[*node];
            let is_match = match json.first_chunk() {
                Some(word) => {
                    u128::from_le_bytes(*word) & mask == *start && (label.len() <= 16 || json.starts_with(label))
                }
                None => json.starts_with(label),
            };
            is_match.then_some((*node, label.len()))
        })
    }

    pub fn step_by_atom(&self, cursor: ShapeCursor, atom: JSAtom) -> Option<usize> {
        self.branches(cursor).iter().copied().find(|node| self.nodes[*node].atoms.last() == Some(&atom))
    }

    /// Whether a node could be added. If not, this counts as a refusal.
    pub fn has_room(&mut self, cursor: ShapeCursor) -> bool {
        let has_room = self.nodes.len() < SHAPES_MAX
            && self.branches(cursor).len() < BRANCHES_MAX
            && cursor.is_none_or(|node| self.nodes[node].atoms.len() < MEMBERS_MAX);
        self.refusals = self.refusals.saturating_add(u32::from(!has_room));
        has_room
    }

    /// The node that one more member leads to. A missing node is added, unless that would pass a bound.
    pub unsafe fn step(&mut self, raw: *mut JSContext, cursor: ShapeCursor, name: &str) -> Option<usize> {
        if let Some(known) = self.branches(cursor).iter().find(|node| *self.nodes[**node].name == *name) {
            return Some(*known);
        }
        // A name that is an index is listed before the others, whatever its slot.
        let may_be_index = name.starts_with(|first: char| first.is_ascii_digit());
        if may_be_index || name.len() > NAME_BYTES_MAX || !self.has_room(cursor) {
            return None;
        }
        let (node, parent) = (self.nodes.len(), cursor.map(|node| &self.nodes[node]));
        let (mut atoms, mut labels) =
            parent.map_or_else(Default::default, |parent| (parent.atoms.clone(), parent.members.labels.clone()));
        let label: Rc<[u8]> = [to_json(&name).as_slice(), b":"].concat().into();
        if labels.contains(&label) {
            return None;
        }
        labels.push(label.clone());
        let word = |(word, mask): (u128, u128), byte: &u8| (word << 8 | u128::from(*byte), mask << 8 | 0xff);
        let label_start = label.iter().take(16).rev().fold((0, 0), word);
        // SAFETY: the context is alive, and the new node takes the atom and the example.
        let (example, slots_bytes) = unsafe {
            let atom = *atoms.push_mut(new_atom(raw, name)?);
            let nulls = vec![qjs::JS_NULL; atoms.len()];
            let Some(example) = define_all(raw, qjs::JS_NewObject(raw), &atoms, &nulls) else {
                qjs::JS_FreeAtom(raw, atom);
                return None;
            };
            (example, self.layout.map(|layout| (layout.shape_address(example), layout.slots_bytes(raw, example))))
        };
        self.by_address.extend(slots_bytes.map(|(address, _)| (address, node)));
        self.nodes.push(ShapeNode {
            name: name.into(),
            label,
            label_start,
            atoms,
            members: Rc::new(Members {
                shape: node,
                frame_bytes: 1 + labels.iter().map(|label| label.len() + 1).sum::<usize>(),
                labels,
            }),
            example,
            slots_bytes: slots_bytes.map(|(_, bytes)| bytes),
            next: Vec::new(),
        });
        cursor.map_or(&mut self.first, |parent| &mut self.nodes[parent].next).push(node);
        Some(node)
    }

    /// The node that has these members, unless they are from another cache.
    #[inline]
    pub fn node_of(&self, members: &Rc<Members>) -> Option<usize> {
        self.nodes.get(members.shape).filter(|node| Rc::ptr_eq(&node.members, members)).map(|_| members.shape)
    }

    /// The members and values of an ordinary object with a known shape. The values are valid until the object changes.
    #[inline]
    pub unsafe fn view<'a>(&self, object: JSValue) -> Option<(&Rc<Members>, &'a [JSValue])> {
        // SAFETY: an object with an example's shape has the example's members, which are all plain values.
        unsafe {
            let layout = self.layout?;
            let node = &self.nodes[*self.by_address.get(&layout.shape_address(object))?];
            Some((&node.members, layout.slots(object, node.atoms.len())))
        }
    }

    /// Builds an object with the members that lead to `cursor`, and takes their values off [`Self::pending_values`].
    /// `None` if memory runs out.
    #[inline]
    pub unsafe fn build(&mut self, raw: *mut JSContext, cursor: ShapeCursor) -> Option<JSValue> {
        let node = cursor.map(|node| &self.nodes[node]);
        let atoms = node.map_or([].as_slice(), |node| &node.atoms);
        let first = self.pending_values.len() - atoms.len();
        let values = &self.pending_values[first..];
        // SAFETY: either `fill` or `define_all` takes the values.
        let object = unsafe {
            let object = qjs::JS_NewObject(raw);
            let example = node.and_then(|node| Some((node.example, node.slots_bytes?)));
            match self.layout.zip(example).filter(|_| !qjs::JS_IsException(object)) {
                Some((layout, example)) if layout.fill(raw, object, example, values) => Some(object),
                _ => define_all(raw, object, atoms, values),
            }
        };
        self.pending_values.truncate(first);
        object
    }

    /// Frees the pending values from this index on.
    pub unsafe fn discard_pending(&mut self, raw: *mut JSContext, first: usize) {
        // SAFETY: the values are owned, and no one else frees them.
        self.pending_values.drain(first..).for_each(|value| unsafe { qjs::JS_FreeValue(raw, value) });
    }
}

/// Defines members one by one, on what may be an exception. It takes the object and the values even if it fails.
unsafe fn define_all(raw: *mut JSContext, object: JSValue, atoms: &[JSAtom], values: &[JSValue]) -> Option<JSValue> {
    // SAFETY: defining a member takes its value even when it fails, and borrows its atom.
    unsafe {
        let mut is_whole = !qjs::JS_IsException(object);
        for (atom, value) in atoms.iter().zip(values) {
            match is_whole {
                true => is_whole = qjs::JS_DefinePropertyValue(raw, object, *atom, *value, qjs::JS_PROP_C_W_E as _) > 0,
                false => qjs::JS_FreeValue(raw, *value),
            }
        }
        if !is_whole {
            qjs::JS_FreeValue(raw, object);
        }
        is_whole.then_some(object)
    }
}
