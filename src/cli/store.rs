//! Opens the store that the settings name, and `flowstead migrate`.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folder::file_error;
use super::output::{bytes_bar, counted, say};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::storage::embedded::EmbeddedStore;
use crate::storage::migrate;
use crate::storage::shared::{Address, SharedStore};
use crate::storage::store::Store;

/// For the commands that open a store and serve nothing.
pub const CACHE_BYTES: usize = 16 << 20;

pub fn open(data_dir: &Path, url: Option<&str>, cache_bytes_max: usize, clock: Clock) -> Result<Arc<dyn Store>> {
    Ok(match url {
        Some(url) => Arc::new(SharedStore::open(&Address::parse(url)?, cache_bytes_max, clock)?),
        None => Arc::new(EmbeddedStore::open(data_dir, cache_bytes_max, clock)?),
    })
}

/// For a node of a cluster, which has only temporary files there.
pub fn make_scratch(data_dir: &Path) -> Result<()> {
    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(data_dir)
        .map_err(|error| file_error(data_dir, &error))
}

/// Copy the data directory of a stopped server into an empty PostgreSQL database, and check the copy
#[derive(clap::Args)]
#[command(after_help = "\
The directory stays as it is. What was running there runs once a node is started with --store.

Example:
  flowstead migrate --data-dir flowstead-data --store postgres://flowstead@db.example.net/flowstead")]
pub struct Migrate {
    /// The directory
    #[arg(long, value_name = "DIR", env = "FLOWSTEAD_DATA_DIR", default_value = "flowstead-data")]
    data_dir: PathBuf,
    /// The database
    #[arg(long, value_name = "URL", env = "FLOWSTEAD_STORE", hide_env_values = true)]
    store: String,
}

impl Migrate {
    pub fn run(self) -> Result<()> {
        let address = Address::parse(&self.store)?;
        if !EmbeddedStore::is_in(&self.data_dir) {
            return Err(Error::invalid(format!(
                "{} is not a data directory; name one with --data-dir",
                self.data_dir.display()
            )));
        }
        let (source, bar) = (open(&self.data_dir, None, CACHE_BYTES, Clock::system())?, bytes_bar("Copying", None));
        let copied = migrate::run(&*source, &address, |bytes, total| {
            if let Some(total) = total.filter(|_| bar.length().is_none()) {
                bar.set_length(total);
                bar.set_message("Checking");
            }
            bar.set_position(bytes);
        })?;
        drop(bar);
        let [keys, records, logs] = [(copied.keys, "key"), (copied.records, "record"), (copied.logs, "log")]
            .map(|(count, noun)| counted(count, noun));
        say(format_args!(
            "Copied {keys}, and {records} in {logs}, to {address}. The copy was read back, and is the same."
        ));
        Ok(())
    }
}
