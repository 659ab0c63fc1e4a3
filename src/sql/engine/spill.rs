//! The disk for sorts, groups and joins that outgrow their memory.
//!
//! The worker can open no file, so the server starts it with one that has no name, and DataFusion's files are lists of
//! blocks in that. The system frees it when the worker ends, however it ends.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::{SpillFile, SpillWriter, TempFileFactory};
use futures_util::{Stream, stream};
use parking_lot::Mutex;

use crate::sql::worker_protocol::{QueryFailure, QuerySpec};

const BLOCK_BYTES: u64 = 64 << 10;

pub struct SpillDisk {
    file: File,
    state: Mutex<DiskState>,
}

#[derive(Default)]
struct DiskState {
    length_bytes: u64,
    /// The offsets of the blocks below `length_bytes` that no file uses.
    free: Vec<u64>,
    bytes_max: u64,
    reserve_bytes: u64,
    /// The query's first failure to spill. It is kept here because DataFusion passes on only the text of some errors.
    failure: Option<QueryFailure>,
}

impl SpillDisk {
    /// Returns `None` if `file` is no regular file, which means that the server could not create one.
    pub fn new(file: File) -> Option<Arc<Self>> {
        file.metadata().ok()?.is_file().then(|| Arc::new(Self { file, state: Mutex::default() }))
    }

    pub fn begin_query(self: &Arc<Self>, query: &QuerySpec) -> Arc<dyn TempFileFactory> {
        let mut state = self.state.lock();
        (state.bytes_max, state.reserve_bytes, state.failure) = (query.spill_bytes_max, query.disk_reserve_bytes, None);
        Arc::new(BlockFileFactory(self.clone()))
    }

    /// Why the query could not spill, if it could not.
    pub fn failure(&self) -> Option<QueryFailure> {
        self.state.lock().failure.clone()
    }

    fn free_bytes(&self) -> Option<u64> {
        let mut found = std::mem::MaybeUninit::<libc::statvfs>::uninit();
        // SAFETY: the descriptor is open, and the struct is read only if the call has filled it.
        let found =
            unsafe { (libc::fstatvfs(self.file.as_raw_fd(), found.as_mut_ptr()) == 0).then(|| found.assume_init()) }?;
        #[allow(clippy::useless_conversion, reason = "the fields are narrower on some targets")]
        (found.f_blocks > 0).then(|| u64::from(found.f_bavail).saturating_mul(found.f_frsize.into()))
    }

    fn allocate(&self) -> Result<u64, String> {
        let mut state = self.state.lock();
        if let Some(offset) = state.free.pop() {
            return Ok(offset);
        }
        let DiskState { length_bytes: offset, bytes_max, reserve_bytes, .. } = *state;
        if offset + BLOCK_BYTES > bytes_max {
            return Err(format!(
                "the query needs over {bytes_max} bytes of disk (query_spill_bytes_max) for what does not fit in its \
                 memory (query_memory_bytes_max)"
            ));
        }
        if self.free_bytes().is_some_and(|free_bytes| free_bytes < reserve_bytes.saturating_add(BLOCK_BYTES)) {
            return Err(format!(
                "the query does not fit in its memory (query_memory_bytes_max), and the disk has no room for the rest \
                 above its reserve of {reserve_bytes} bytes (disk_reserve_bytes)"
            ));
        }
        state.length_bytes += BLOCK_BYTES;
        Ok(offset)
    }

    fn release(&self, offsets: &[u64]) {
        let mut state = self.state.lock();
        state.free.extend(offsets);
        if state.free.len() as u64 * BLOCK_BYTES == state.length_bytes && self.file.set_len(0).is_ok() {
            (state.free, state.length_bytes) = (Vec::new(), 0);
        }
    }

    fn fail(&self, message: String) -> io::Error {
        self.state.lock().failure.get_or_insert_with(|| QueryFailure { message: message.clone(), is_limit: true });
        io::Error::other(message)
    }

    fn fail_with_io_error(&self, error: &io::Error) -> io::Error {
        self.fail(format!("the file for what does not fit in the query's memory failed: {error}"))
    }
}

struct BlockFileFactory(Arc<SpillDisk>);

impl TempFileFactory for BlockFileFactory {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        Ok(Arc::new(BlockFileHandle(Arc::new(BlockFile { disk: self.0.clone(), content: Mutex::default() }))))
    }
}

/// One of DataFusion's files, which it may read while it still appends to it.
struct BlockFile {
    disk: Arc<SpillDisk>,
    content: Mutex<Content>,
}

#[derive(Default)]
struct Content {
    offsets: Vec<u64>,
    length_bytes: u64,
}

impl BlockFile {
    /// Reads from `position` to the end of its block. Returns `None` at the end of the file.
    fn read(&self, position: u64) -> io::Result<Option<Bytes>> {
        let (content, within) = (self.content.lock(), position % BLOCK_BYTES);
        if position == content.length_bytes {
            return Ok(None);
        }
        let mut bytes = vec![0; (BLOCK_BYTES - within).min(content.length_bytes - position) as usize];
        let offset = content.offsets[(position / BLOCK_BYTES) as usize] + within;
        self.disk.file.read_exact_at(&mut bytes, offset).map_err(|error| self.disk.fail_with_io_error(&error))?;
        Ok(Some(bytes.into()))
    }
}

impl Drop for BlockFile {
    fn drop(&mut self) {
        self.disk.release(&self.content.get_mut().offsets);
    }
}

struct BlockFileHandle(Arc<BlockFile>);

impl SpillFile for BlockFileHandle {
    fn size(&self) -> Option<u64> {
        Some(self.0.content.lock().length_bytes)
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        Ok(Box::pin(stream::try_unfold((self.0.clone(), 0), |(blocks, position)| async move {
            Ok(blocks.read(position)?.map(|bytes| (bytes.clone(), (blocks, position + bytes.len() as u64))))
        })))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Self(self.0.clone())))
    }
}

impl Write for BlockFileHandle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (disk, mut content) = (&self.0.disk, self.0.content.lock());
        let (block, within) = ((content.length_bytes / BLOCK_BYTES) as usize, content.length_bytes % BLOCK_BYTES);
        if block == content.offsets.len() {
            content.offsets.push(disk.allocate().map_err(|message| disk.fail(message))?);
        }
        let bytes = &bytes[..bytes.len().min((BLOCK_BYTES - within) as usize)];
        disk.file
            .write_all_at(bytes, content.offsets[block] + within)
            .map_err(|error| disk.fail_with_io_error(&error))?;
        content.length_bytes += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for BlockFileHandle {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
