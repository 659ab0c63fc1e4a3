//! A sink that posts rows as a JSON array, at least once. A request that is repeated has the same rows and the same
//! `Idempotency-Key`, and is not sent before the time that a `Retry-After` has named.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use ureq::http::Response;
use uuid::Uuid;

use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::delivery::{self, BatchLimits, Sink, SinkBatch};
use crate::connectors::endpoint::{self, Endpoint};
use crate::connectors::lineage::{OtherSide, split_url};
use crate::connectors::rows::Row;
use crate::connectors::task::Task;
use crate::connectors::{external_failure, web};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::settings::Settings;
use crate::storage::records::keys::Path;

const SETTINGS: &[Definition] = &[
    Definition::required(
        "webhook.url",
        ValueKind::Url(&["http://", "https://"]),
        "Rows are posted to this URL as a JSON array.",
    ),
    Definition::optional(
        "webhook.authorization",
        ValueKind::Password,
        "The value of each request's Authorization header, like Bearer TOKEN. It overrides a user and password in the URL.",
    ),
    Definition::with_default(
        "webhook.batch",
        ValueKind::Number(10_000),
        "100",
        "A request has at most this many rows.",
    ),
];

const BATCH_BYTES: u64 = 1 << 20;
const REDIRECTS_MAX: usize = 5;

pub struct WebhookSink;

impl Connector for WebhookSink {
    fn short_name(&self) -> &'static str {
        "webhook-sink"
    }

    fn ohara_name(&self) -> &'static str {
        "webhook.WebhookSink"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Sink
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS]
    }

    fn check(&self, config: &Config, _: &Settings) -> Result<()> {
        endpoint_of(config).map(drop)
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        // The path of a webhook is often its secret.
        OtherSide::external(split_url(config.text("webhook.url")).0, self.short_name())
    }

    fn run(&self, task: &Task) -> Result<()> {
        let limits =
            BatchLimits { rows: task.config.number("webhook.batch"), bytes: BATCH_BYTES, linger: Duration::ZERO };
        // A task that is asked to wait ends, and waits here in its next incarnation, where it holds no snapshot of the
        // store.
        RetryAfter::wait_out(task)?;
        delivery::run(
            task,
            limits,
            &mut Webhook { agent: web::agent(task.timeout()), endpoint: endpoint_of(&task.config)? },
        )
    }
}

struct Webhook {
    agent: ureq::Agent,
    endpoint: Endpoint,
}

/// A wait that the webhook has asked for. It is stored, so that it holds for all tasks and through a restart.
#[derive(Serialize, Deserialize)]
struct RetryAfter {
    /// The run that was asked to wait. A stop and a start make another run, which tries at once.
    run: Uuid,
    until_ms: TimeMs,
    reason: String,
}

impl RetryAfter {
    fn key(task: &Task) -> Path<Self> {
        task.state_key(&["retry-after"])
    }

    fn current(task: &Task) -> Result<Option<Self>> {
        let stored = task.database.read().load(&Self::key(task))?;
        Ok(stored.filter(|pause| pause.run == task.run.id && pause.until_ms > task.clock.now_ms()))
    }

    /// Stores a wait, unless another task was asked to wait longer. Returns the reason to show in the status.
    fn begin(task: &Task, time: Duration, answer: &str) -> Result<String> {
        let until_ms = task.clock.now_ms() + time.as_millis() as u64;
        let until = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(until_ms));
        let reason = format!("{answer}; by its Retry-After, the next request waits until {until}");
        let pause = Self { run: task.run.id, until_ms, reason };
        task.commit(|txn| {
            if txn.load(&Self::key(task))?.is_none_or(|other| other.run != pause.run || other.until_ms < until_ms) {
                txn.save(&Self::key(task), &pause);
            }
            Ok(())
        })?;
        Ok(pause.reason)
    }

    /// Waits until the stored wait is over. A stop ends it at once.
    fn wait_out(task: &Task) -> Result<()> {
        while let Some(pause) = Self::current(task)? {
            task.report_blocked(&pause.reason);
            task.wait(Duration::from_millis(pause.until_ms.saturating_sub(task.clock.now_ms())), &mut [])?;
        }
        Ok(())
    }
}

