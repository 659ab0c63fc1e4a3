//! What a `jdbc:` URL says: where a server or a file is, and how to connect to it.

use std::path::PathBuf;

use crate::connectors::config::Config;
use crate::connectors::definition::ValueKind;
use crate::connectors::lineage::{OtherSide, split_url};
use crate::connectors::local_paths::within_roots;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::settings::Settings;

pub const JDBC_URL: ValueKind =
    ValueKind::Url(&["jdbc:postgresql://", "jdbc:mysql://", "jdbc:mariadb://", "jdbc:sqlite:"]);

pub const JDBC_URL_FORMS: &str = "The database, like jdbc:postgresql://host:5432/shop, jdbc:mysql://host:3306/shop, or \
    jdbc:sqlite:/srv/files/shop.db with an absolute path within the server's connector roots.";

const BOOLEANS: &[&str] = &["true", "false", "on", "off", "yes", "no", "1", "0"];
/// The parameters of a SQLite URL that are pragmas, and the values that each takes. An empty list stands for an
/// integer. A `journal_mode` of `off` is missing, since a refused row could then not be rolled back.
const PRAGMAS: [(&str, &[&str]); 7] = [
    ("busy_timeout", &[]),
    ("cache_size", &[]),
    ("foreign_keys", BOOLEANS),
    ("journal_mode", &["delete", "truncate", "persist", "memory", "wal"]),
    ("recursive_triggers", BOOLEANS),
    ("synchronous", &["off", "normal", "full", "extra", "0", "1", "2", "3"]),
    ("temp_store", &["default", "file", "memory", "0", "1", "2"]),
];
const MODES: &[&str] = &["ro", "rw", "rwc"];
/// Parameters that tell the Java driver how to treat Java's own dates and threads, and so mean nothing here.
const IGNORED: [&str; 6] =
    ["cache", "date_class", "date_precision", "date_string_format", "shared_cache", "transaction_mode"];

/// The keys of the settings by which a connector class names its database and its table.
pub struct SettingKeys {
    pub url: &'static str,
    pub user: &'static str,
    pub password: &'static str,
    pub schema: &'static str,
    pub table: &'static str,
}

impl SettingKeys {
    /// The URL without `jdbc:`.
    pub(super) fn url<'a>(&self, config: &'a Config) -> &'a str {
        config.text(self.url).trim_start_matches("jdbc:")
    }

    /// Fails unless the URL names a server, or a SQLite file that connectors may use.
    pub fn check_url(&self, config: &Config, server: &Settings) -> Result<()> {
        match self.url(config).strip_prefix("sqlite:") {
            Some(file) => SqliteFile::parse(file, server).map(drop).map_err(|error| error.at(self.url)),
            None => ServerAddress::parse(config, self).map(drop),
        }
    }

    /// The table as lineage names it: `database.schema.table` within the system that the URL names.
    pub fn table_in_lineage(&self, config: &Config) -> OtherSide {
        let (system, path) = split_url(config.text(self.url));
        let database = if system == "sqlite" { &path } else { path.trim_start_matches('/') };
        let names = [Some(database), config.optional(self.schema), config.optional(self.table)];
        OtherSide::external(system, names.into_iter().flatten().collect::<Vec<_>>().join("."))
    }
}

/// Where a server is, and how to log in.
pub struct ServerAddress {
    pub host: String,
    pub port: Option<u16>,
    pub database: String,
    pub user: String,
    pub password: Option<String>,
    pub uses_tls: bool,
    pub schema: Option<String>,
}

fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl ServerAddress {
    pub fn parse(config: &Config, keys: &SettingKeys) -> Result<Self> {
        let invalid = || Error::invalid(format!("{} must be like jdbc:postgresql://host:5432/database", keys.url));
        let url = url::Url::parse(keys.url(config)).map_err(|_| invalid())?;
        let option = |name: &str| {
            url.query_pairs().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.into_owned())
        };
        let setting = |key: &str| config.optional(key).map(str::to_owned);
        let is_optional = |mode: &str| {
            ["false", "disable", "disabled", "allow", "prefer", "preferred"].contains(&&*mode.to_lowercase())
        };
        Ok(Self {
            host: url.host_str().ok_or_else(invalid)?.trim_matches(['[', ']']).to_owned(),
            port: url.port(),
            database: decoded(url.path().trim_start_matches('/')),
            user: setting(keys.user).or_else(|| option("user")).unwrap_or_else(|| decoded(url.username())),
            password: setting(keys.password).or_else(|| option("password")).or_else(|| url.password().map(decoded)),
            uses_tls: ["sslmode", "ssl", "useSSL", "requireSSL"]
                .into_iter()
                .filter_map(option)
                .any(|mode| !is_optional(&mode)),
            schema: option("currentSchema"),
        })
    }
}

/// A SQLite database within the server's roots.
pub struct SqliteFile {
    pub path: PathBuf,
    /// The pragmas' names and values. They have been checked, and so are safe to put in a statement.
    pub pragmas: Vec<(&'static str, String)>,
    pub may_write: bool,
    pub may_create: bool,
}

fn checked(name: &str, value: &str, choices: &[&str]) -> Result<String> {
    let lowered = value.to_lowercase();
    if choices.contains(&&*lowered) || (choices.is_empty() && value.parse::<i32>().is_ok()) {
        return Ok(lowered);
    }
    let rule = if choices.is_empty() { "an integer".to_owned() } else { format!("one of {}", listed(choices)) };
    Err(Error::invalid(format!("the parameter {name} must be {rule}, not {}", quoted(value))))
}

impl SqliteFile {
    /// Parses the part of a URL that follows `jdbc:sqlite:`.
    pub fn parse(text: &str, server: &Settings) -> Result<Self> {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let uri = path.strip_prefix("file:").map(|uri| decoded(uri.strip_prefix("//").unwrap_or(uri)));
        let path = within_roots(uri.as_deref().unwrap_or(path), server);
        let file = |path| Self { path, pragmas: Vec::new(), may_write: true, may_create: true };
        // Earlier releases took the parameters for a part of the name, and such a file holds a user's rows.
        if let Some(whole) = text.contains('?').then(|| within_roots(text, server).ok()).flatten()
            && whole.exists()
        {
            return match path.ok().filter(|path| path.exists()) {
                None => Ok(file(whole)),
                Some(path) => Err(Error::invalid(format!(
                    "the URL could mean the file {} or the file {}; move one of them away",
                    path.display(),
                    whole.display()
                ))),
            };
        }
        let mut file = file(path?);
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            let name = name.to_lowercase();
            if let Some((name, choices)) = PRAGMAS.iter().find(|(known, _)| *known == name) {
                file.pragmas.push((name, checked(name, &value, choices)?));
            } else if name == "mode" {
                let mode = checked(&name, &value, MODES)?;
                (file.may_write, file.may_create) = (mode != "ro", mode == "rwc");
            } else if !IGNORED.contains(&&*name) {
                let known = listed(PRAGMAS.iter().map(|(name, _)| *name).chain(["mode"]));
                return Err(Error::invalid(format!("the parameter {} is none of {known}", quoted(&name))));
            }
        }
        Ok(file)
    }
}
