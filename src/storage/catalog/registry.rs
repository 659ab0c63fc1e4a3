//! A namespace's services and configuration values. Every change is in the same commit as its event in the feed.

use std::ops::ControlFlow;

use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::streams;
use crate::model::clock::TimeMs;
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Kind, Result};
use crate::model::event::Record;
use crate::model::names::{Namespace, ProgramId};
use crate::model::registry::{ConfigId, FeedEvent, SERVICE_ID_CHARS_MAX, ServiceId, ServiceSpec};
use crate::model::text::to_json;
use crate::storage::records::keys::{self, Path};
use crate::storage::records::registry::{ServiceRecord, ValueRecord};
use crate::storage::txn::{self, Txn};

const SERVICES: &str = "services";
const VALUES: &str = "configuration values";

fn publish(txn: &mut Txn, namespace: &Namespace, key: &str, event: &FeedEvent<'_>) -> Result<()> {
    let log = streams::get(txn, &streams::feed_id(namespace))?.log;
    // Programs must start and stop, and services time out, on a full disk too.
    if !matches!(event, FeedEvent::Update { .. }) {
        txn.use_reserve();
    }
    txn.append(log, Record { key: Some(key.as_bytes()), headers: &[], body: &to_json(event) });
    Ok(())
}

fn count_one_more(txn: &mut Txn, namespace: &Namespace, what: &str, (max, setting): (i64, &str)) -> Result<()> {
    let count = keys::registry_count(namespace, what);
    if counter_of(txn.get(count.bytes())?.as_deref())? >= max {
        return Err(Error::new(
            Kind::Exhausted,
            format!("{namespace} has reached its limit of {max} {what} ({setting})"),
        ));
    }
    txn.add(count.bytes(), 1)
}

