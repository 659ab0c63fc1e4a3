//! An ordered collection of counted entries within a group: a B+ tree whose root lies in the group's head, and whose
//! other nodes are pages. A small collection is only its root, and so costs no key of its own. A large one finds an
//! entry, its neighbors and its position with a few point reads, and its keys may have any length.
//!
//! A node is stored as the number of its entries, 1 for a branch or 0 for a leaf, and the entries. An entry is its
//! count, a number, and its sized key. In a leaf, the number says where in the key the row starts. In a branch it is
//! the page of a child, the key is a lower bound of that child's keys, and the count is the sum of its counts, or 0 in
//! a tree without positions. A root that is a branch is followed by the next unused number of a page.

use super::codec::{Reader, add_weights, damaged, deleted_too_often, push_number, push_sized};
use super::context::Output;
use super::entries::{Entries, Entry, Span};
use super::group::{Group, PageId};
use crate::model::error::Result;

/// About what an entry takes in a page, besides its key.
const ENTRY_BYTES: usize = 4;

#[derive(Clone, Copy)]
enum Child {
    Stored(u64),
    Loaded(usize),
}

#[derive(Default)]
struct Node {
    spans: Vec<Span>,
    /// Empty for a leaf. A branch has at least two.
    children: Vec<Child>,
    size_bytes: usize,
    /// The number and the length of the page that the node was read from.
    page: Option<(u64, usize)>,
    is_changed: bool,
}

impl Node {
    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    fn total(&self) -> i64 {
        self.spans.iter().map(|span| span.count).sum()
    }

    fn measure(&mut self) {
        self.size_bytes = self.spans.iter().map(|span| span.end - span.start + ENTRY_BYTES).sum();
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Positions {
    /// The tree knows how many copies come before each entry, for which a change rewrites all nodes above it.
    Counted,
    Unknown,
}

pub struct Tree<'a> {
    group: &'a Group<'a>,
    collection: usize,
    is_counted: bool,
    /// The keys of all nodes.
    bytes: Vec<u8>,
    nodes: Vec<Node>,
    root: usize,
    total: i64,
    next_page: u64,
    freed_pages: Vec<(u64, usize)>,
}

impl<'a> Tree<'a> {
    pub fn open(group: &'a Group<'a>, collection: usize, positions: Positions, head: &mut Reader<'_>) -> Result<Self> {
        let mut tree = Self {
            group,
            collection,
            is_counted: positions == Positions::Counted,
            bytes: Vec::new(),
            nodes: Vec::with_capacity(1),
            root: 0,
            total: 0,
            next_page: 0,
            freed_pages: Vec::new(),
        };
        tree.decode(head, None)?;
        if !tree.nodes[0].is_leaf() {
            tree.next_page = head.number();
        }
        if tree.is_counted {
            tree.total = tree.nodes[0].total();
        }
        Ok(tree)
    }

    /// Writes the pages that have changed, and adds the root to the head.
    pub fn save(mut self, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        self.save_children(self.root, output, &mut Vec::new())?;
        self.encode(self.root, head);
        if !self.nodes[self.root].is_leaf() {
            push_number(head, self.next_page);
        }
        let delete = |&(number, length)| self.group.write_page(output, self.page_id(number), Some(length), None);
        self.freed_pages.iter().try_for_each(delete)
    }

    pub fn is_empty(&self) -> bool {
        self.nodes[self.root].spans.is_empty()
    }

    /// The sum of all counts, in a tree with positions.
    pub fn total(&self) -> i64 {
        self.total
    }

    /// Adds an entry's count to that of its key, and gives the count before.
    pub fn add(&mut self, entry: Entry<'_>) -> Result<i64> {
        self.update(entry, &|old| add_weights(old, entry.count))
    }

    /// Sets the count of an entry's key, and gives the count before.
    pub fn set(&mut self, entry: Entry<'_>) -> Result<i64> {
        self.update(entry, &|_| Ok(entry.count))
    }

    /// The first entry whose key is at least this one.
    pub fn first_from(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let mut first = None;
        self.walk(self.root, key, &mut |_, span| {
            first = Some(span);
            false
        })?;
        Ok(first.map(|span| span.entry(&self.bytes)))
    }

