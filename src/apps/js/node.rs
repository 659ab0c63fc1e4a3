//! A value within an application's definition, read so that every mistake names the member it is in.

use std::cell::Cell;
use std::rc::Rc;

use indexmap::IndexMap;
use rquickjs::{Object, Value};
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

use super::convert::{kind_of, plain_object};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;

const TEXT_BYTES_MAX: usize = 4096;
/// The bound on reading a definition. A definition can hold one object in a million places, and each place is read into
/// memory outside the runtime's limit.
const DEFINITION_BYTES_MAX: usize = 16 << 20;
const NODE_BYTES: usize = 32;

/// A value in the definition, with the path that leads to it.
pub struct Node<'js> {
    pub path: String,
    pub value: Value<'js>,
    bytes_left: Rc<Cell<usize>>,
}

impl<'js> Node<'js> {
    pub fn root(value: Value<'js>) -> Self {
        Self { path: String::new(), value, bytes_left: Rc::new(Cell::new(DEFINITION_BYTES_MAX)) }
    }

    pub fn charge(&self, bytes: usize) -> Result<()> {
        let too_large = || Error::too_large(format!("the definition takes over {DEFINITION_BYTES_MAX} bytes to read"));
        self.bytes_left.set(self.bytes_left.get().checked_sub(bytes).ok_or_else(too_large)?);
        Ok(())
    }

    fn at(&self, path: String, value: Value<'js>) -> Result<Self> {
        self.charge(NODE_BYTES + path.len()).map(|()| Self { path, value, bytes_left: self.bytes_left.clone() })
    }

    pub fn error(&self, message: impl Into<String>) -> Error {
        self.locate(Error::invalid(message))
    }

    pub fn locate(&self, error: Error) -> Error {
        error.at(if self.path.is_empty() { "the module's default export" } else { &self.path })
    }

    pub fn expected(&self, what: &str) -> Error {
        self.error(format!("expected {what}, found {}", kind_of(&self.value)))
    }

    /// The error for a value whose getter or proxy threw.
    pub fn unreadable(&self, _: rquickjs::Error) -> Error {
        drop(self.value.ctx().catch());
        self.error("reading it threw an exception")
    }

    pub fn object(&self) -> Result<Object<'js>> {
        plain_object(&self.value).ok_or_else(|| self.expected("an object"))
    }

    fn child(&self, name: &str, value: Value<'js>) -> Result<Self> {
        self.at(if self.path.is_empty() { name.to_owned() } else { format!("{}.{name}", self.path) }, value)
    }

    pub fn entries(&self) -> Result<Vec<(String, Self)>> {
        let entry = |(name, value): (String, Value<'js>)| self.child(&name, value).map(|node| (name, node));
        self.object()?.props().map(|property| entry(property.map_err(|error| self.unreadable(error))?)).collect()
    }

    pub fn allow_only(&self, known: &[&str]) -> Result<()> {
        match self.entries()?.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => {
                Err(self.error(format!("unknown member {}; the members are {}", quoted(name), listed(known))))
            }
            None => Ok(()),
        }
    }

    pub fn optional<T>(&self, name: &str, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        let value: Value = self.object()?.get(name).map_err(|error| self.unreadable(error))?;
        if value.is_undefined() { Ok(None) } else { read(&self.child(name, value)?).map(Some) }
    }

    pub fn required<T>(&self, name: &str, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| self.error(format!("`{name}` is missing")))
    }

    fn string(&self) -> Result<String> {
        let text = self.value.as_string().ok_or_else(|| self.expected("a string"))?;
        text.to_string_lossy().map_err(|error| self.unreadable(error))
    }

    /// A string that is only bounded with the definition as a whole.
    pub fn long_text(&self) -> Result<String> {
        self.string().and_then(|text| self.charge(text.len()).map(|()| text))
    }

    pub fn text(&self) -> Result<String> {
        let text = self.string()?;
        if text.len() > TEXT_BYTES_MAX {
            Err(self.error(format!("it is longer than {TEXT_BYTES_MAX} bytes")))
        } else {
            self.charge(text.len()).map(|()| text)
        }
    }

    pub fn description(&self) -> Result<String> {
        self.optional("description", Self::text).map(Option::unwrap_or_default)
    }

    pub fn parsed<T>(&self, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        parse(&self.text()?).map_err(|error| self.locate(error))
    }

    pub fn choice<T: DeserializeOwned>(&self) -> Result<T> {
        self.parsed(|text| {
            T::deserialize(StrDeserializer::<serde::de::value::Error>::new(text))
                .map_err(|error| Error::invalid(error.to_string().replace("variant", "value")))
        })
    }

    pub fn whole_number(&self) -> Result<u64> {
        let number = self.value.as_number().ok_or_else(|| self.expected("a number"))?;
        if number >= 0.0 && number.fract() == 0.0 {
            Ok(number as u64)
        } else {
            Err(self.error(format!("expected a whole number, found {number}")))
        }
    }

    pub fn count(&self) -> Result<usize> {
        self.whole_number().map(|count| count.try_into().unwrap_or(usize::MAX))
    }

    pub fn function(&self) -> Result<()> {
        if self.value.is_function() { Ok(()) } else { Err(self.expected("a function")) }
    }

    pub fn has_function(&self, name: &str) -> Result<bool> {
        self.optional(name, Self::function).map(|function| function.is_some())
    }

    /// Reads an array, or one item that stands by itself.
    pub fn list<T, C: FromIterator<T>>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<C> {
        let Some(array) = self.value.as_array() else { return [read(self)].into_iter().collect() };
        let item = |(index, value): (usize, rquickjs::Result<Value<'js>>)| {
            read(&self.at(format!("{}[{index}]", self.path), value.map_err(|error| self.unreadable(error))?)?)
        };
        array.iter().enumerate().map(item).collect()
    }

    pub fn by_name<T>(
        &self,
        parse: impl Fn(&str) -> Result<Name>,
        read: impl Fn(&Self) -> Result<T>,
    ) -> Result<IndexMap<Name, T>> {
        self.entries()?
            .iter()
            .map(|(name, node)| Ok((parse(name).map_err(|error| self.locate(error))?, read(node)?)))
            .collect()
    }

    pub fn named<T>(&self, what: &str, read: impl Fn(&Self) -> Result<T>) -> Result<IndexMap<Name, T>> {
        self.by_name(|name| Name::parse(what, name), read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::apps::js::ffi;

    #[test]
    fn a_definition_is_bounded_to_the_byte() {
        let runtime = rquickjs::Runtime::new().unwrap();
        rquickjs::Context::full(&runtime).unwrap().with(|js| {
            ffi::install(&js).unwrap();
            // Each of 4,096 members has a name of four bytes, and 32 more.
            let read = |extra: usize| {
                let members = format!("(_, n) => [`${{1000 + n}}`, 'x'.repeat(4060 + (n ? 0 : {extra}))]");
                let object = js.eval(format!("Object.fromEntries(Array.from({{ length: 4096 }}, {members}))")).unwrap();
                Node::root(object).entries()?.iter().try_for_each(|(_, member)| member.text().map(drop))
            };
            assert_eq!(read(0), Ok(()));
            assert_eq!(read(1), Err(Error::too_large("the definition takes over 16777216 bytes to read")));
            ffi::uninstall(&js);
        });
    }
}
