//! Opens the store that the settings name. Also has the commands that work on a store without a server: `migrate`,
//! `restore` and `verify`.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::input::file_error;
use super::logging::log_to_stderr;
use super::output::{bytes_bar, counted, grouped, print_line, table};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::storage::backup::copy::{self, Digest};
use crate::storage::backup::verify::Verifier;
use crate::storage::backup::{file, migrate};
use crate::storage::engine::dump::{ItemSource, ItemVisitor};
use crate::storage::engine::embedded::{EmbeddedStore, import};
use crate::storage::engine::postgres::{PostgresAddress, PostgresStore};
use crate::storage::engine::store::Store;

/// The cache size of the commands that open a store and serve nothing.
pub const CACHE_BYTES: usize = 16 << 20;

pub fn open(
    data_dir: &Path,
    url: Option<&str>,
    cache_bytes_max: usize,
    reserve_bytes: Option<u64>,
    clock: Clock,
) -> Result<Arc<dyn Store>> {
    Ok(match url {
        Some(url) => Arc::new(PostgresStore::open(&PostgresAddress::parse(url)?, cache_bytes_max, clock)?),
        None => Arc::new(EmbeddedStore::open(data_dir, cache_bytes_max, clock)?.with_reserve(reserve_bytes)),
    })
}

/// Creates the data directory of a cluster's node, which keeps only temporary files there.
pub fn create_scratch_dir(data_dir: &Path) -> Result<()> {
    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(data_dir)
        .map_err(|error| file_error(data_dir, &error))
}

/// Copy the data directory of a stopped server into an empty PostgreSQL database, and check the copy
#[derive(clap::Args)]
#[command(after_help = "\
The directory keeps its data. What was running there runs once a node is started with --store.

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
        let (address, source) = (PostgresAddress::parse(&self.store)?, open_existing(&self.data_dir)?);
        copy_to_postgres(&|visit| copy::walk(&source.frozen_snapshot(), visit), &address)
    }
}

/// Make a new data directory, or fill an empty PostgreSQL database, from a backup
#[derive(clap::Args)]
#[command(after_help = "\
What was running goes on from its positions once a server starts there. The backup may be gzipped.

Example:
  flowstead restore monday.backup --data-dir flowstead-data")]
pub struct Restore {
    /// A file that `flowstead backup` has made
    path: PathBuf,
    /// A directory without data
    #[arg(long, value_name = "DIR", env = "FLOWSTEAD_DATA_DIR", default_value = "flowstead-data")]
    data_dir: PathBuf,
    /// A cluster's database, in place of the directory
    #[arg(long, value_name = "URL", env = "FLOWSTEAD_STORE", hide_env_values = true)]
    store: Option<String>,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let address = self.store.as_deref().map(PostgresAddress::parse).transpose()?;
        let source = |visit: ItemVisitor<'_>| file::read(open_backup(&self.path)?, visit);
        // The backup is checked first, so that a bad one leaves nothing behind.
        let digest = verify_backup(&self.path)?.digest;
        if let Some(address) = address {
            return copy_to_postgres(&source, &address);
        }
        let bar = bytes_bar("Restoring", Some(digest.bytes));
        let shown =
            |visit: ItemVisitor<'_>| source(&mut |item| visit(item).map(|()| bar.inc(item.size_bytes() as u64)));
        import::run(&shown, &self.data_dir)?;
        drop(bar);
        print_line(format_args!("Restored {} to {}", summary(&digest), self.data_dir.display()));
        Ok(())
    }
}

/// Check every file, record and event of a stopped server's data directory, or of a backup
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead verify flowstead-data\n  flowstead verify monday.backup")]
pub struct Verify {
    /// A data directory or a backup, in place of --data-dir
    path: Option<PathBuf>,
    /// The directory
    #[arg(long, value_name = "DIR", env = "FLOWSTEAD_DATA_DIR", default_value = "flowstead-data")]
    data_dir: PathBuf,
    /// Print the number of records of each kind as JSON
    #[arg(long)]
    json: bool,
}

impl Verify {
    pub fn run(self) -> Result<()> {
        let path = self.path.unwrap_or(self.data_dir);
        let verifier = if path.is_file() {
            verify_backup(&path)?
        } else {
            let store = open_existing(&path)?;
            // The snapshot is taken before the files are checked, since it also holds back the store's pending merges.
            let snapshot = store.frozen_snapshot();
            store.check_files()?;
            verify(&|visit| copy::walk(&snapshot, visit))?
        };
        let counts = verifier.finish()?;
        if self.json {
            print_line(counts.into_iter().collect::<serde_json::Value>());
            return Ok(());
        }
        let rows = counts
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .map(|(kind, count)| vec![kind.to_owned(), grouped(count)]);
        table(&[vec!["KIND".to_owned(), "KEYS".to_owned()]].into_iter().chain(rows).collect::<Vec<_>>())
            .into_iter()
            .for_each(print_line);
        print_line(format_args!("{} is whole: {}", path.display(), summary(&verifier.digest)));
        Ok(())
    }
}

fn open_existing(data_dir: &Path) -> Result<EmbeddedStore> {
    if !EmbeddedStore::is_in(data_dir) {
        return Err(Error::invalid(format!(
            "{} is not a data directory; name one with --data-dir",
            data_dir.display()
        )));
    }
    log_to_stderr(tracing::level_filters::LevelFilter::WARN, false);
    EmbeddedStore::open(data_dir, CACHE_BYTES, Clock::system())
}

fn open_backup(path: &Path) -> Result<Box<dyn BufRead>> {
    let unreadable = |error| file_error(path, &error);
    let mut file = BufReader::with_capacity(256 << 10, File::open(path).map_err(unreadable)?);
    Ok(if file.fill_buf().map_err(unreadable)?.starts_with(&[0x1f, 0x8b]) {
        Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(file)))
    } else {
        Box::new(file)
    })
}

fn verify_backup(path: &Path) -> Result<Verifier> {
    verify(&|visit| file::read(open_backup(path)?, visit).map_err(|error| error.at(path.display())))
}

fn verify(source: ItemSource<'_>) -> Result<Verifier> {
    let (mut verifier, bar) = (Verifier::default(), bytes_bar("Checking", None));
    source(&mut |item| {
        bar.inc(item.size_bytes() as u64);
        verifier.check(item)
    })?;
    verifier.finish().map(drop).map(|()| verifier)
}

fn copy_to_postgres(source: ItemSource<'_>, address: &PostgresAddress) -> Result<()> {
    let bar = bytes_bar("Copying", None);
    let copied = migrate::run(source, address, |bytes, total| {
        if let Some(total) = total.filter(|_| bar.length().is_none()) {
            bar.set_length(total);
            bar.set_message("Checking");
        }
        bar.set_position(bytes);
    })?;
    drop(bar);
    print_line(format_args!("Copied {} to {address}. The copy was read back, and is the same.", summary(&copied)));
    Ok(())
}

pub fn summary(digest: &Digest) -> String {
    format!(
        "{} and {} in {}",
        counted(digest.keys, "key"),
        counted(digest.records, "record"),
        counted(digest.logs, "log")
    )
}
