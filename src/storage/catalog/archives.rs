//! The archives of applications. Each is stored in pieces, as a log of its own.

use crate::model::error::Result;
use crate::model::event::Record;
use crate::storage::engine::chunk::CHUNK_BYTES;
use crate::storage::engine::store::LogOp;
use crate::storage::log::{self, LogReader};
use crate::storage::records::apps::StoredArchive;
use crate::storage::txn::Txn;

/// An application's file as it was uploaded.
#[derive(Debug, Clone)]
pub struct Archive {
    pub name: String,
    pub bytes: Vec<u8>,
}

pub(super) fn write(txn: &mut Txn, archive: &Archive) -> Result<StoredArchive> {
    let log = txn.create_log()?;
    for body in archive.bytes.chunks(CHUNK_BYTES) {
        txn.append(log, Record { body, ..Record::default() });
    }
    Ok(StoredArchive { name: archive.name.clone(), log })
}

pub(super) fn delete(txn: &mut Txn, stored: &StoredArchive) {
    txn.change_log(stored.log, LogOp::Drop);
}

pub fn read(txn: &Txn, stored: &StoredArchive) -> Result<Archive> {
    let (snapshot, mut reader, mut bytes) = (&**txn.snapshot(), LogReader::new(stored.log), Vec::new());
    for offset in 0..log::state(snapshot, stored.log)?.end {
        bytes.extend_from_slice(reader.entry(snapshot, offset)?.record.body);
    }
    Ok(Archive { name: stored.name.clone(), bytes })
}
