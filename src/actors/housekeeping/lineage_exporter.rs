//! The actor that posts OpenLineage events to the configured endpoint, at least once. An unsent event is stored in the
//! commit of the change that it reports, so it survives an outage or a restart, and no run waits for the endpoint.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::actors::cluster::Cluster;
use crate::actors::off_thread;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::connectors::endpoint::Endpoint;
use crate::connectors::web;
use crate::model::clock::Clock;
use crate::model::error::{Error, Kind, Result};
use crate::model::lineage::open_lineage;
use crate::model::settings::Settings;
use crate::model::text::to_json;
use crate::storage::lineage;
use crate::storage::records::keys;
use crate::storage::records::lineage::UnsentEvent;
use crate::storage::txn::database::Database;
use crate::storage::txn::decode;

const TIMEOUT: Duration = Duration::from_secs(30);
const EVENTS_PER_COMMIT: usize = 100;

#[derive(Clone)]
pub struct LineageExporterArgs {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
}

pub struct LineageExporter {
    args: LineageExporterArgs,
    agent: Option<ureq::Agent>,
    /// Where the next page begins, so that a run which keeps changing holds up no other.
    cursor: Vec<u8>,
    failure: Rc<Cell<Option<Error>>>,
}

impl Actor for LineageExporter {
    const ROLE: &str = "lineage exporter";
    type Args = LineageExporterArgs;

    async fn start(args: LineageExporterArgs) -> Result<Self, Exit> {
        let agent = args.settings.openlineage_url.as_ref().map(|_| web::agent(TIMEOUT));
        Ok(Self { args, agent, cursor: Vec::new(), failure: Rc::default() })
    }

    /// A failure is a crash, so the supervisor's backoff is the retry.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(wake) = self.args.cluster.stand_by(Self::ROLE)? {
            return Ok(wake);
        }
        let Some(agent) = self.agent.clone() else { return Ok(Wake::never()) };
        self.failure.take().map_or(Ok(()), Err)?;
        let (changed, all) = (self.args.database.watch(&keys::all_unsent()), keys::all_unsent().range());
        let (from, mut page) = (std::mem::take(&mut self.cursor), Vec::new());
        self.args.database.store().snapshot().scan(&(from.clone().max(all.start)..all.end), &mut |key, value| {
            if page.len() == EVENTS_PER_COMMIT {
                self.cursor = key.to_vec();
                return Ok(ControlFlow::Break(()));
            }
            page.push(decode(key, value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        if page.is_empty() && from.is_empty() {
            return Ok(Wake::on_change(&changed));
        }
        let (args, failure) = (self.args.clone(), self.failure.clone());
        Ok(Wake::on(async move { failure.set(send(&args, &agent, &page).await.err()) }))
    }
}

async fn send(args: &LineageExporterArgs, agent: &ureq::Agent, page: &[UnsentEvent]) -> Result<()> {
    let (mut sent, mut outcome, mut held_back) = (Vec::new(), Ok(()), None);
    let mut pause = Duration::ZERO;
    for unsent in page {
        if held_back == Some(&unsent.run) {
            continue;
        }
        let (args, agent, event) = (args.clone(), agent.clone(), unsent.clone());
        match off_thread(move || post(&args, &agent, &event)).await {
            Ok(Posted::RetryAfter(time)) => {
                pause = time;
                break;
            }
            Ok(Posted::Done) => sent.push((keys::unsent(&unsent.run, unsent.is_start), unsent)),
            // The fault may lie with this run's events, which must not hold up the others.
            Err(error) if error.kind == Kind::Remote => (outcome, held_back) = (Err(error), Some(&unsent.run)),
            Err(error) => {
                outcome = Err(error);
                break;
            }
        }
    }
    let forget = args.database.transact(|txn| {
        for (key, unsent) in &sent {
            if txn.load(key)?.as_ref() == Some(unsent) {
                txn.delete(key.bytes());
            }
        }
        Ok(())
    });
    let outcome = forget.await.and(outcome);
    tokio::time::sleep(pause).await;
    outcome
}

enum Posted {
    Done,
    /// The endpoint has not taken the event, and wants no request for this long.
    RetryAfter(Duration),
}

fn post(
    LineageExporterArgs { database, settings, clock, .. }: &LineageExporterArgs,
    agent: &ureq::Agent,
    unsent: &UnsentEvent,
) -> Result<Posted> {
    let mut txn = database.read();
    let event = match txn.load(&keys::lineage_run(&unsent.run))? {
        Some(run) if unsent.is_start => open_lineage::start(&run),
        // If the run has changed again, this event is dropped, since the later change has an event of its own.
        Some(run) if txn.load(&keys::unsent(&run.id, false))?.as_ref() == Some(unsent) => {
            open_lineage::state(&run, &lineage::activity(&mut txn, &run.id)?, clock.now_ms())
        }
        _ => return Ok(Posted::Done),
    };
    drop(txn);
    let bearer = settings.openlineage_api_key.as_ref().map(|key| format!("Bearer {}", key.0));
    let endpoint = Endpoint::parse(settings.openlineage_url.as_deref().unwrap_or_default(), bearer.as_deref())
        .map_err(|error| error.at("openlineage_url"))?;
    let request = agent.post(endpoint.url.as_str()).content_type("application/json");
    let request = endpoint.authorization.iter().fold(request, |request, value| request.header("Authorization", value));
    let mut response = request
        .send(to_json(&event))
        .map_err(|error| Error::unavailable(format!("the OpenLineage endpoint can't be reached: {error}")))?;
    let reason = format!("the OpenLineage endpoint answered {}", web::reason(&mut response));
    match response.status().as_u16() {
        200..300 => {}
        400 | 413 | 422 => tracing::warn!("{reason}; an event of run {} is dropped", unsent.run.id),
        _ if let Some(time) = web::retry_after(response.headers(), SystemTime::now()) => {
            tracing::warn!("{reason}; it is asked again in {} s", time.as_secs());
            return Ok(Posted::RetryAfter(time));
        }
        500 => return Err(Error::new(Kind::Remote, reason)),
        _ => return Err(Error::unavailable(reason)),
    }
    Ok(Posted::Done)
}
