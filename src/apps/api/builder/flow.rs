//! Declares flows.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::{Factory, milliseconds};
use crate::apps::api::handlers::Flowlet;
use crate::apps::api::windows::{RustWindow, Window};
use crate::apps::context::open_windows::{OpenWindows, WindowCache};
use crate::apps::failure::Result;
use crate::apps::input_key::{KeyFunction, checked_key_group};
use crate::apps::payload::Input;
use crate::model::spec::{FlowletSpec, KeySpec, OnFailure, Partition};
use crate::model::window::{WindowShape, WindowSpec};

pub(in crate::apps) struct FlowletFactory {
    pub handlers: Factory<dyn Flowlet>,
    pub windows: Option<Factory<dyn OpenWindows>>,
    pub key: Option<Box<dyn Fn() -> KeyFunction + Send + Sync>>,
}

/// An acyclic graph of flowlets.
#[must_use]
pub struct Flow {
    pub(in crate::apps) name: String,
    pub(in crate::apps) description: String,
    pub(in crate::apps) flowlets: Vec<FlowletDef>,
    pub(in crate::apps) renamed_from: Vec<String>,
}

impl Flow {
    /// A flow without flowlets.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), description: String::new(), flowlets: Vec::new(), renamed_from: Vec::new() }
    }

    /// Sets the description.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Adds a name that the flow had in an earlier version, so that it keeps its positions, arguments and history.
    pub fn renamed_from(mut self, name: &str) -> Self {
        self.renamed_from.push(name.to_owned());
        self
    }

    /// Adds a flowlet.
    pub fn flowlet(mut self, flowlet: FlowletDef) -> Self {
        self.flowlets.push(flowlet);
        self
    }
}

/// A flowlet's place in its flow, and how to build its instances.
#[must_use]
pub struct FlowletDef {
    pub(in crate::apps) name: String,
    pub(in crate::apps) from: Vec<String>,
    pub(in crate::apps) renamed_from: Vec<String>,
    pub(in crate::apps) spec: FlowletSpec,
    pub(in crate::apps) factory: FlowletFactory,
}

impl FlowletDef {
    /// `factory` builds each instance, on the thread where it will run.
    pub fn new<F: Flowlet>(name: &str, factory: impl Fn() -> F + Send + Sync + 'static) -> Self {
        Self {
            name: name.to_owned(),
            from: Vec::new(),
            renamed_from: Vec::new(),
            spec: FlowletSpec::default(),
            factory: FlowletFactory { handlers: Box::new(move || Box::new(factory())), windows: None, key: None },
        }
    }

    /// A flowlet that folds its inputs into windows. Late inputs go to its output `late`.
    pub fn windowed<W: Window>(name: &str, windows: Windows, factory: impl Fn() -> W + Send + Sync + 'static) -> Self {
        struct NoHandlers;
        impl Flowlet for NoHandlers {}
        Self {
            spec: FlowletSpec { window: Some(windows.0), ..FlowletSpec::default() },
            factory: FlowletFactory {
                handlers: Box::new(|| Box::new(NoHandlers)),
                windows: Some(Box::new(move || Box::new(WindowCache::new(RustWindow(factory()))))),
                key: None,
            },
            ..Self::new(name, || NoHandlers)
        }
    }

    /// Adds an input: `stream:S`, `changes:DATASET`, `flowlet` or `flowlet.output`.
    pub fn from(mut self, source: &str) -> Self {
        self.from.push(source.to_owned());
        self
    }

    /// Adds a name that the flowlet had in an earlier version, so that it keeps its positions, timers, windows and dead
    /// letters.
    pub fn renamed_from(mut self, name: &str) -> Self {
        self.renamed_from.push(name.to_owned());
        self
    }

    /// Sets how the instances divide the input.
    pub fn partition(mut self, partition: Partition) -> Self {
        self.spec.partition = partition;
        self
    }