fn endpoint_of(config: &Config) -> Result<Endpoint> {
    Endpoint::parse(config.text("webhook.url"), config.optional("webhook.authorization"))
        .map_err(|error| error.at("webhook.url"))
}

impl Webhook {
    /// Sends one request, follows its redirects, and returns the last response.
    fn send(&self, task: &Task, key: &str, body: &[u8]) -> Result<Response<ureq::Body>> {
        let mut url = self.endpoint.url.clone();
        for _ in 0..=REDIRECTS_MAX {
            task.check_running()?;
            let mut request =
                self.agent.post(url.as_str()).content_type("application/json").header("Idempotency-Key", key);
            if let Some(value) = &self.endpoint.authorization {
                request = request.header("Authorization", value);
            }
            let response =
                request.send(body).map_err(|error| external_failure("the webhook can't be reached", &error))?;
            let status = response.status();
            if !status.is_redirection() {
                return Ok(response);
            }
            let location = response.headers().get("location").and_then(|value| str::from_utf8(value.as_bytes()).ok());
            url = endpoint::redirect(&url, status.as_u16(), location)
                .map_err(|cause| Error::unavailable(format!("the webhook answered {status}: {cause}")))?;
        }
        Err(Error::unavailable(format!("the webhook redirects more than {REDIRECTS_MAX} times")))
    }

    /// Posts rows. If the webhook refuses their content they are halved, down to the rows at fault. A half waits out
    /// one `Retry-After` in place (`may_wait`), since under a tight rate limit a restart would begin the halving anew
    /// for ever.
    fn post(&self, batch: &mut SinkBatch<'_>, rows: &[(Offset, Row)], may_wait: bool) -> Result<()> {
        let (Some((first, _)), Some((last, _))) = (rows.first(), rows.last()) else { return Ok(()) };
        let (task, mut body) = (batch.task, Vec::new());
        if may_wait {
            RetryAfter::wait_out(task)?;
        } else if let Some(pause) = RetryAfter::current(task)? {
            return Err(Error::unavailable(pause.reason));
        }
        for (index, (_, row)) in rows.iter().enumerate() {
            body.push(if index == 0 { b'[' } else { b',' });
            row.write_json(&mut body);
        }
        body.push(b']');
        let key = batch.idempotency_key(*first, *last);
        let mut response = self.send(task, &key, &body)?;
        let reason = self.endpoint.without_secrets(format!("the webhook answered {}", web::reason(&mut response)));
        match response.status().as_u16() {
            200..300 => {}
            400 | 413 | 422 if rows.len() == 1 => batch.reject(*first, reason),
            400 | 413 | 422 => rows.chunks(rows.len().div_ceil(2)).try_for_each(|half| self.post(batch, half, true))?,
            _ => {
                let now = UNIX_EPOCH + Duration::from_millis(task.clock.now_ms());
                let Some(time) = web::retry_after(response.headers(), now) else {
                    return Err(Error::unavailable(reason));
                };
                let reason = RetryAfter::begin(task, time, &reason)?;
                if !may_wait {
                    return Err(Error::unavailable(reason));
                }
                RetryAfter::wait_out(task).and_then(|()| self.post(batch, rows, false))?
            }
        }
        Ok(())
    }
}

impl Sink for Webhook {
    fn deliver(&mut self, batch: &mut SinkBatch<'_>) -> Result<()> {
        let rows = batch.prepare().and_then(|()| batch.rows())?;
        self.post(batch, &rows, false)?;
        batch.commit(None, |_| Ok(Vec::new()))
    }
}
