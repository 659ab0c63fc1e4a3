//! The version, and the three kinds of cluster. This server, with the nodes that share its store, is one cluster of each kind.

use actix_web::HttpRequest;
use serde_json::{Value, json};

use crate::connectors::class::{CLASSES, Class, Kind, Need};
use crate::http::error::{Reply, json};
use crate::http::openapi::{About, Operation, Shape};
use crate::http::params::Query;
use crate::http::{State, params};
use crate::model::error::{Error, Result, quoted};

pub const TAG: &str = "Clusters";

pub const CLUSTER: &str = "default";

/// The name that a request gives, in its body or as `?cluster=`, must be that of the one cluster.
pub fn check(request: &HttpRequest, member: &str, given: Option<&str>) -> Result<()> {
    match given.or(Query::any(request)?.text("cluster")).filter(|name| *name != CLUSTER) {
        Some(name) => Err(Error::invalid(format!("{member}: there is no cluster {}, only {CLUSTER}", quoted(name)))),
        None => Ok(()),
    }
}

pub const INFO: About = |it| {
    let info = json!({ "version": "0.1.0", "user": "flowstead", "revision": "v0.1.0", "date": "2026-12-20 18:03:09" });
    it.is(TAG, "get version", "Get the server's version").gives(Shape::like(json!({ "versionInfo": info })))
};

/// The binary carries no commit and no builder, so that builds are reproducible. Its date is that of its file.
pub async fn info() -> Reply {
    let built = std::env::current_exe()
        .and_then(|path| path.metadata()?.modified())
        .map(chrono::DateTime::<chrono::Utc>::from)
        .unwrap_or_default();
    let version = env!("CARGO_PKG_VERSION");
    json(
        json!({ "versionInfo": { "version": version, "user": "flowstead", "revision": format!("v{version}"), "date": built.format("%F %T").to_string() } }),
    )
}

fn class(class: &Class) -> Value {
    let common = [
        ("connector.name", "STRING", false, None, "A label for the connector"),
        ("connector.class", "CLASS", true, None, "The class, by its full or its short name"),
        ("topics", "LIST", true, None, "The topics that it writes or reads"),
        (
            "columns",
            "TABLE",
            class.needs_columns(),
            None,
            "Selects, renames, orders and converts the cells of each row",
        ),
        ("numberOfTasks", "INT", false, Some("1"), "How many tasks share the work"),
    ];
    let common = common.map(|(key, kind, required, default, text)| json!({ "key": key, "valueType": kind, "required": required, "defaultValue": default, "documentation": text }));
    let own = class.definitions().map(|(key, kind, need, text)| {
        let value_type = match kind {
            Kind::Password => "PASSWORD",
            Kind::Number(_) => "LONG",
            Kind::Boolean => "BOOLEAN",
            Kind::Duration => "DURATION",
            _ => "STRING",
        };
        let default = if let Need::Default(default) = need { Some(default) } else { None };
        let mut definition = json!({ "key": key, "valueType": value_type, "required": *need == Need::Required, "defaultValue": default, "documentation": text });
        match kind {
            Kind::Choice(choices) => definition["choices"] = json!(choices),
            Kind::Connection(kind, _) => definition["reference"] = json!(kind),
            _ => {}
        }
        definition
    });
    let kind = if class.is_source { "source" } else { "sink" };
    json!({ "className": class.full_name(), "shortName": class.short_name, "kind": kind, "definitions": common.into_iter().chain(own).collect::<Value>() })
}

pub fn built_in(state: &State, request: &HttpRequest, kind: &str) -> Result<Value> {
    let (address, services) = (request.app_config().local_addr(), &state.fabric.services);
    let mut nodes: Vec<_> =
        services.cluster.nodes()?.iter().filter_map(|node| Some(node.url.split_once("://")?.1.to_owned())).collect();
    nodes.extend((!services.cluster.is_shared()).then(|| address.ip().to_string()));
    nodes.sort();
    let mut cluster = json!({ "name": CLUSTER, "imageName": concat!("flowstead:", env!("CARGO_PKG_VERSION")), "nodeNames": nodes, "clientPort": address.port() });
    let names = |is_source| {
        CLASSES.iter().filter(|class| class.is_source == is_source).map(Class::full_name).collect::<Value>()
    };
    let more = match kind {
        "workers" => {
            json!({ "brokerClusterName": CLUSTER, "jarNames": [], "connectors": CLASSES.iter().map(class).collect::<Value>(), "sources": names(true), "sinks": names(false) })
        }
        "brokers" => json!({ "zookeeperClusterName": CLUSTER, "maxReplications": 1 }),
        _ => {
            json!({ "store": if services.cluster.is_shared() { "postgres" } else { "embedded" }, "state": if services.database.store().health().is_ok() { "RUNNING" } else { "FAILED" } })
        }
    };
    more.as_object().into_iter().flatten().for_each(|(name, value)| cluster[name] = value.clone());
    Ok(cluster)
}

pub fn cluster_shape(it: &Operation) -> Shape {
    let definition = json!({
    "key": "file.format", "valueType": "STRING|CLASS|LIST|TABLE|INT|PASSWORD|LONG|BOOLEAN|DURATION", "required": false,
    "defaultValue~": "csv", "documentation": "The format of the files", "choices?": ["csv"], "reference?": "ftp",
    });
    let [source, sink] = [&CLASSES[0], &CLASSES[1]].map(Class::full_name);
    let class =
        json!({ "className": sink, "shortName": "ftp-sink", "kind": "sink|source", "definitions": [definition] });
    let (name, mut cluster) = if it.path_has("/workers") {
        (
            "WorkerCluster",
            json!({ "brokerClusterName": CLUSTER, "jarNames": [], "connectors": [class], "sources": [source], "sinks": [sink] }),
        )
    } else if it.path_has("/brokers") {
        ("BrokerCluster", json!({ "zookeeperClusterName": CLUSTER, "maxReplications": 1 }))
    } else {
        ("ZookeeperCluster", json!({ "store": "embedded|postgres", "state": "RUNNING|FAILED" }))
    };
    (cluster["name"], cluster["imageName"]) = (CLUSTER.into(), "flowstead:0.1.0".into());
    (cluster["nodeNames"], cluster["clientPort"]) = (json!(["127.0.0.1"]), 10000.into());
    Shape::like(cluster).named(name)
}

pub const LIST: About = |it| {
    let shape = cluster_shape(&it);
    it.is(TAG, "list {kind}", "List the one cluster of {kind}").gives(shape.list())
};

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json([built_in(&state, &request, params::segment(&request, "kind"))?])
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
    json(built_in(&state, &request, params::segment(&request, "kind"))?)
}
