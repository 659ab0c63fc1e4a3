//! Flows: acyclic graphs of flowlets.

use std::collections::BTreeSet;
use std::fmt;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::earlier_names::{self, NewNames, Renamable, renamed};
use super::limits::{check_count, check_instances, check_range, check_tick};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;
use crate::model::window::{WindowShape, WindowSpec};

const BATCH_MAX: u64 = 1_000_000;
const RETRIES_MAX: u64 = 1000;
const WINDOW_MS_MAX: u64 = 3660 * 86_400_000;
/// The most sliding windows that one event may lie in.
const OVERLAP_MAX: u64 = 1000;

/// How the instances of a flowlet divide its input.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Partition {
    /// Whichever instance is free takes the next inputs.
    #[default]
    Fifo,
    /// Inputs go to the instances in turn, by position.
    RoundRobin,
    /// Inputs with the same key go to the same instance, in order.
    Hash,
}

/// Where the key of a flowlet's input comes from, if not from the input's sender.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum KeySpec {
    Function,
    /// The name of a top-level member of the input's JSON.
    Member(String),
}

/// What happens to an input that has used up its retries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum OnFailure {
    /// It is kept as a dead letter, and the flow goes on.
    #[default]
    DeadLetter,
    /// It is logged and dropped.
    Skip,
    /// The flow stops before it, with the status `FAILED`.
    Stop,
}

/// Where a flowlet's input comes from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum InputSource {
    Stream(Name),
    /// A topic, by its id or its name.
    Topic(String),
    /// The changelog of a dataset.
    Changes(Name),
    Flowlet {
        name: Name,
        output: Option<Name>,
    },
    /// A timer that failed to fire. Only a dead letter has this source.
    Timer,
    /// A window that failed to close. Only a dead letter has this source.
    Window,
}

impl InputSource {
    /// Whether the source gives events, as opposed to values: those of a flowlet, or a dataset's changes.
    pub fn has_events(&self) -> bool {
        matches!(self, Self::Stream(_) | Self::Topic(_))
    }

    /// The dataset whose changes the source gives, if it gives any.
    pub fn changed_dataset(&self) -> Option<&Name> {
        if let Self::Changes(dataset) = self { Some(dataset) } else { None }
    }

    pub fn parse(text: &str) -> Result<Self> {
        match text.split_once(':') {
            Some(("stream", name)) => Ok(Self::Stream(Name::parse("stream", name)?)),
            Some(("topic", name)) if !name.is_empty() => Ok(Self::Topic(name.to_owned())),
            Some(("changes", name)) => Ok(Self::Changes(Name::parse_dotted("dataset", name)?)),
            Some(_) => Err(Error::invalid(format!(
                "{} is not stream:NAME, topic:NAME, changes:DATASET, FLOWLET or FLOWLET.OUTPUT",
                quoted(text)
            ))),
            None => {
                let (name, output) = text.split_once('.').map_or((text, None), |(name, output)| (name, Some(output)));
                let output = output.map(|output| Name::parse("output", output)).transpose()?;
                Ok(Self::Flowlet { name: Name::parse("flowlet", name)?, output })
            }
        }
    }

    pub fn rename_flowlet(&mut self, new_names: &NewNames) {
        if let Self::Flowlet { name, .. } = self {
            *name = renamed(new_names, name).clone();
        }
    }
}

