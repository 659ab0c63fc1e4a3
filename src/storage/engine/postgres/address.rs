//! Reads the store's URL, which has the form that libpq takes.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslMode, SslNegotiation};

use super::tls::TlsSettings;
use crate::model::error::{Error, Result};

const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVES_IDLE: Duration = Duration::from_secs(10);

/// Parameters that make no difference to a client that speaks UTF-8, and has neither GSSAPI nor compression in TLS.
const IGNORED: [&str; 6] =
    ["client_encoding", "fallback_application_name", "sslcompression", "krbsrvname", "gsslib", "gssdelegation"];
/// Parameters of libpq that this client can't honour.
const UNSUPPORTED: [&str; 11] = [
    "passfile",
    "service",
    "require_auth",
    "requirepeer",
    "replication",
    "requiressl",
    "sslpassword",
    "sslcertmode",
    "sslcrl",
    "sslcrldir",
    "ssl_max_protocol_version",
];

/// One of the servers that a URL names.
#[derive(Clone)]
pub struct Host {
    pub config: Config,
    /// The host's name and port, for messages.
    pub shown: String,
}

/// The parsed URL of a PostgreSQL store. It is displayed without its password.
#[derive(Clone)]
pub struct PostgresAddress {
    /// The hosts, in the order in which they are tried. There is at least one.
    pub(super) hosts: Vec<Host>,
    pub(super) tls: TlsSettings,
    /// The time limit for connecting to one host.
    pub(super) connect_timeout: Duration,
}

/// No message quotes the URL, since any part of a malformed one may be a part of its password.
fn invalid_url(cause: impl fmt::Display) -> Error {
    Error::invalid(format!("the store must be a URL like postgres://user:password@host/database: {cause}"))
}

fn decoded(text: &str) -> Result<String> {
    percent_decode_str(text)
        .decode_utf8()
        .map(Into::into)
        .map_err(|_| invalid_url("it has an escape that is not UTF-8"))
}

fn choice<T: Copy>(name: &str, value: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|(word, _)| *word == value).map(|(_, meaning)| *meaning);
    let words = || crate::model::error::listed(choices.iter().map(|(word, _)| word));
    found.ok_or_else(|| invalid_url(format_args!("{name} must be one of {}", words())))
}

fn number(name: &str, value: &str) -> Result<u32> {
    let number: i32 = value.trim().parse().map_err(|_| invalid_url(format_args!("{name} must be a whole number")))?;
    // To libpq, a negative number is the same as 0.
    Ok(number.max(0).cast_unsigned())
}

/// What the parts of a URL have said so far.
#[derive(Default)]
struct ParsedUrl {
    /// Every setting but the host and the port.
    config: Config,
    names: Vec<String>,
    addresses: Vec<String>,
    ports: Vec<String>,
    tls: TlsSettings,
    connect_timeout: Option<Duration>,
    shuffles: bool,
}

impl ParsedUrl {
    /// Reads `user:password@host:port,host:port/database`, of which every part may be missing.
    fn read_location(&mut self, location: &str) -> Result<()> {
        // An `@` or a `/` that should have been escaped is taken for a part of the password.
        let at = location.split('/').next().and_then(|authority| authority.rfind('@')).or_else(|| location.rfind('@'));
        let (credentials, rest) = at.map_or(("", location), |at| (&location[..at], &location[at + 1..]));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        for (name, value) in [("user", user), ("password", password), ("dbname", database)] {
            self.set(name, value)?;
        }
        for host in hosts.split(',') {
            let (name, port) = match host.strip_prefix('[') {
                Some(ipv6) => ipv6.split_once(']').ok_or_else(|| invalid_url("a `[` has no `]`"))?,
                None => host.split_at(host.find(':').unwrap_or(host.len())),
            };
            self.names.push(decoded(name)?);
            self.ports.push(port.trim_start_matches(':').to_owned());
        }
        Ok(())
    }