/// Returns up to `limit` wanted records from `first` on and before `end`, and the record that begins the next page.
fn page<T: DeserializeOwned>(
    txn: &Txn,
    first: Path<T>,
    end: Vec<u8>,
    limit: usize,
    is_wanted: impl Fn(&T) -> bool,
) -> Result<(Vec<T>, Option<T>)> {
    let (mut records, range) = (Vec::new(), first.bytes().to_vec()..end);
    if !range.is_empty() {
        txn.snapshot().scan(&range, &mut |key, value| {
            records.extend(Some(txn::decode(key, value)?).filter(&is_wanted));
            Ok(if records.len() > limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
    }
    let next = if records.len() > limit { records.pop() } else { None };
    Ok((records, next))
}

pub fn services(
    txn: &Txn,
    namespace: &Namespace,
    from: &str,
    limit: usize,
    tag: Option<&str>,
) -> Result<(Vec<ServiceRecord>, Option<ServiceRecord>)> {
    let has_tag = |service: &ServiceRecord| tag.is_none_or(|tag| service.spec.tags.iter().any(|own| own == tag));
    page(txn, keys::service(namespace, from), keys::services(namespace).range().end, limit, has_tag)
}

pub fn service(txn: &mut Txn, namespace: &Namespace, id: &ServiceId) -> Result<ServiceRecord> {
    txn.load(&keys::service(namespace, id.as_str()))?
        .ok_or_else(|| Error::not_found(format!("service {} does not exist", id.as_str())))
}

/// Looks up a service that is to be changed. Refuses a custom service, which has no lease.
pub fn leased_service(txn: &mut Txn, namespace: &Namespace, id: &ServiceId) -> Result<ServiceRecord> {
    let service = service(txn, namespace, id)?;
    match service.lease {
        Some(_) => Ok(service),
        None => Err(Error::forbidden(format!(
            "service {} is a program of this server, and is listed while it runs",
            id.as_str()
        ))),
    }
}

pub fn save_service(txn: &mut Txn, service: &ServiceRecord) {
    txn.save(&keys::service(&service.namespace, service.spec.id.as_str()), service);
}

pub fn add_service(txn: &mut Txn, service: &ServiceRecord, services_max: i64, now_ms: TimeMs) -> Result<()> {
    let ServiceRecord { namespace, spec, lease, .. } = service;
    if txn.load(&keys::service(namespace, spec.id.as_str()))?.is_some() {
        return Err(Error::conflict(format!("service {} exists already", spec.id.as_str())));
    }
    if lease.is_some() {
        count_one_more(txn, namespace, SERVICES, (services_max, "registry_services_max"))?;
    }
    save_service(txn, service);
    streams::open_feed(txn, namespace, now_ms)?;
    publish(txn, namespace, spec.id.as_str(), &FeedEvent::Join(spec))
}

pub fn remove_service(txn: &mut Txn, service: &ServiceRecord, has_timed_out: bool) -> Result<()> {
    let ServiceRecord { namespace, spec, lease, .. } = service;
    txn.delete(keys::service(namespace, spec.id.as_str()).bytes());
    if lease.is_some() {
        txn.add(keys::registry_count(namespace, SERVICES).bytes(), -1)?;
    }
    publish(
        txn,
        namespace,
        spec.id.as_str(),
        &if has_timed_out { FeedEvent::Timeout(spec) } else { FeedEvent::Remove(spec) },
    )
}

/// Registers a custom service as `App.Service`. If that id is too long or taken, a part of the run's id is put at its
/// end.
pub fn announce(txn: &mut Txn, program: &ProgramId, run: Uuid, now_ms: TimeMs) -> Result<()> {
    let (namespace, app, name) = (&program.app.namespace, &program.app.name, &program.name);
    let mut id = format!("{app}.{name}");
    if id.len() > SERVICE_ID_CHARS_MAX || txn.load(&keys::service(namespace, &id))?.is_some() {
        id = format!("{id:.*}.{:08x}", SERVICE_ID_CHARS_MAX - 9, run.as_fields().0);
    }
    let path = format!("{}/methods", program.path());
    let metadata = [("app", app.to_string()), ("service", name.to_string()), ("path", path)]
        .map(|(key, value)| (key.to_owned(), value));
    let spec = ServiceSpec {
        id: ServiceId::parse(&id)?,
        heartbeat_timeout: 120,
        tags: vec!["flowstead".to_owned()],
        metadata: metadata.into(),
    };
    txn.save(&keys::announced(program), &spec.id);
    add_service(txn, &ServiceRecord { namespace: namespace.clone(), spec, last_seen: None, lease: None }, 0, now_ms)
}

/// Does nothing for a program that is not in the registry.
pub fn withdraw(txn: &mut Txn, program: &ProgramId) -> Result<()> {
    let Some(id) = txn.load(&keys::announced(program))? else { return Ok(()) };
    txn.delete(keys::announced(program).bytes());
    service(txn, &program.app.namespace, &id).and_then(|service| remove_service(txn, &service, false))
}

/// The values of a configuration namespace like `/production`, and of those below it. An empty `within` means all
/// values.
pub fn values(
    txn: &Txn,
    namespace: &Namespace,
    within: &str,
    from: &str,
    limit: usize,
) -> Result<(Vec<ValueRecord>, Option<ValueRecord>)> {
    let is_within = |value: &ValueRecord| {
        within.is_empty()
            || value.id.as_str().strip_prefix(within).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let end = keys::prefix_range([keys::values(namespace).bytes(), within.as_bytes()].concat()).end;
    page(txn, keys::value(namespace, from.max(within)), end, limit, is_within)
}

pub fn value(txn: &mut Txn, namespace: &Namespace, id: &ConfigId) -> Result<Option<String>> {
    Ok(txn.load(&keys::value(namespace, id.as_str()))?.map(|record| record.value))
}

pub fn no_value(id: &ConfigId) -> Error {
    Error::not_found(format!("configuration value {} does not exist", id.as_str()))
}

pub fn set_value(
    txn: &mut Txn,
    namespace: &Namespace,
    record: &ValueRecord,
    values_max: i64,
    now_ms: TimeMs,
) -> Result<()> {
    let old = value(txn, namespace, &record.id)?;
    match &old {
        Some(old) if *old == record.value => return Ok(()),
        Some(_) => {}
        None => count_one_more(txn, namespace, VALUES, (values_max, "registry_values_max"))?,
    }
    txn.save(&keys::value(namespace, record.id.as_str()), record);
    let event =
        FeedEvent::Update { old_value: old.as_deref(), new_value: &record.value, configuration_value_id: &record.id };
    streams::open_feed(txn, namespace, now_ms)?;
    publish(txn, namespace, record.id.as_str(), &event)
}

pub fn remove_value(txn: &mut Txn, namespace: &Namespace, id: &ConfigId) -> Result<()> {
    let old = value(txn, namespace, id)?.ok_or_else(|| no_value(id))?;
    txn.delete(keys::value(namespace, id.as_str()).bytes());
    txn.add(keys::registry_count(namespace, VALUES).bytes(), -1)?;
    publish(txn, namespace, id.as_str(), &FeedEvent::Unset { old_value: &old, configuration_value_id: id })
}

/// Removes the services and values of a namespace that is being deleted. No event is published, since the feed is
/// deleted too.
pub fn forget(txn: &mut Txn, namespace: &Namespace) -> Result<()> {
    let ranges =
        [keys::services(namespace).range(), keys::values(namespace).range(), keys::registry_counts(namespace).range()];
    ranges.into_iter().try_for_each(|range| txn.delete_range(range))
}