    /// Divides the inputs among the instances by the key that `key` gives, and keeps the order within each key.
    ///
    /// The key must depend only on the input, and may borrow from it. An input whose key fails is handled like one that
    /// fails in [`Flowlet::process`]. A flowlet with one instance does not call `key`.
    ///
    /// ```
    /// # struct Sum;
    /// # impl flowstead::Flowlet for Sum {}
    /// #[derive(serde::Deserialize)]
    /// struct Order<'a> {
    ///     #[serde(borrow)]
    ///     user: std::borrow::Cow<'a, str>,
    /// }
    ///
    /// let sum = flowstead::FlowletDef::new("sum", || Sum).key(|input| Ok(input.json::<Order>()?.user));
    /// ```
    pub fn key(mut self, key: impl for<'a> Fn(&Input<'a>) -> Result<Cow<'a, str>> + Send + Sync + 'static) -> Self {
        let key = Arc::new(key);
        self.factory.key = Some(Box::new(move || {
            let key = key.clone();
            Box::new(move |input: &Input<'_>| checked_key_group(&key(input)?))
        }));
        self.spec.key = Some(KeySpec::Function);
        self.partition(Partition::Hash)
    }

    /// [`Self::key`] for a top-level member of the input's JSON, which must be a string or a number. The rest of the
    /// input is not parsed for it.
    pub fn key_member(mut self, name: &str) -> Self {
        self.spec.key = Some(KeySpec::Member(name.to_owned()));
        self.partition(Partition::Hash)
    }

    /// Sets the number of instances, which is 1 by default.
    pub fn instances(mut self, instances: usize) -> Self {
        self.spec.instances = instances;
        self
    }

    /// Sets the most inputs in one transaction.
    pub fn batch(mut self, inputs: u64) -> Self {
        self.spec.batch = inputs;
        self
    }

    /// Sets how often a failing input is tried again, which is 3 by default.
    pub fn retries(mut self, retries: u64) -> Self {
        self.spec.retries = retries;
        self
    }

    /// Sets what happens to an input that has used up its retries.
    pub fn on_failure(mut self, policy: OnFailure) -> Self {
        self.spec.on_failure = policy;
        self
    }

    /// Has [`Flowlet::on_tick`] called with this pause between calls.
    pub fn tick(mut self, every: Duration) -> Self {
        self.spec.tick_ms = Some(milliseconds(every));
        self
    }
}

/// How event time is cut into windows, and when they close.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Windows(WindowSpec);

impl Windows {
    fn of(shape: WindowShape) -> Self {
        Self(WindowSpec { shape, lateness_ms: 0, idle_ms: None })
    }

    /// Windows of a fixed size, each of which begins where the last has ended.
    pub fn tumbling(size: Duration) -> Self {
        Self::sliding(size, size)
    }

    /// Windows of a fixed size, one of which begins at each multiple of `slide`.
    pub fn sliding(size: Duration, slide: Duration) -> Self {
        Self::of(WindowShape::Fixed {
            size_ms: milliseconds(size).cast_signed(),
            slide_ms: milliseconds(slide).cast_signed(),
        })
    }

    /// Session windows, each of which ends when its key has had no event for `gap`.
    pub fn sessions(gap: Duration) -> Self {
        Self::of(WindowShape::Session { gap_ms: milliseconds(gap).cast_signed() })
    }

    /// Sets how far the watermark stays behind the newest event, which is not at all by default.
    pub fn lateness(self, lateness: Duration) -> Self {
        Self(WindowSpec { lateness_ms: milliseconds(lateness).cast_signed(), ..self.0 })
    }

    /// Sets how long an input may be silent before it stops holding the watermark back.
    pub fn idle(self, idle: Duration) -> Self {
        Self(WindowSpec { idle_ms: Some(milliseconds(idle)), ..self.0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::{Entry, Record};
    use crate::model::key_groups::key_group_of;

    #[test]
    fn a_key_may_borrow_from_its_input_and_has_the_key_group_of_its_text() {
        struct Sum;
        impl Flowlet for Sum {}
        let flowlet = FlowletDef::new("sum", || Sum).key(|input| Ok(input.json::<&str>()?.into()));
        let key = flowlet.factory.key.unwrap()();
        let key_group = |body| {
            let entry = &Entry { offset: 0, time_ms: 0, record: Record { body, ..Record::default() } };
            key(&Input { entry, is_event: true, is_typed_change: false }).ok().map(u64::from)
        };
        assert_eq!([key_group(b"\"ada\""), key_group(b"{")], [Some(key_group_of(Some(b"ada"))), None]);
        assert_eq!(flowlet.spec.partition, Partition::Hash);
    }
}