    /// A parameter replaces what the location has said. Hosts and ports are lists, and may also be repeated.
    fn read_parameters(&mut self, query: &str) -> Result<()> {
        let mut lists: [Vec<String>; 3] = Default::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(|| invalid_url("a parameter has no `=`"))?;
            let name = decoded(name)?;
            match ["host", "hostaddr", "port"].iter().position(|list| *list == name) {
                Some(list) => lists[list].extend(decoded(value)?.split(',').map(str::to_owned)),
                None => self.set(&name, value)?,
            }
        }
        for (own, list) in [&mut self.names, &mut self.addresses, &mut self.ports].into_iter().zip(lists) {
            if !list.is_empty() {
                *own = list;
            }
        }
        Ok(())
    }

    fn set(&mut self, name: &str, escaped: &str) -> Result<()> {
        let Self { config, tls, .. } = self;
        if escaped.is_empty() {
            return Ok(());
        }
        if name == "password" {
            config.password(percent_decode_str(escaped).collect::<Vec<_>>());
            return Ok(());
        }
        let value = &*decoded(escaped)?;
        let is_on = || choice(name, value, &[("1", true), ("0", false)]);
        // To libpq, a time of 0 means the default.
        let time = |unit: fn(u64) -> Duration| number(name, value).map(|count| (count > 0).then(|| unit(count.into())));
        match name {
            "user" => _ = config.user(value),
            "dbname" => _ = config.dbname(value),
            "options" => _ = config.options(value),
            "application_name" => _ = config.application_name(value),
            "connect_timeout" => self.connect_timeout = time(Duration::from_secs)?,
            "tcp_user_timeout" => _ = time(Duration::from_millis)?.map(|time| config.tcp_user_timeout(time)),
            "keepalives" => _ = config.keepalives(number(name, value)? > 0),
            "keepalives_idle" => _ = time(Duration::from_secs)?.map(|time| config.keepalives_idle(time)),
            "keepalives_interval" => _ = time(Duration::from_secs)?.map(|time| config.keepalives_interval(time)),
            "keepalives_count" | "keepalives_retries" => {
                _ = Some(number(name, value)?).filter(|count| *count > 0).map(|count| config.keepalives_retries(count));
            }
            "load_balance_hosts" => self.shuffles = choice(name, value, &[("disable", false), ("random", true)])?,
            // A node writes, so each of these leads to the host that takes writes.
            "target_session_attrs" => {
                choice(name, value, &["any", "read-write", "primary", "prefer-standby"].map(|word| (word, ())))?;
            }
            "channel_binding" => {
                use ChannelBinding::{Disable, Prefer, Require};
                let modes = [("disable", Disable), ("prefer", Prefer), ("require", Require)];
                config.channel_binding(choice(name, value, &modes)?);
            }
            "gssencmode" => choice(name, value, &[("disable", ()), ("prefer", ())])?,
            "ssl" => tls.mode = choice(name, value, &[("true", Some(super::tls::TlsMode::Require))])?,
            "sslmode" => tls.mode = Some(choice(name, value, &super::tls::TlsMode::ALL)?),
            "sslnegotiation" => tls.is_direct = choice(name, value, &[("postgres", false), ("direct", true)])?,
            "sslrootcert" => tls.roots = Some(value.into()),
            "sslcert" => tls.certificate = Some(value.into()),
            "sslkey" => tls.key = Some(value.into()),
            "sslsni" => tls.hides_name = !is_on()?,
            "ssl_min_protocol_version" => {
                let versions = [("TLSv1", false), ("TLSv1.1", false), ("TLSv1.2", false), ("TLSv1.3", true)];
                tls.needs_version_1_3 = choice(name, value, &versions)?;
            }
            _ if IGNORED.contains(&name) => {}
            _ if UNSUPPORTED.contains(&name) => return Err(invalid_url(format_args!("{name} is not supported"))),
            _ => return Err(invalid_url(format_args!("libpq has no parameter {}", crate::model::error::quoted(name)))),
        }
        Ok(())
    }

    fn host(&self, index: usize) -> Result<Host> {
        let item = |list: &[String], index: usize| list.get(index).filter(|item| !item.is_empty()).cloned();
        let (address, mut config) = (item(&self.addresses, index), self.config.clone());
        let name = item(&self.names, index).or(address.clone()).ok_or_else(|| invalid_url("it names no host"))?;
        let port = item(&self.ports, if self.ports.len() == 1 { 0 } else { index });
        let port =
            port.map_or(Ok(DEFAULT_PORT), |port| port.parse().map_err(|_| invalid_url("a port is no number")))?;
        if let Some(address) = address {
            config.hostaddr(address.parse().map_err(|_| invalid_url("a hostaddr is no IP address"))?);
        }
        // As in libpq, a Unix socket has no TLS.
        if name.starts_with('/') {
            config.host_path(OsStr::from_bytes(name.as_bytes())).ssl_mode(SslMode::Disable);
        } else {
            config.host(&name).ssl_mode(self.tls.wire_mode());
        }
        config.port(port).ssl_negotiation(match self.tls.is_direct {
            true => SslNegotiation::Direct,
            false => SslNegotiation::Postgres,
        });
        Ok(Host {
            config,
            shown: if name.contains(':') { format!("[{name}]:{port}") } else { format!("{name}:{port}") },
        })
    }
}

