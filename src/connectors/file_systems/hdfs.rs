//! Files in HDFS, by its own protocol.

use std::fs::File;
use std::io::{Read, Seek};

use hdfs_native::{Client, ClientBuilder, HdfsError, WriteOptions};
use url::{Position, Url};

use super::{FileSystem, spool_failed};
use crate::connectors::external_failure;
use crate::connectors::task::Task;
use crate::model::error::Result;

const PIECE_BYTES: u64 = 1 << 20;

pub struct Hdfs<'a> {
    task: &'a Task,
    client: Client,
}

impl<'a> Hdfs<'a> {
    pub fn connect(task: &'a Task, url: &Url, user: Option<&str>) -> Result<Self> {
        let builder =
            ClientBuilder::new().with_url(&url[..Position::AfterPort]).with_io_runtime(task.runtime.handle().clone());
        let client = user.into_iter().fold(builder, ClientBuilder::with_user).build();
        Ok(Self { task, client: client.map_err(|error| external_failure("HDFS", &error))? })
    }

    fn call<T>(&self, path: &str, request: impl Future<Output = Result<T, HdfsError>>) -> Result<T> {
        self.task
            .with_timeout(request)?
            .map_err(|error| external_failure(format_args!("HDFS: {path}: {error:?}"), &error))
    }
}

impl FileSystem for Hdfs<'_> {
    fn exists(&mut self, path: &str) -> Result<bool> {
        self.call(path, async {
            self.client
                .get_file_info(path)
                .await
                .map(|_| true)
                .or_else(|error| if let HdfsError::FileNotFound(_) = error { Ok(false) } else { Err(error) })
        })
    }

    fn make_folder(&mut self, path: &str) -> Result<()> {
        self.call(path, self.client.mkdirs(path, 0o755, true))
    }

    fn write(&mut self, path: &str, content: &mut File) -> Result<()> {
        let mut writer = self.call(path, self.client.create(path, WriteOptions::default().overwrite(true)))?;
        content.rewind().map_err(spool_failed)?;
        loop {
            let mut piece = Vec::new();
            if content.take(PIECE_BYTES).read_to_end(&mut piece).map_err(spool_failed)? == 0 {
                return self.call(path, writer.close());
            }
            self.call(path, writer.write_bytes(piece.into()))?;
        }
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        self.call(from, self.client.rename(from, to, false))
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.call(path, self.client.delete(path, false)).map(drop)
    }
}
