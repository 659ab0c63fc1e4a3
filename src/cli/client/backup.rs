//! `flowstead backup`: downloads a backup from a running server, and checks it on the way.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::context::ClientContext;
use crate::cli::input::file_error;
use crate::cli::output::bytes_bar;
use crate::cli::store::summary;
use crate::model::error::{Error, Result};
use crate::storage::backup::copy::Digest;
use crate::storage::backup::file;

/// Save a consistent copy of all data of a running server
#[derive(clap::Args)]
#[command(after_help = "\
The file appears once it is whole, checked and synced. It holds the passwords of connectors, so only you can read it.

Example:
  flowstead backup \"flowstead-$(date +%F).backup\"")]
pub struct Backup {
    /// A new file
    path: PathBuf,
}

/// A reader that copies all that it reads to a writer.
struct Tee<R, W> {
    from: R,
    to: W,
    write_error: Option<io::Error>,
}

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(buffer)?;
        self.to
            .write_all(&buffer[..count])
            .map(|()| count)
            .map_err(|error| self.write_error.insert(error).kind().into())
    }
}

impl Backup {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let (path, unwritable) = (&self.path, |error: io::Error| file_error(&self.path, &error));
        if path.exists() {
            return Err(Error::conflict(format!("{} exists; name a new file", path.display())));
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::Builder::new().prefix(".flowstead-backup").tempfile_in(folder).map_err(unwritable)?;
        let (body, bar) = (client.request("POST", "/v3/backup", &[], "")?.into_body(), bytes_bar("Saving", None));
        let mut tee = Tee { from: bar.wrap_read(body.into_reader()), to: BufWriter::new(&file), write_error: None };
        let mut digest = Digest::default();
        let read = file::read(BufReader::with_capacity(256 << 10, &mut tee), &mut |item| {
            digest.add(item);
            Ok(())
        });
        tee.write_error.take().map_or_else(|| tee.to.flush(), Err).map_err(unwritable)?;
        read.map_err(|error| client.incomplete_reply(error))?;
        drop((tee, bar));
        let keep = || {
            file.as_file().sync_all()?;
            file.persist_noclobber(path)?;
            std::fs::File::open(folder)?.sync_all()
        };
        keep().map_err(unwritable)?;
        let counts = json!({ "path": path.to_string_lossy(), "keys": digest.keys, "logs": digest.logs, "records": digest.records });
        client.print_result(format!("Saved {} to {}", summary(&digest), path.display()), counts)
    }
}
