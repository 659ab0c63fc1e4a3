//! A transaction's typed access to the catalog's records.

use std::ops::ControlFlow;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Txn, decode};
use crate::model::error::{Error, Kind, Result};
use crate::model::text::to_json;
use crate::storage::engine::store::{KeyRange, LogId, LogOp};
use crate::storage::records::keys::{self, Path};

impl Txn {
    pub fn load<T: DeserializeOwned>(&mut self, path: &Path<T>) -> Result<Option<T>> {
        self.get(path.bytes())?.map(|value| decode(path.bytes(), &value)).transpose()
    }

    pub fn load_all<T: DeserializeOwned>(&mut self, prefix: &Path<T>) -> Result<Vec<T>> {
        let mut records = Vec::new();
        self.scan(prefix.range(), &mut |key, value| {
            records.push(decode(key, value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(records)
    }

    /// Writes a record, and returns its bytes as stored, for a later [`Self::fence`].
    pub fn save<T: Serialize>(&mut self, path: &Path<T>, record: &T) -> Bytes {
        let value = Bytes::from(to_json(record));
        self.put(path.bytes(), value.clone());
        value
    }

    /// [`Self::save`] for a record that users can add more of, and that is listed with all of its kind.
    pub fn save_entity<T: Serialize>(&mut self, kind: &'static str, path: &Path<T>, record: &T) -> Result<()> {
        if self.get(path.bytes())?.is_none() && !self.added_entity_kinds.contains(&(path.tag(), kind)) {
            self.added_entity_kinds.push((path.tag(), kind));
        }
        self.save(path, record);
        Ok(())
    }

    /// Fails if there are more than `entities_max` entities of a kind that [`Self::save_entity`] has added to. Each
    /// kind is counted once, however many of it were added.
    pub fn check_entities(&mut self, entities_max: usize) -> Result<()> {
        for (tag, kind) in std::mem::take(&mut self.added_entity_kinds) {
            let mut count = 0;
            self.scan(keys::prefix_range(vec![tag]), &mut |_, _| {
                count += 1;
                Ok(ControlFlow::Continue(()))
            })?;
            if count > entities_max {
                let message = format!("the server may have {entities_max} {kind} (entities_max); delete some");
                return Err(Error::new(Kind::Exhausted, message));
            }
        }
        Ok(())
    }

    pub fn delete_range(&mut self, range: KeyRange) -> Result<()> {
        let mut found = Vec::new();
        self.scan(range, &mut |key, _| {
            found.push(key.to_vec());
            Ok(ControlFlow::Continue(()))
        })?;
        found.iter().for_each(|key| self.delete(key));
        Ok(())
    }

    /// A number that no other log, dataset or flowlet has or had.
    pub fn next_id(&mut self) -> Result<u64> {
        let id = self.load(&keys::last_id())?.unwrap_or(0) + 1;
        self.save(&keys::last_id(), &id);
        Ok(id)
    }

    pub fn create_log(&mut self) -> Result<LogId> {
        let log = LogId(self.next_id()?);
        self.change_log(log, LogOp::Create);
        Ok(log)
    }
}
