//! Reads an application's source folder, which has its modules and its tests, and packs it into an archive.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Cursor, Read, Write};
use std::path::Path;

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::input::file_error;
use crate::apps::package::archive::{ENTRY, FILES_MAX, is_module, is_sql};
use crate::model::error::{Error, Result};
use crate::model::text;
use crate::storage::catalog::archives::Archive;

/// The largest archive that any server can be configured to accept.
const BYTES_MAX: u64 = 1 << 30;
const TOOLING_NAMES: [&str; 5] =
    ["node_modules", "jsconfig.json", "tsconfig.json", "package.json", "package-lock.json"];

pub fn is_test(path: &str) -> bool {
    path.ends_with(".test.js") || path.ends_with(".test.mjs")
}

fn read_file(path: &Path, bytes_max: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = fs::File::open(path).and_then(|file| file.take(bytes_max + 1).read_to_end(&mut bytes));
    if read.map_err(|error| file_error(path, &error))? as u64 > bytes_max {
        return Err(Error::too_large(format!("{}: an application may have {BYTES_MAX} bytes at most", path.display())));
    }
    Ok(bytes)
}

/// The folder's modules, by their paths within it. Hidden files and links to folders are left out. So is a file
/// of SQL whose name no module mentions, since it may be the dump of a database.
pub fn modules(root: &Path) -> Result<BTreeMap<String, Vec<u8>>> {
    modules_within(root, BYTES_MAX)
}

fn modules_within(root: &Path, mut bytes_left: u64) -> Result<BTreeMap<String, Vec<u8>>> {
    let (mut files, mut sql_files, mut folders) = (BTreeMap::new(), Vec::new(), vec![String::new()]);
    if root.is_file() {
        return Err(Error::invalid(format!("{} is a file; name the application's folder", root.display())));
    }
    fs::read_dir(root).map_err(|error| file_error(root, &error))?;
    if !root.join(ENTRY).is_file() {
        return Err(Error::invalid(format!("{} has no {ENTRY}; `flowstead new` makes an application", root.display())));
    }
    while let Some(folder) = folders.pop() {
        let entries = fs::read_dir(root.join(&folder)).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        for entry in entries.map_err(|error| file_error(&root.join(&folder), &error))? {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with('.') || TOOLING_NAMES.contains(&name.as_str()) {
                continue;
            } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(format!("{folder}{name}/"));
            } else if is_sql(&name) && entry.path().is_file() {
                sql_files.push((format!("{folder}{name}"), format!("/{name}")));
            } else if is_module(&name) && entry.path().is_file() {
                let bytes = read_file(&entry.path(), bytes_left)?;
                bytes_left -= bytes.len() as u64;
                files.insert(format!("{folder}{name}"), bytes);
            }
        }
        if files.len() > FILES_MAX {
            return Err(Error::too_large(format!("{} has more than {FILES_MAX} modules", root.display())));
        }
    }
    let texts: Vec<_> = files.values().filter_map(|bytes| text::decode(bytes).ok()).collect();
    sql_files.retain(|(_, name)| texts.iter().any(|text| text.contains(name.as_str())));
    for (path, _) in sql_files {
        let bytes = read_file(&root.join(&path), bytes_left)?;
        bytes_left -= bytes.len() as u64;
        files.insert(path, bytes);
    }
    Ok(files)
}

/// The archive to deploy: a file as it is, or a zip of a folder's modules without its tests. The same files always give
/// the same archive.
pub fn archive(path: &Path) -> Result<Archive> {
    let full = path.canonicalize().map_err(|error| file_error(path, &error))?;
    let name =
        path.file_name().or(full.file_name()).unwrap_or_default().to_string_lossy().replace(char::is_control, "_");
    if !full.is_dir() {
        return Ok(Archive { name, bytes: read_file(path, BYTES_MAX)? });
    }
    let files = modules(path)?;
    let pack = || {
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, bytes) in files.iter().filter(|(name, _)| !is_test(name)) {
            zip.start_file(name, SimpleFileOptions::DEFAULT)?;
            zip.write_all(bytes)?;
        }
        Ok(zip.finish()?.into_inner())
    };
    Ok(Archive { name: format!("{name:.60}.zip"), bytes: pack().map_err(|error| file_error(path, &error))? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_modules_of_a_folder_are_bounded_together() {
        let folder = tempfile::tempdir().unwrap();
        for name in [ENTRY, "other.js", "notes.md", "dump.sql"] {
            fs::write(folder.path().join(name), "12345").unwrap();
        }
        assert_eq!(modules_within(folder.path(), 10).unwrap().len(), 2);
        let error = modules_within(folder.path(), 9).unwrap_err();
        assert!(error.message.ends_with("an application may have 1073741824 bytes at most"), "{error}");
    }
}