    /// The last entry whose key is less than the bound, if there is a bound.
    pub fn last_before(&mut self, bound: Option<&[u8]>) -> Result<Option<Entry<'_>>> {
        Ok(self.last_below(self.root, bound)?.map(|span| span.entry(&self.bytes)))
    }

    /// Copies out the entries from one key to before another.
    pub fn collect(&mut self, start: &[u8], end: Option<&[u8]>, entries: &mut Entries) -> Result<()> {
        self.visit(start, |entry| {
            let is_within = end.is_none_or(|end| entry.key < end);
            if is_within {
                entries.push(entry);
            }
            is_within
        })
    }

    /// Visits the entries from a key on, for as long as the visitor says.
    pub fn visit(&mut self, start: &[u8], mut visit: impl FnMut(Entry<'_>) -> bool) -> Result<()> {
        self.walk(self.root, start, &mut |bytes, span| visit(span.entry(bytes))).map(drop)
    }

    /// Removes at most so many of the entries before a key, and tells whether there were any.
    pub fn remove_before(&mut self, end: &[u8], entries_max: usize) -> Result<bool> {
        let mut removed = Entries::default();
        self.visit(&[], |entry| {
            let is_removed = entry.key < end && removed.len() < entries_max;
            if is_removed {
                removed.push(entry);
            }
            is_removed
        })?;
        removed.iter().try_for_each(|entry| self.set(Entry { count: 0, ..entry }).map(drop))?;
        Ok(!removed.is_empty())
    }

    /// How many copies come before a key, and how many it has itself, in a tree with positions.
    pub fn locate(&mut self, key: &[u8]) -> Result<(i64, i64)> {
        let (mut node, mut position) = (self.root, 0);
        loop {
            let (own, found) = (&self.nodes[node], self.search(node, key));
            let index = if own.is_leaf() { found.unwrap_or_else(|index| index) } else { child_index(found) };
            position += own.spans[..index].iter().map(|span| span.count).sum::<i64>();
            if own.is_leaf() {
                return Ok((position, found.map_or(0, |index| own.spans[index].count)));
            }
            node = self.child(node, index)?;
        }
    }

    /// The entry that has the copy at a position, and how many of its copies come before that one.
    pub fn at(&mut self, mut position: i64) -> Result<(Entry<'_>, i64)> {
        let mut node = self.root;
        loop {
            let holds = |span: &Span| {
                let is_within = position < span.count;
                position -= if is_within { 0 } else { span.count };
                is_within
            };
            let index = self.nodes[node].spans.iter().position(holds).ok_or_else(damaged)?;
            if self.nodes[node].is_leaf() {
                return Ok((self.nodes[node].spans[index].entry(&self.bytes), position));
            }
            node = self.child(node, index)?;
        }
    }

    fn search(&self, node: usize, key: &[u8]) -> Result<usize, usize> {
        self.nodes[node].spans.binary_search_by(|span| span.key(&self.bytes).cmp(key))
    }

    /// Tells whether the visitor wants more.
    fn walk(&mut self, node: usize, start: &[u8], visit: &mut impl FnMut(&[u8], Span) -> bool) -> Result<bool> {
        let (own, found) = (&self.nodes[node], self.search(node, start));
        if own.is_leaf() {
            return Ok(own.spans[found.unwrap_or_else(|index| index)..].iter().all(|span| visit(&self.bytes, *span)));
        }
        for index in child_index(found)..own.children.len() {
            let child = self.child(node, index)?;
            if !self.walk(child, start, visit)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn last_below(&mut self, node: usize, bound: Option<&[u8]>) -> Result<Option<Span>> {
        let own = &self.nodes[node];
        let end = bound.map_or(own.spans.len(), |bound| self.search(node, bound).unwrap_or_else(|index| index));
        if own.is_leaf() {
            return Ok(own.spans[..end].last().copied());
        }
        for index in (0..end).rev() {
            let child = self.child(node, index)?;
            if let Some(last) = self.last_below(child, bound)? {
                return Ok(Some(last));
            }
        }
        Ok(None)
    }

    fn update(&mut self, entry: Entry<'_>, count: &impl Fn(i64) -> Result<i64>) -> Result<i64> {
        let (old, _) = self.update_below(self.root, entry, count)?;
        if let [Child::Loaded(only)] = self.nodes[self.root].children[..] {
            self.freed_pages.extend(self.nodes[only].page.take());
            self.root = only;
        } else if self.is_too_large(self.root) {
            let (spans, children) = (vec![Span::default()], vec![Child::Loaded(self.root)]);
            self.nodes.push(Node { spans, children, ..Node::default() });
            let former = std::mem::replace(&mut self.root, self.nodes.len() - 1);
            self.split(self.root, 0, former);
        }
        Ok(old)
    }

    /// Gives the entry's count before and after.
    fn update_below(
        &mut self,
        node: usize,
        entry: Entry<'_>,
        count: &impl Fn(i64) -> Result<i64>,
    ) -> Result<(i64, i64)> {
        let found = self.search(node, entry.key);
        if self.nodes[node].is_leaf() {
            let old = found.map_or(0, |index| self.nodes[node].spans[index].count);
            let new = count(old)?;
            if new != old {
                self.change_leaf(node, found, Entry { count: new, ..entry }, old)?;
            }
            return Ok((old, new));
        }
        let index = child_index(found);
        let child = self.child(node, index)?;
        let (old, new) = self.update_below(child, entry, count)?;
        if self.is_counted && new != old {
            self.nodes[node].spans[index].count += new - old;
            self.nodes[node].is_changed = true;
        }
        if new == 0 && old > 0 && self.is_too_small(child) {
            self.merge(node, index.saturating_sub(1))?;
        } else if new != old && self.is_too_large(child) {
            self.split(node, index, child);
        }
        Ok((old, new))
    }

    fn change_leaf(&mut self, leaf: usize, found: Result<usize, usize>, entry: Entry<'_>, old: i64) -> Result<()> {
        if entry.count < 0 {
            return Err(deleted_too_often());
        }
        if self.is_counted {
            // All other sums of counts are at most this one.
            self.total = add_weights(self.total, entry.count - old)?;
        }
        let leaf = &mut self.nodes[leaf];
        leaf.is_changed = true;
        match found {
            Ok(index) if entry.count > 0 => leaf.spans[index].count = entry.count,
            Ok(index) => {
                leaf.spans.remove(index);
                leaf.size_bytes -= entry.key.len() + ENTRY_BYTES;
            }
            Err(index) => {
                leaf.spans.insert(index, Span::append(&mut self.bytes, entry));
                leaf.size_bytes += entry.key.len() + ENTRY_BYTES;
                self.group.memory.add(2 * (entry.key.len() + size_of::<Span>()))?;
            }
        }
        Ok(())
    }

    fn is_too_large(&self, node: usize) -> bool {
        let node = &self.nodes[node];
        node.size_bytes > self.group.context.tuning.page_bytes && node.spans.len() >= if node.is_leaf() { 2 } else { 4 }
    }

    fn is_too_small(&self, node: usize) -> bool {
        let node = &self.nodes[node];
        node.size_bytes < self.group.context.tuning.page_bytes / 4 || node.children.len() == 1
    }

    /// Moves the second half of the child at an index to a new node.
    fn split(&mut self, parent: usize, index: usize, child: usize) {
        let left = &mut self.nodes[child];
        let half = left.spans.len() / 2;
        let children = if left.is_leaf() { Vec::new() } else { left.children.split_off(half) };
        let mut right = Node { spans: left.spans.split_off(half), children, is_changed: true, ..Node::default() };
        let mut bound = Span { row_start: 0, count: if self.is_counted { right.total() } else { 0 }, ..right.spans[0] };
        if left.is_leaf() {
            // A bound needs only the bytes that tell the two halves apart.
            let (last, first) = (left.spans[half - 1].key(&self.bytes), bound.key(&self.bytes));
            bound.end = bound.start + last.iter().zip(first).take_while(|(a, b)| a == b).count() + 1;
        }
        left.is_changed = true;
        left.measure();
        right.measure();
        let (left_total, new) = (if self.is_counted { left.total() } else { 0 }, self.nodes.len());
        self.nodes.push(right);
        let parent = &mut self.nodes[parent];
        parent.spans[index].count = left_total;
        parent.spans.insert(index + 1, bound);
        parent.children.insert(index + 1, Child::Loaded(new));
        parent.is_changed = true;
        parent.measure();
    }

    /// Joins the child at an index and the next one. A branch's first bound is the one that its parent has for it, so
    /// their entries simply follow each other.
    fn merge(&mut self, parent: usize, index: usize) -> Result<()> {
        let (left, right) = (self.child(parent, index)?, self.child(parent, index + 1)?);
        let right = std::mem::take(&mut self.nodes[right]);
        self.freed_pages.extend(right.page);
        let joined = &mut self.nodes[left];
        joined.spans.extend(right.spans);
        joined.children.extend(right.children);
        joined.size_bytes += right.size_bytes;
        joined.is_changed = true;
        let own = &mut self.nodes[parent];
        own.children.remove(index + 1);
        own.spans[index].count += own.spans.remove(index + 1).count;
        own.is_changed = true;
        own.measure();
        if self.is_too_large(left) {
            self.split(parent, index, left);
        }
        Ok(())
    }

    fn page_id(&self, number: u64) -> PageId {
        PageId { collection: self.collection, number }
    }

    fn child(&mut self, node: usize, index: usize) -> Result<usize> {
        match *self.nodes[node].children.get(index).ok_or_else(damaged)? {
            Child::Loaded(child) => Ok(child),
            Child::Stored(number) => {
                let page = self.group.read_page(self.page_id(number))?;
                let child = self.decode(&mut Reader(&page), Some((number, page.len())))?;
                self.nodes[node].children[index] = Child::Loaded(child);
                Ok(child)
            }
        }
    }

    fn decode(&mut self, reader: &mut Reader<'_>, page: Option<(u64, usize)>) -> Result<usize> {
        let (length, is_branch) = (reader.length()?, reader.number() == 1);
        let mut node = Node { spans: Vec::with_capacity(length), page, ..Node::default() };
        self.group.memory.add(length * size_of::<Span>())?;
        self.bytes.reserve(if length > 0 { reader.0.len() } else { 0 });
        for _ in 0..length {
            let (count, number, key) = (reader.number().cast_signed(), reader.number(), reader.sized()?);
            let row_start = if is_branch { 0 } else { key.len().min(number as usize) };
            node.spans.push(Span::append(&mut self.bytes, Entry { key, row_start, count }));
            node.children.extend(is_branch.then_some(Child::Stored(number)));
        }
        node.measure();
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    /// The node's children must have been saved.
    fn encode(&self, node: usize, bytes: &mut Vec<u8>) {
        let node = &self.nodes[node];
        push_number(bytes, node.spans.len() as u64);
        bytes.push((!node.is_leaf()).into());
        for (index, span) in node.spans.iter().enumerate() {
            push_number(bytes, span.count.cast_unsigned());
            match node.children.get(index) {
                Some(Child::Stored(number)) => push_number(bytes, *number),
                _ => push_number(bytes, span.row_start as u64),
            }
            push_sized(bytes, span.key(&self.bytes));
        }
    }

    fn save_children(&mut self, node: usize, output: &mut Output<'_>, buffer: &mut Vec<u8>) -> Result<()> {
        for index in 0..self.nodes[node].children.len() {
            let Child::Loaded(child) = self.nodes[node].children[index] else { continue };
            self.save_children(child, output, buffer)?;
            let page = self.nodes[child].page;
            let number = page.map_or(self.next_page, |(number, _)| number);
            self.next_page += u64::from(page.is_none());
            if self.nodes[child].is_changed {
                buffer.clear();
                self.encode(child, buffer);
                self.group.write_page(output, self.page_id(number), page.map(|(_, length)| length), Some(buffer))?;
            }
            self.nodes[node].children[index] = Child::Stored(number);
        }
        Ok(())
    }
}

/// The child that holds a key, given the search for the key among the bounds.
fn child_index(found: Result<usize, usize>) -> usize {
    found.unwrap_or_else(|index| index.saturating_sub(1))
}
