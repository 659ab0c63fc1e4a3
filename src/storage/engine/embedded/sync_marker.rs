//! The sync marker: the file `SYNCED`, which holds the number of a commit group that is known to be on the disk. A
//! journal that ends before that group has lost acknowledged writes. The file is never synced itself, since an older
//! number is true too.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::storage::engine::staged_log::words;

const WRITE_INTERVAL: Duration = Duration::from_secs(1);

pub struct SyncMarker {
    file: File,
    pub group: u64,
    written_at: Instant,
}

impl SyncMarker {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let group =
            words(&std::fs::read(path)?).ok().filter(|[group, check]| *check == !group).map_or(0, |[group, _]| group);
        Ok(Self { file, group, written_at: Instant::now() })
    }

    /// How long until the marker should be written, or `None` if it holds this group's number already.
    pub fn due_in(&self, group: u64) -> Option<Duration> {
        (group != self.group).then(|| WRITE_INTERVAL.saturating_sub(self.written_at.elapsed()))
    }

    pub fn write(&mut self, group: u64) {
        (self.group, self.written_at) = (group, Instant::now());
        if let Err(error) = self.file.write_all_at(&[group, !group].map(u64::to_be_bytes).concat(), 0) {
            tracing::warn!("can't write the file SYNCED: {error}");
        }
    }
}