impl PostgresAddress {
    pub fn parse(url: &str) -> Result<Self> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
        let rest = rest.ok_or_else(|| invalid_url("it has another scheme"))?;
        // A `?` in the password does not begin the parameters, and an `@` in one of those does not end the password.
        let after_password = rest.find(['@', '/', '=']).filter(|at| rest[*at..].starts_with('@')).unwrap_or(0);
        let (location, query) =
            rest.split_at(rest[after_password..].find('?').map_or(rest.len(), |at| after_password + at));

        let mut parsed = ParsedUrl::default();
        parsed.config.application_name("flowstead").keepalives_idle(KEEPALIVES_IDLE);
        parsed.read_location(location)?;
        parsed.read_parameters(query.trim_start_matches('?'))?;
        let count = parsed.names.len().max(parsed.addresses.len());
        let has_names = parsed.names.iter().any(|name| !name.is_empty());
        if ![1, count].contains(&parsed.ports.len())
            || (has_names && !parsed.addresses.is_empty() && parsed.names.len() != parsed.addresses.len())
        {
            return Err(invalid_url("its lists of hosts, addresses and ports differ in length"));
        }
        let mut hosts = (0..count).map(|index| parsed.host(index)).collect::<Result<Vec<_>>>()?;
        if parsed.shuffles {
            hosts.sort_by_cached_key(|_| uuid::Uuid::new_v4());
        }
        // A TLS file that can't be read is reported at once, and not later as an outage.
        parsed.tls.connector()?;
        Ok(Self { hosts, tls: parsed.tls, connect_timeout: parsed.connect_timeout.unwrap_or(CONNECT_TIMEOUT) })
    }
}

impl fmt::Display for PostgresAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(|host| host.shown.as_str()).collect();
        write!(f, "postgres://{}/{}", hosts.join(","), self.hosts[0].config.get_dbname().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_and_ports_are_read_as_libpq_reads_them() {
        for (url, shown) in [
            ("postgresql://u:p@a/db", "a:5432/db"),
            ("postgres://u:p@a:1,b,[::1]:3/db?target_session_attrs=read-write", "a:1,b:5432,[::1]:3/db"),
            ("postgres://u:p@a/app@prod?connect_timeout=-1", "a:5432/app@prod"),
            ("postgres:///db?host=a,b&port=7", "a:7,b:7/db"),
            ("postgres://a/other?port=7&dbname=db", "a:7/db"),
            ("postgres://u@/db?host=/run/postgresql", "/run/postgresql:5432/db"),
            ("postgres://%2Ftmp:7/my%20db", "/tmp:7/my db"),
            ("postgres:///db?hostaddr=127.0.0.1,127.0.0.2&port=1,2", "127.0.0.1:1,127.0.0.2:2/db"),
            ("postgres://a?user=me@example&dbname=db&client_encoding=utf8&gssencmode=disable", "a:5432/db"),
        ] {
            assert_eq!(PostgresAddress::parse(url).unwrap().to_string(), format!("postgres://{shown}"), "{url}");
        }
    }

    #[test]
    fn a_password_is_whole_whether_or_not_it_is_escaped() {
        for (written, password) in
            [("p%40%20%FF", &b"p@ \xff"[..]), ("a@b", b"a@b"), ("12/b", b"12/b"), ("a?b", b"a?b")]
        {
            let address = PostgresAddress::parse(&format!("postgres://u:{written}@h/db?connect_timeout=2")).unwrap();
            assert_eq!(address.hosts[0].config.get_password(), Some(password));
            assert_eq!((&*address.to_string(), address.connect_timeout.as_secs()), ("postgres://h:5432/db", 2));
        }
    }

    #[test]
    fn what_cant_be_honoured_is_refused_by_name() {
        for (rest, cause) in [
            ("/db", "names no host"),
            ("a,b/db?port=1,2,3", "differ in length"),
            ("a:x/db", "port is no number"),
            ("a/db?target_session_attrs=standby", "one of any, read-write"),
            ("a/db?sslmode=yes", "verify-full"),
            ("a/db?sslcrl=list.pem", "sslcrl is not supported"),
            ("a/db?ssl_mode=require", "no parameter \"ssl_mode\""),
            ("a/db?sslrootcert=/missing.pem", "sslrootcert /missing.pem"),
            ("a/db?sslmode=require&sslkey=key.pem", "sslcert and sslkey"),
        ] {
            let refusal = PostgresAddress::parse(&format!("postgres://u:secret@{rest}")).err().unwrap().to_string();
            assert!(refusal.contains(cause) && !refusal.contains("secret"), "{refusal}");
        }
    }
}
