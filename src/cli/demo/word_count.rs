//! Deploys, feeds and reads the WordCount example inside the server's process, by the names that it declares.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::ControlFlow;

use serde::Deserialize;

use super::text::Text;
use crate::actors::off_thread;
use crate::actors::programs::{MethodCall, Status};
use crate::actors::root::Root;
use crate::control::Control;
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Result};
use crate::model::event::Record;
use crate::model::meters::{MetricPath, MetricScope, SeriesSelector};
use crate::model::names::{AppId, Name, Namespace, ProgramId, ProgramKind};
use crate::model::spec::Arguments;
use crate::storage::catalog::archives::Archive;
use crate::storage::dataset::cells::{Scan, split_key};
use crate::storage::engine::chunk::BlockWriter;
use crate::storage::records::keys;

const SOURCE: &str = include_str!("../../../examples/word-count.js");
const BATCH_BYTES: usize = 1 << 20;

pub const SPLITTER: &str = "splitter";
pub const COUNTER: &str = "counter";
pub const ASSOCIATOR: &str = "associator";

pub struct WordCount<'a> {
    root: &'a Root,
    app: AppId,
    flow: ProgramId,
    procedure: ProgramId,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stats {
    pub total_words: u64,
    pub unique_words: u64,
}

impl<'a> WordCount<'a> {
    pub async fn deploy(control: &'a Control) -> Result<Self> {
        let root = &*control.root;
        let app = Namespace::default().app(Name::parse("application", "WordCount")?);
        let flow = app.program(ProgramKind::Flow, Name::parse("flow", "WordCounter")?);
        let procedure = app.program(ProgramKind::Procedure, Name::parse("procedure", "RetrieveCounts")?);
        // Both programs are running already if the data directory is from an earlier demo.
        for program in [&flow, &procedure] {
            if root.programs.status(program).is_ok_and(|status| matches!(status, Status::Running(_) | Status::Starting))
            {
                root.programs.stop_program(program).await?;
            }
        }
        // Progress is read from the metrics, so those of an earlier demo must go.
        root.meters.forget_within(&MetricPath::of_app(&app));
        let archive = Archive { name: "word-count.js".to_owned(), bytes: SOURCE.into() };
        control.applications.deploy(&control.applications.check(&app.namespace, archive.into()).await?).await?;
        for program in [&flow, &procedure] {
            root.programs.start_program(program, Arguments::new()).await?;
        }
        Ok(Self { root, app, flow, procedure })
    }

    pub async fn feed(&self, text: &Text<'_>) -> Result<()> {
        let stream =
            self.root.streams.append_target(&self.app.namespace.stream(Name::parse("stream", "wordStream")?))?;
        let mut lines = text.open()?;
        loop {
            let read = off_thread(move || {
                let (mut events, mut bytes) = (BlockWriter::default(), 0);
                while bytes < BATCH_BYTES
                    && let Some(body) = lines.next_line()?
                {
                    if !body.is_empty() {
                        events.push(Record { body, ..Record::default() });
                        bytes += body.len();
                    }
                }
                Ok((lines, events, bytes))
            });
            let (rest, events, bytes) = read.await?;
            if bytes == 0 {
                return Ok(());
            }
            self.root.streams.append(&stream, events, bytes).await?;
            lines = rest;
        }
    }

    fn total(&self, scope: MetricScope, flowlet: &str, metric: &str) -> u64 {
        let path = ["apps", self.app.name.as_str(), "flows", self.flow.name.as_str(), "flowlets", flowlet];
        let selector = SeriesSelector {
            scope,
            path: MetricPath::new(&self.app.namespace, path),
            name: metric.to_owned(),
            dataset: None,
        };
        self.root.metrics.total(&selector).unsigned_abs()
    }

    pub fn processed(&self, flowlet: &str) -> u64 {
        self.total(MetricScope::System, flowlet, "process.events.processed")
    }

    pub fn pairs(&self) -> u64 {
        self.total(MetricScope::User, ASSOCIATOR, "pairs")
    }

    /// The flowlets that hold dead letters, with how many.
    pub fn dead_letters(&self) -> Result<Vec<(Name, u64)>> {
        let backlogs = self.root.programs.backlogs(|flowlet| flowlet.program == self.flow)?.into_iter();
        Ok(backlogs
            .filter(|backlog| backlog.dead_letters > 0)
            .map(|backlog| (backlog.flowlet.name, backlog.dead_letters))
            .collect())
    }

    /// Whether no input waits for any of the chosen flowlets.
    pub fn is_caught_up(&self, is_chosen: impl Fn(&str) -> bool) -> Result<bool> {
        if let Status::Failed(error) | Status::Running(Some(error)) = self.root.programs.status(&self.flow)? {
            return Err(Error::unrunnable(format!("{} failed: {error}", self.flow)));
        }
        let backlogs =
            self.root.programs.backlogs(|flowlet| flowlet.program == self.flow && is_chosen(flowlet.name.as_str()))?;
        Ok(backlogs.iter().all(|backlog| backlog.inputs == 0))
    }

    pub async fn stats(&self) -> Result<Stats> {
        let reply = self
            .root
            .programs
            .call(
                &self.procedure,
                MethodCall { method: "getStats".to_owned(), arguments: "{}".to_owned(), is_read_only: true },
            )
            .await?;
        let reply = reply.map_err(|failure| Error::internal(failure.to_string()))?;
        serde_json::from_slice(&reply.0).map_err(|error| Error::internal(format!("getStats answered badly: {error}")))
    }

    pub fn top_words(&self, count: usize) -> Result<Vec<(String, u64)>> {
        let mut txn = self.root.database.read();
        let counts = txn.load(&keys::dataset(&self.app.namespace.dataset(Name::literal("wordCounts"))))?;
        let counts = counts.ok_or_else(|| Error::not_found("dataset wordCounts does not exist"))?;
        let mut top = BinaryHeap::new();
        txn.scan(Scan::all().over_rows(counts.id), &mut |key, value| {
            top.push((Reverse(counter_of(Some(value))?), String::from_utf8_lossy(&split_key(key).0).into_owned()));
            if top.len() > count {
                top.pop();
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(top.into_sorted_vec().into_iter().map(|(Reverse(count), word)| (word, count.unsigned_abs())).collect())
    }
}
