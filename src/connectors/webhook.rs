//! A sink that posts rows as a JSON array, at least once. A request that is repeated has the same rows and the same
//! `Idempotency-Key`.

use std::time::Duration;

use super::config::{Config, MASK};
use super::row::Row;
use super::sink::{self, Batch, Limits, Sink};
use super::task::Task;
use super::{trouble, web};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::settings::Settings;

const BATCH_BYTES: u64 = 1 << 20;

struct Webhook(ureq::Agent);

pub fn check(config: &Config, _: &Settings) -> Result<()> {
    let url = config.text("webhook.url").parse::<ureq::http::Uri>().ok().filter(|url| url.host().is_some());
    url.map(drop).ok_or_else(|| Error::invalid("webhook.url is not a valid URL"))
}

pub fn run(task: &Task) -> Result<()> {
    let limits = Limits { rows: task.config.number("webhook.batch"), bytes: BATCH_BYTES, linger: Duration::ZERO };
    sink::run(task, limits, &mut Webhook(web::agent(task.timeout())))
}

/// An answer may quote the request, and readers see it.
fn without_secrets(task: &Task, text: String) -> String {
    let secrets = task.config.text("webhook.url").splitn(4, '/').skip(3).flat_map(|path| path.split(['?', '&']));
    let secrets = secrets.chain(task.config.text("webhook.authorization").split(' ').next_back());
    secrets.filter(|secret| secret.len() > 3).fold(text, |text, secret| text.replace(secret, MASK))
}

impl Webhook {
    /// Halves a part that is refused for its content, down to the rows at fault.
    fn post(&self, batch: &mut Batch<'_>, rows: &[(Offset, Row)]) -> Result<()> {
        let (Some((first, _)), Some((last, _))) = (rows.first(), rows.last()) else { return Ok(()) };
        let (task, mut body) = (batch.task, Vec::new());
        task.go_on()?;
        for (index, (_, row)) in rows.iter().enumerate() {
            body.push(if index == 0 { b'[' } else { b',' });
            row.write_json(&mut body);
        }
        body.push(b']');
        let key = format!("{}-{}-{first}-{last}", task.connector.id, batch.lane.name());
        let request = self
            .0
            .post(task.config.text("webhook.url"))
            .content_type("application/json")
            .header("Idempotency-Key", key);
        let request = task
            .config
            .optional("webhook.authorization")
            .into_iter()
            .fold(request, |request, value| request.header("Authorization", value));
        let mut response = request.send(&body).map_err(|error| trouble("the webhook can't be reached", &error))?;
        let reason = without_secrets(task, format!("the webhook answered {}", web::reason(&mut response)));
        match response.status().as_u16() {
            200..300 => {}
            400 | 413 | 422 if rows.len() == 1 => batch.reject(*first, reason),
            400 | 413 | 422 => rows.chunks(rows.len().div_ceil(2)).try_for_each(|half| self.post(batch, half))?,
            _ => return Err(Error::unavailable(reason)),
        }
        Ok(())
    }
}

impl Sink for Webhook {
    fn deliver(&mut self, batch: &mut Batch<'_>) -> Result<()> {
        let rows = batch.promise().and_then(|()| batch.rows())?;
        self.post(batch, &rows)?;
        batch.finish(None, |_| Ok(Vec::new()))
    }
}