impl fmt::Display for InputSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stream(name) => write!(f, "stream:{name}"),
            Self::Topic(name) => write!(f, "topic:{name}"),
            Self::Changes(name) => write!(f, "changes:{name}"),
            Self::Flowlet { name, output: None } => write!(f, "{name}"),
            Self::Flowlet { name, output: Some(output) } => write!(f, "{name}.{output}"),
            Self::Timer => f.write_str("timer"),
            Self::Window => f.write_str("window"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FlowSpec {
    pub description: String,
    pub flowlets: IndexMap<Name, FlowletSpec>,
    /// The flow's earlier names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub renamed_from: Vec<Name>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FlowletSpec {
    pub description: String,
    pub from: Vec<InputSource>,
    pub partition: Partition,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<KeySpec>,
    pub instances: usize,
    pub batch: u64,
    pub retries: u64,
    pub on_failure: OnFailure,
    pub tick_ms: Option<u64>,
    pub window: Option<WindowSpec>,
    /// The flowlet's earlier names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub renamed_from: Vec<Name>,
}

impl FlowletSpec {
    /// Whether an instance needs only the records whose stored keys are in its key groups. One with `key` or windows
    /// needs all, since its code computes the keys.
    pub(crate) fn reads_by_key_group(&self) -> bool {
        self.partition == Partition::Hash && self.key.is_none() && self.window.is_none()
    }
}

impl Default for FlowletSpec {
    fn default() -> Self {
        Self {
            description: String::new(),
            from: Vec::new(),
            partition: Partition::default(),
            key: None,
            instances: 1,
            batch: BATCH_MAX,
            retries: 3,
            on_failure: OnFailure::default(),
            tick_ms: None,
            window: None,
            renamed_from: Vec::new(),
        }
    }
}

impl FlowletSpec {
    /// Whether a batch of this many inputs has reached a bound that the application has set.
    pub fn ends_batch_by_count(&self, inputs: u64) -> bool {
        self.batch < BATCH_MAX && inputs >= self.batch
    }
}

impl Renamable for FlowSpec {
    fn earlier_names(&self) -> &[Name] {
        &self.renamed_from
    }
}

impl Renamable for FlowletSpec {
    fn earlier_names(&self) -> &[Name] {
        &self.renamed_from
    }
}

fn check_window(flowlet: &FlowletSpec, window: &WindowSpec) -> Result<()> {
    let check = |member, value: i64, min, max| check_range(member, value.cast_unsigned(), min, max);
    match window.shape {
        WindowShape::Fixed { size_ms, slide_ms } => {
            check("window.sizeMs", size_ms, 1, WINDOW_MS_MAX)?;
            check("window.slideMs", slide_ms, size_ms.cast_unsigned().div_ceil(OVERLAP_MAX), size_ms.cast_unsigned())?;
        }
        WindowShape::Session { gap_ms } => check("window.gapMs", gap_ms, 1, WINDOW_MS_MAX)?,
    }
    check("window.latenessMs", window.lateness_ms, 0, WINDOW_MS_MAX)?;
    window.idle_ms.map_or(Ok(()), |idle_ms| check_range("window.idleMs", idle_ms, 1, WINDOW_MS_MAX))?;
    if flowlet.from.is_empty() || flowlet.partition == Partition::RoundRobin {
        return Err(Error::invalid("a window needs `from`, and is partitioned by its own `key`"));
    }
    Ok(())
}

fn check_key(flowlet: &FlowletSpec) -> Result<()> {
    Err(Error::invalid(match flowlet {
        FlowletSpec { key: None, .. } => return Ok(()),
        FlowletSpec { window: Some(_), .. } => {
            "a window is partitioned by its own `key`, so its flowlet can't have one"
        }
        _ if flowlet.from.is_empty() => "it has `key` but no `from`",
        _ if flowlet.partition != Partition::Hash => "it has `key`, so its `partition` can only be \"hash\"",
        _ => return Ok(()),
    }))
}

impl FlowSpec {
    pub fn sources(&self) -> impl Iterator<Item = &InputSource> {
        self.flowlets.values().flat_map(|flowlet| &flowlet.from)
    }

    /// The flowlets upstream of a source, each listed after the flowlets that feed it.
    pub fn upstream<'a>(&'a self, source: &'a InputSource) -> Vec<&'a Name> {
        let (mut found, mut stack) = (indexmap::IndexSet::new(), vec![(source, false)]);
        while let Some((source, is_explored)) = stack.pop() {
            match source {
                InputSource::Flowlet { name, .. } if is_explored => drop(found.insert(name)),
                InputSource::Flowlet { name, .. } if !found.contains(name) => {
                    stack.push((source, true));
                    stack.extend(self.flowlets[name].from.iter().map(|source| (source, false)));
                }
                _ => {}
            }
        }
        found.into_iter().collect()
    }

    pub(super) fn check(&self, path: &str) -> Result<()> {
        check_count("flowlets", self.flowlets.len(), 1).map_err(|error| error.at(path))?;
        earlier_names::check(path, &self.flowlets)?;
        for (name, flowlet) in &self.flowlets {
            self.check_flowlet(flowlet).map_err(|error| error.at(format!("{path}.{name}")))?;
        }
        match self.find_cycle() {
            Some(cycle) => Err(Error::invalid(format!("{path}: these flowlets form a cycle: {}", listed(cycle)))),
            None => Ok(()),
        }
    }

    fn check_flowlet(&self, flowlet: &FlowletSpec) -> Result<()> {
        check_instances(flowlet.instances)?;
        check_range("batch", flowlet.batch, 1, BATCH_MAX)?;
        check_range("retries", flowlet.retries, 0, RETRIES_MAX)?;
        flowlet.window.map_or(Ok(()), |window| check_window(flowlet, &window))?;
        check_key(flowlet)?;
        match flowlet.tick_ms {
            Some(tick_ms) => check_tick(tick_ms)?,
            None if flowlet.from.is_empty() => return Err(Error::invalid("a flowlet needs `from` or `tick`")),
            None => {}
        }
        for (index, source) in flowlet.from.iter().enumerate() {
            if flowlet.from[..index].contains(source) {
                return Err(Error::invalid(format!("`from` names {source} twice")));
            }
            if let InputSource::Flowlet { name, .. } = source
                && !self.flowlets.contains_key(name)
            {
                return Err(Error::invalid(format!(
                    "`from` names the unknown flowlet {name}; this flow has {}, and a stream is written stream:{name}",
                    listed(self.flowlets.keys())
                )));
            }
        }
        Ok(())
    }

    fn find_cycle(&self) -> Option<Vec<&Name>> {
        let upstream_among = |name: &Name, among: &BTreeSet<&Name>| {
            self.flowlets[name].from.iter().find_map(|source| match source {
                InputSource::Flowlet { name, .. } if among.contains(name) => Some(name),
                _ => None,
            })
        };
        // Peel off the flowlets that nothing left feeds. Walking upstream from any that remain must loop.
        let mut left: BTreeSet<&Name> = self.flowlets.keys().collect();
        while let Some(free) = left.iter().copied().find(|name| upstream_among(name, &left).is_none()) {
            left.remove(free);
        }
        let mut walk = vec![*left.first()?];
        loop {
            let next = upstream_among(walk.last()?, &left)?;
            if let Some(start) = walk.iter().position(|name| *name == next) {
                return Some(walk.split_off(start));
            }
            walk.push(next);
        }
    }
}
