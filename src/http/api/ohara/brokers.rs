//! Broker clusters: the built-in one, and the Kafka and NATS clusters that a namespace has registered.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::clusters::{CLUSTER, TAG, built_in, cluster_shape};
use super::objects::sees_secrets;
use crate::connectors::stored_settings::MASK;
use crate::control::brokers;
use crate::http::openapi::{About, EXAMPLE_MS, Operation, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params::{self, variable};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, listed};
use crate::model::names::Name;
use crate::storage::records::brokers::{BrokerKind, BrokerLogin, BrokerRecord};

const ADDRESSES_MAX: usize = 32;
const MECHANISMS: [&str; 3] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"];

#[derive(Deserialize, JsonSchema)]
struct Given {
    name: Option<String>,
    kind: BrokerKind,
    addresses: Vec<String>,
    #[serde(default)]
    tls: bool,
    user: Option<String>,
    password: Option<String>,
    mechanism: Option<String>,
    token: Option<String>,
}

impl Given {
    fn login(&self) -> Result<Option<BrokerLogin>> {
        let is_kafka = self.kind == BrokerKind::Kafka;
        match (self.user.clone(), self.password.clone(), self.mechanism.clone(), self.token.clone()) {
            (None, None, None, None) => Ok(None),
            (None, None, None, Some(token)) if !is_kafka => Ok(Some(BrokerLogin::Token(token))),
            (Some(user), Some(password), mechanism, None)
                if mechanism.as_deref().is_none_or(|mechanism| is_kafka && MECHANISMS.contains(&mechanism)) =>
            {
                Ok(Some(BrokerLogin::Password { user, password, mechanism }))
            }
            _ if is_kafka => Err(Error::invalid(format!(
                "Kafka's credentials are a user, a password and, if any, a mechanism among {}",
                listed(MECHANISMS)
            ))),
            _ => Err(Error::invalid("NATS's credentials are a user and a password, or a token")),
        }
    }
}

/// The host and the port. Nothing else is allowed in an address, which everyone is shown and so must hold no secret.
fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let is_name = !host.is_empty() && host.chars().all(|char| char.is_ascii_alphanumeric() || "-._".contains(char));
    let ipv6 = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')?.parse::<std::net::Ipv6Addr>().ok());
    Some((host, port.parse().ok().filter(|port| *port > 0)?)).filter(|_| is_name || ipv6.is_some())
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct BrokerJson {
    name: Name,
    kind: BrokerKind,
    addresses: Vec<String>,
    tls: bool,
    node_names: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "u16")]
    client_port: Option<u16>,
    last_modified: u64,
    image_name: &'static str,
    zookeeper_cluster_name: &'static str,
    exporter_port: u16,
    jmx_port: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    password: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mechanism: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

fn render(request: &HttpRequest, broker: BrokerRecord) -> BrokerJson {
    let nodes: Vec<_> = broker.addresses.iter().filter_map(|address| split_address(address)).collect();
    let secret = |secret: String| Some(if sees_secrets(request) { secret } else { MASK.to_owned() });
    let (user, password, mechanism, token) = match broker.login {
        Some(BrokerLogin::Password { user, password, mechanism }) => (Some(user), secret(password), mechanism, None),
        Some(BrokerLogin::Token(token)) => (None, None, None, secret(token)),
        None => (None, None, None, None),
    };
    BrokerJson {
        name: broker.name,
        kind: broker.kind,
        node_names: nodes.iter().map(|(host, _)| (*host).to_owned()).collect(),
        client_port: nodes.first().map(|(_, port)| *port),
        addresses: broker.addresses,
        tls: broker.tls,
        last_modified: broker.modified_ms,
        // Ohara's client requires these four of every cluster, and they are unknown for an external broker.
        image_name: "",
        zookeeper_cluster_name: "",
        exporter_port: 0,
        jmx_port: 0,
        user,
        password,
        mechanism,
        token,
    }
}

/// Refuses the name of the built-in broker, which can't be created, changed or deleted.
fn external(name: &str) -> Result<&str> {
    if name == CLUSTER { Err(Error::invalid(format!("{CLUSTER} is the built-in broker"))) } else { Ok(name) }
}

fn shape() -> Shape {
    let broker = json!({
        "name": "main", "kind": "kafka", "addresses": ["kafka.example.net:9092"], "tls": false,
        "nodeNames": ["kafka.example.net"], "clientPort": 9092, "lastModified": EXAMPLE_MS,
        "imageName": "", "zookeeperClusterName": "", "exporterPort": 0, "jmxPort": 0,
        "user": "flowstead", "password": MASK, "mechanism": MECHANISMS[0], "token": MASK,
    });
    Shape::derived::<BrokerJson>(broker).member("mechanism", json!({ "enum": MECHANISMS })).named("Broker")
}

fn broker_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("name", Shape::name().example(CLUSTER), "The broker cluster's name")
}

pub const LIST: About = |it| {
    let shape = cluster_shape(&it).or(shape());
    it.is(TAG, "list brokers", "List the built-in broker and the external ones").gives(shape.list())
};

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let external = brokers::list(&state.root, &params::namespace(&request))?;
    let external = external.into_iter().map(|broker| json!(render(&request, broker)));
    json([built_in(&state, &request, "brokers")?].into_iter().chain(external).collect::<Value>())
}

pub const GET: About = |it| {
    let shape = cluster_shape(&it).or(shape());
    broker_operation(it, "get broker cluster", "Get a broker cluster").gives(shape)
};

pub async fn get(state: State, request: HttpRequest) -> Reply {
    match params::segment(&request, "name") {
        CLUSTER => json(built_in(&state, &request, "brokers")?),
        name => json(render(&request, brokers::get(&state.root, &params::namespace(&request), name)?)),
    }
}

pub const PUT: About = |it| {
    let example = json!({ "name": "main", "kind": "kafka", "addresses": ["kafka.example.net:9092"] });
    let (id, summary) = if it.path_has("{name}") {
        ("change external broker", "Give an external broker new addresses or credentials")
    } else {
        ("register external broker", "Register a Kafka or NATS JetStream cluster")
    };
    broker_operation(it, id, summary)
        .note("Answers 502 unless the broker answers.")
        .takes(Shape::derived::<Given>(example).member("mechanism", json!({ "enum": MECHANISMS })))
        .gives(shape())
};

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let given: Given = body.secret_json(r#"{"name": "…", "kind": "kafka" or "nats", "addresses": ["host:port"]}"#)?;
    if !(1..=ADDRESSES_MAX).contains(&given.addresses.len())
        || given.addresses.iter().any(|one| split_address(one).is_none())
    {
        return Err(Error::invalid(format!("addresses must be 1 to {ADDRESSES_MAX} strings like host:port")).into());
    }
    let (root, replaced) = (&state.root, variable(&request, "name"));
    let name = replaced.or(given.name.as_deref()).ok_or_else(|| Error::invalid("name is missing"))?;
    let broker = BrokerRecord {
        namespace: params::namespace(&request),
        name: Name::parse("broker", external(name)?)?,
        kind: given.kind,
        login: given.login()?,
        addresses: given.addresses,
        tls: given.tls,
        modified_ms: root.clock.now_ms(),
    };
    brokers::put(root, &broker, replaced.is_some()).await?;
    json(render(&request, broker))
}

pub const DELETE: About =
    |it| broker_operation(it, "remove external broker", "Remove an external broker that no topic uses").gives(shape());

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let name = external(params::segment(&request, "name"))?;
    json(render(&request, brokers::delete(&state.root, &params::namespace(&request), name).await?))
}
