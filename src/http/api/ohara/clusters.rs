//! The version, and the three kinds of cluster. This server, with the nodes that share its store, is one cluster of
//! each kind.

use actix_web::http::header::VARY;
use actix_web::{HttpRequest, HttpResponse};
use serde_json::{Value, json};

use super::classes::{self, REVISION, ReplyForm, VERSION};
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};

pub const TAG: &str = "Clusters";

pub const CLUSTER: &str = "default";

const DATABASES: [&str; 4] = ["postgresql", "mysql", "mariadb", "sqlite"];
/// Only Ohara's own types of column, since its client fails on the name of any other.
const DATA_TYPES: [&str; 11] =
    ["BYTES", "BOOLEAN", "BYTE", "SHORT", "INT", "LONG", "FLOAT", "DOUBLE", "STRING", "OBJECT", "ROW"];

/// The name that a request gives, in its body or as `?cluster=`, must be that of the one cluster.
pub fn check(request: &HttpRequest, member: &str, given: Option<&str>) -> Result<()> {
    match given.or(Query::any(request)?.text("cluster")).filter(|name| *name != CLUSTER) {
        Some(name) => Err(Error::invalid(format!("{member}: there is no cluster {}, only {CLUSTER}", quoted(name)))),
        None => Ok(()),
    }
}

pub const INFO: About = |it| {
    let mut info = json!({
    "versionInfo": { "version": "0.1.0", "user": "flowstead", "revision": "v0.1.0", "date": "2026-12-20 18:03:09" },
    "brokers": "127.0.0.1:10000", "workers": "127.0.0.1:10000",
    "supportedDatabases": DATABASES, "supportedDataTypes": DATA_TYPES,
    });
    classes::add_examples(&mut info, ReplyForm::Original);
    it.is(TAG, "get version", "Get the server's version, and what it supports").gives(Shape::like(info))
};

/// The binary carries no commit and no builder, so that builds are reproducible. Its date is that of its file.
pub async fn info(request: HttpRequest) -> Reply {
    let built = std::env::current_exe()
        .and_then(|path| path.metadata()?.modified())
        .map(chrono::DateTime::<chrono::Utc>::from)
        .unwrap_or_default();
    let address = request.connection_info().host().to_owned();
    let mut info = json!({
        "versionInfo": { "version": VERSION, "user": "flowstead", "revision": REVISION, "date": built.format("%F %T").to_string() },
        "brokers": address,
        "workers": address,
        "supportedDatabases": DATABASES,
        "supportedDataTypes": DATA_TYPES,
    });
    classes::add(&mut info, ReplyForm::Original);
    json(info)
}

/// Ohara's client requires the topics in which Kafka Connect keeps its state. They don't exist: the store holds that.
fn worker_members(port: u16) -> Value {
    let mut worker = json!({ "brokerClusterName": CLUSTER, "jarNames": [], "jmxPort": port, "groupId": CLUSTER });
    for topic in ["status", "config", "offset"] {
        worker[format!("{topic}TopicName")] = format!("{CLUSTER}-{topic}").into();
        worker[format!("{topic}TopicPartitions")] = 1.into();
        worker[format!("{topic}TopicReplications")] = 1.into();
    }
    worker
}

fn broker_members(port: u16) -> Value {
    json!({ "zookeeperClusterName": CLUSTER, "maxReplications": 1, "exporterPort": port, "jmxPort": port })
}

fn zookeeper_members(port: u16, store: &str, state: &str) -> Value {
    json!({ "store": store, "state": state, "peerPort": port, "electionPort": port })
}

/// The server has one port, which stands for each of those that Ohara's clusters have.
pub fn built_in(state: &State, request: &HttpRequest, kind: &str) -> Result<Value> {
    let (address, root) = (request.app_config().local_addr(), &state.root);
    let mut nodes: Vec<_> =
        root.cluster.nodes()?.iter().filter_map(|node| Some(node.url.split_once("://")?.1.to_owned())).collect();
    nodes.extend((!root.cluster.is_enabled()).then(|| address.ip().to_string()));
    nodes.sort();
    let port = address.port();
    let mut cluster =
        json!({ "name": CLUSTER, "imageName": format!("flowstead:{VERSION}"), "nodeNames": nodes, "clientPort": port });
    let more = match kind {
        "workers" => {
            let (mut worker, form) = (worker_members(port), ReplyForm::of(request));
            classes::add(&mut worker, form);
            if form == ReplyForm::Extended {
                worker["connectorRoots"] = root.settings.connector_roots().collect();
            }
            worker
        }
        "brokers" => broker_members(port),
        _ => zookeeper_members(
            port,
            if root.cluster.is_enabled() { "postgres" } else { "embedded" },
            if root.database.store().health().is_ok() { "RUNNING" } else { "FAILED" },
        ),
    };
    more.as_object().into_iter().flatten().for_each(|(name, value)| cluster[name] = value.clone());
    Ok(cluster)
}

pub fn cluster_shape(it: &Operation) -> Shape {
    const PORT: u16 = 10000;
    let shape = |name: &str, mut cluster: Value| {
        (cluster["name"], cluster["imageName"]) = (CLUSTER.into(), "flowstead:0.1.0".into());
        (cluster["nodeNames"], cluster["clientPort"]) = (json!(["127.0.0.1"]), PORT.into());
        Shape::like(cluster).named(name)
    };
    let worker = |name: &str, form: ReplyForm| {
        let mut worker = worker_members(PORT);
        classes::add_examples(&mut worker, form);
        shape(name, worker)
    };
    if it.path_has("/workers") {
        let for_whom = json!({ "description": "For Ohara's own client, whose `User-Agent` begins with `akka-http/`" });
        worker("WorkerCluster", ReplyForm::Extended)
            .or(worker("OriginalWorkerCluster", ReplyForm::Original).with(for_whom))
    } else if it.path_has("/brokers") {
        shape("BrokerCluster", broker_members(PORT))
    } else {
        shape("ZookeeperCluster", zookeeper_members(PORT, "embedded|postgres", "RUNNING|FAILED"))
    }
}

/// The form of a worker cluster depends on the client, which a cache must know.
fn reply(clusters: &Value) -> Reply {
    Ok(HttpResponse::Ok().insert_header((VARY, "User-Agent")).json(clusters))
}

pub const LIST: About = |it| {
    let shape = cluster_shape(&it);
    it.is(TAG, "list {kind}", "List the one cluster of {kind}").gives(shape.list())
};

pub async fn list(state: State, request: HttpRequest) -> Reply {
    reply(&json!([built_in(&state, &request, params::segment(&request, "kind"))?]))
}

pub const GET: About = |it| {
    let shape = cluster_shape(&it);
    it.is(TAG, "get {owner} cluster", "Get the cluster of {kind}")
        .variable("name", Shape::one_of(&[CLUSTER]).example(CLUSTER), "The cluster's name")
        .gives(shape)
};

pub async fn get(state: State, request: HttpRequest) -> Reply {
    check(&request, "name", Some(params::segment(&request, "name")))
        .map_err(|error| Error::not_found(error.to_string()))?;
    reply(&built_in(&state, &request, params::segment(&request, "kind"))?)
}
