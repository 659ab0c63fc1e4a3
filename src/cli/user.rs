//! `flowstead user`: accounts in a data directory that no server has open. That is how the first admin is made.

use std::path::PathBuf;

use super::input::read_password;
use super::output::print_line;
use crate::control::accounts::Accounts;
use crate::model::access::{Grant, Role, UserName};
use crate::model::clock::Clock;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::model::text;
use crate::storage::engine::embedded::EmbeddedStore;
use crate::storage::log::audit::{self, AuditEntry};
use crate::storage::txn::database::Database;

/// Manage users while the server is stopped; a running one has routes for it
#[derive(clap::Subcommand)]
pub enum UserCommand {
    /// Add a user
    #[command(after_help = "Example:\n  flowstead user add root --role admin --password-stdin < password.txt")]
    Add {
        name: String,
        #[arg(long)]
        role: Role,
        /// Limit the role to this namespace; may be repeated
        #[arg(long, value_name = "NAME")]
        namespace: Vec<String>,
        /// Read the password from standard input
        #[arg(long, required = true)]
        password_stdin: bool,
        /// Give an existing user this password and role
        #[arg(long)]
        replace: bool,
        /// Where the server keeps its data
        #[arg(long, value_name = "DIR", env = "FLOWSTEAD_DATA_DIR", default_value = "flowstead-data")]
        data_dir: PathBuf,
        /// The store of a cluster, in place of a directory; its nodes may be running
        #[arg(long, value_name = "URL", env = "FLOWSTEAD_STORE", hide_env_values = true)]
        store: Option<String>,
    },
}

pub async fn run(UserCommand::Add { name, role, namespace, replace, data_dir, store, .. }: UserCommand) -> Result<()> {
    let (name, password) = (UserName::parse(&name)?, read_password()?);
    let limited = namespace.iter().map(|name| Ok(Grant { role, namespace: Some(Namespace::parse(name)?) }));
    let grants =
        if namespace.is_empty() { vec![Grant { role, namespace: None }] } else { limited.collect::<Result<_>>()? };
    EmbeddedStore::check_free(&data_dir).map_err(|error| match error.kind {
        Kind::Conflict => Error::conflict(format!(
            "a server has {} open; stop it, or PUT /v3/users/{}",
            data_dir.display(),
            name.as_str()
        )),
        _ => error,
    })?;
    let database = Database::new(
        super::store::open(&data_dir, store.as_deref(), super::store::CACHE_BYTES, None, Clock::system())?,
        metrics::Histogram::noop(),
    );
    let accounts = Accounts::new(database.clone(), Clock::system());
    if !replace && accounts.user(&name).is_ok() {
        return Err(Error::conflict(format!("{name} exists already; --replace sets a new password and role")));
    }
    accounts.put_user(&name, Some(password), Some(&grants)).await?;
    let entry = AuditEntry {
        user: None,
        from: None,
        action: format!("flowstead user add {} --role {role}", name.as_str()),
        detail: Some(String::from_utf8_lossy(&text::to_json(&grants)).into()),
        status: None,
    };
    database.transact(|txn| audit::append(txn, &entry, u64::MAX)).await?;
    print_line(format_args!("Added {name} as {role}"));
    Ok(())
}
