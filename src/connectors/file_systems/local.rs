//! The server's own files, within the roots that its operator allows. Each path is checked when it is used.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use super::{FileStamp, FileSystem, ReadableFileSystem};
use crate::connectors::external_failure;
use crate::connectors::local_paths::within_roots;
use crate::connectors::task::Task;
use crate::model::error::Result;

pub struct Local<'a>(pub &'a Task);

impl Local<'_> {
    /// Runs `work` on a path whose folder is within the roots. A link in the last part of the path is not followed.
    fn at<T>(&self, text: &str, work: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        let (folder, name) = text.rsplit_once('/').unwrap_or_default();
        work(&within_roots(folder, &self.0.server)?.join(name)).map_err(|error| external_failure(text, &error))
    }
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

impl FileSystem for Local<'_> {
    fn exists(&mut self, path: &str) -> Result<bool> {
        self.at(path, |path| if_found(path.symlink_metadata())).map(|found| found.is_some())
    }

    fn make_folder(&mut self, path: &str) -> Result<()> {
        let folder = within_roots(path, &self.0.server)?;
        let missing: Vec<_> = folder.ancestors().take_while(|folder| !folder.exists()).collect();
        fs::create_dir_all(&folder)
            .and_then(|()| missing.into_iter().try_for_each(sync_folder_of))
            .map_err(|error| external_failure(path, &error))
    }

    fn write(&mut self, path: &str, content: &mut File) -> Result<()> {
        self.at(path, |path| {
            let mut file =
                File::options().write(true).create(true).truncate(true).custom_flags(libc::O_NOFOLLOW).open(path)?;
            content.rewind().and_then(|()| io::copy(content, &mut file))?;
            file.sync_all().and_then(|()| sync_folder_of(path))
        })
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let to = self.at(to, |to| Ok(to.to_owned()))?;
        self.at(from, |from| {
            fs::rename(from, &to).and_then(|()| sync_folder_of(&to)).and_then(|()| sync_folder_of(from))
        })
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.at(path, |path| fs::remove_file(path).and_then(|()| sync_folder_of(path)))
    }
}

impl ReadableFileSystem for Local<'_> {
    fn list(&mut self, folder: &str) -> Result<Option<Vec<String>>> {
        let names =
            |entries: fs::ReadDir| entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect();
        if_found(within_roots(folder, &self.0.server)?.read_dir().and_then(names))
            .map_err(|error| external_failure(folder, &error))
    }

    fn stamp(&mut self, path: &str) -> Result<Option<FileStamp>> {
        let file = self.at(path, |path| if_found(path.symlink_metadata()))?.filter(fs::Metadata::is_file);
        Ok(file.map(|file| FileStamp {
            size_bytes: file.len(),
            modified: format!("{}.{}.{}", file.mtime(), file.mtime_nsec(), file.ino()),
        }))
    }

    fn open(&mut self, path: &str) -> Result<File> {
        self.at(path, |path| File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path))
    }
}
