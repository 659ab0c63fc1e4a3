//! Deploys an application's stored archive to another server.

use std::net::IpAddr;
use std::time::Duration;

use ureq::http::Uri;

use crate::actors::off_thread;
use crate::actors::root::Root;
use crate::connectors::web;
use crate::model::access::Secret;
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::names::{AppId, Namespace};
use crate::storage::catalog::apps;
use crate::storage::catalog::archives::{self, Archive};

const DEFAULT_PORT: u16 = 10000;
const TIMEOUT: Duration = Duration::from_secs(120);

/// The scheme, host and port of another server.
#[derive(Debug, PartialEq, Eq)]
pub struct RemoteServer(String);

impl RemoteServer {
    /// `host` or `host:port`, which may have a scheme. Only loopback may go without TLS, and does unless told
    /// otherwise.
    pub fn parse(text: &str) -> Result<Self> {
        let (scheme, authority) = text.split_once("://").map_or((None, text), |(scheme, rest)| (Some(scheme), rest));
        let authority = authority.strip_suffix('/').unwrap_or(authority);
        let is_plain = !authority.is_empty()
            && authority.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));
        let uri = authority.parse::<Uri>().ok().filter(|_| is_plain);
        let address = uri.as_ref().and_then(|uri| Some((uri.host().filter(|host| !host.is_empty())?, uri.port_u16())));
        let address = address.filter(|(host, port)| port.is_some() || *host == authority);
        let (host, port) =
            address.ok_or_else(|| Error::invalid(format!("the hostname {} is not HOST or HOST:PORT", quoted(text))))?;
        let is_loopback = host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let scheme = match (scheme, is_loopback) {
            (None | Some("http"), true) => "http",
            (None | Some("https"), _) => "https",
            _ => {
                return Err(Error::invalid(format!(
                    "{} is not https, which the API key needs beyond loopback",
                    quoted(text)
                )));
            }
        };
        Ok(Self(format!("{scheme}://{host}:{}", port.unwrap_or(DEFAULT_PORT))))
    }
}

/// Deploys into the namespace of the same name.
pub async fn promote(root: &Root, id: AppId, target: RemoteServer, api_key: Secret) -> Result<()> {
    let mut txn = root.database.read();
    let stored = apps::get(&mut txn, &id)?.archive;
    let stored =
        stored.ok_or_else(|| Error::conflict(format!("{id} is built into this server, and has no archive")))?;
    off_thread(move || {
        let archive = archives::read(&txn, &stored)?;
        drop(txn);
        send(&target, &id, &archive, &api_key)
    })
    .await
}

fn send(RemoteServer(origin): &RemoteServer, id: &AppId, archive: &Archive, api_key: &Secret) -> Result<()> {
    let agent = web::agent(TIMEOUT);
    let base = if id.namespace == Namespace::default() {
        "/v2".to_owned()
    } else {
        format!("/v3/namespaces/{}", id.namespace.as_str())
    };
    let put = |body: &[u8]| {
        let request =
            agent.put(format!("{origin}{base}/apps/{}", id.name)).header("X-Archive-Name", archive.name.as_bytes());
        request.header("X-Continuity-APIKey", &api_key.0).send(body)
    };
    // A target that refuses early may hang up on a large archive. A request without the archive gets its refusal
    // through.
    let refusal = |error| match error {
        ureq::Error::Io(_) => {
            put(&[]).ok().filter(|response| matches!(response.status().as_u16(), 300..=399 | 401..=404)).ok_or(error)
        }
        _ => Err(error),
    };
    let response = put(&archive.bytes).or_else(refusal);
    let mut response =
        response.map_err(|error| Error::new(Kind::Remote, format!("can't deploy to {origin}: {error}")))?;
    if response.status() == 200 {
        return Ok(());
    }
    Err(Error::new(Kind::Remote, format!("{origin} refused the deploy with {}", web::reason(&mut response))))
}

#[cfg(test)]
mod tests {
    use super::RemoteServer;

    #[test]
    fn only_loopback_goes_without_tls() {
        for (text, origin) in [
            ("example.net", "https://example.net:10000"),
            ("https://example.net:443/", "https://example.net:443"),
            ("localhost.example.net", "https://localhost.example.net:10000"),
            ("localhost:7", "http://localhost:7"),
            ("[::1]", "http://[::1]:10000"),
            ("https://127.0.0.1:7", "https://127.0.0.1:7"),
        ] {
            assert_eq!(RemoteServer::parse(text), Ok(RemoteServer(origin.to_owned())));
        }
        for text in [
            "",
            ":7",
            "http://example.net",
            "ftp://localhost",
            "localhost@example.net",
            "a/b",
            "a?b",
            "a b",
            "a:99999",
            "a:x",
        ] {
            assert!(RemoteServer::parse(text).is_err(), "{text}");
        }
    }
}
