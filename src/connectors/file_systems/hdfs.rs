//! Files in HDFS, by its own protocol.

use std::fs::File;
use std::io::{Read, Seek};

use hdfs_native::{Client, ClientBuilder, HdfsError, WriteOptions};
use url::{Position, Url};

use super::{Files, spool_failed};
use crate::connectors::task::Task;
use crate::connectors::trouble;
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
        Ok(Self { task, client: client.map_err(|error| trouble("HDFS", &error))? })
    }

    fn ask<T>(&self, path: &str, request: impl Future<Output = Result<T, HdfsError>>) -> Result<T> {
        self.task.within_time(request)?.map_err(|error| trouble(format_args!("HDFS: {path}: {error:?}"), &error))
    }
}

impl Files for Hdfs<'_> {
    fn exists(&mut self, path: &str) -> Result<bool> {
        self.ask(path, async {
            self.client
                .get_file_info(path)
                .await
                .map(|_| true)
                .or_else(|error| if let HdfsError::FileNotFound(_) = error { Ok(false) } else { Err(error) })
        })
    }

    fn make_folder(&mut self, path: &str) -> Result<()> {
        self.ask(path, self.client.mkdirs(path, 0o755, true))
    }

    fn write(&mut self, path: &str, content: &mut File) -> Result<()> {
        let mut writer = self.ask(path, self.client.create(path, WriteOptions::default().overwrite(true)))?;
        content.rewind().map_err(spool_failed)?;
        loop {
            let mut piece = Vec::new();
            if content.take(PIECE_BYTES).read_to_end(&mut piece).map_err(spool_failed)? == 0 {
                return self.ask(path, writer.close());
            }
            self.ask(path, writer.write_bytes(piece.into()))?;
        }
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        self.ask(from, self.client.rename(from, to, false))
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.ask(path, self.client.delete(path, false)).map(drop)
    }
}
