//! Unpacks an uploaded application, one module or a zip of several, into memory. No name in an archive ever touches the
//! file system.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};

use zip::ZipArchive;

use crate::model::error::{Error, Result, quoted};
use crate::model::text::GZIP_MAGIC;
use crate::storage::catalog::archives::Archive;

pub const ENTRY: &str = "app.js";
pub const FILES_MAX: usize = 10_000;
const WHAT_TO_SEND: &str = "send one JavaScript module, or a zip that holds app.js";

/// Whether importing the file gives its text.
pub fn is_sql(path: &str) -> bool {
    path.ends_with(".sql")
}

pub fn is_module(path: &str) -> bool {
    [".js", ".mjs", ".json"].iter().any(|suffix| path.ends_with(suffix)) || is_sql(path)
}

/// The modules of an application, by path.
#[derive(Debug)]
pub struct Sources {
    pub entry: String,
    pub files: BTreeMap<String, Vec<u8>>,
}

impl Sources {
    pub fn unpack(archive: Archive, unpacked_bytes_max: usize) -> Result<Self> {
        let Archive { name, bytes } = archive;
        let name = name.rsplit(['/', '\\']).next().unwrap_or_default();
        let has_suffix = |suffixes: &[&str]| suffixes.iter().any(|suffix| name.to_ascii_lowercase().ends_with(suffix));
        let problem = match bytes.as_slice() {
            [b'P', b'K', 3 | 5, 4 | 6, ..] => return Self::unzip(&bytes, unpacked_bytes_max),
            [] => "is empty",
            start if start.starts_with(GZIP_MAGIC) => "is a gzip file",
            [0xca, 0xfe, 0xba, 0xbe, ..] => "is a JVM class",
            _ if has_suffix(&[".ts", ".mts"]) => "is TypeScript, which must be bundled first",
            // Text under a zip's name is taken as a module; anything else there is a broken zip.
            _ if has_suffix(&[".zip", ".jar"]) && crate::model::text::decode(&bytes).is_err() => "is not a zip file",
            _ => {
                let entry = if has_suffix(&[".js", ".mjs"]) { name } else { ENTRY }.to_owned();
                return Ok(Self { files: [(entry.clone(), bytes)].into(), entry });
            }
        };
        Err(Error::invalid(format!("the archive {} {problem}; {WHAT_TO_SEND}", quoted(name))))
    }

    fn unzip(bytes: &[u8], unpacked_bytes_max: usize) -> Result<Self> {
        let damaged = |error: &dyn std::error::Error| Error::invalid(format!("the zip archive can't be read: {error}"));
        let mut zip = ZipArchive::new(Cursor::new(bytes)).map_err(|error| damaged(&error))?;
        if zip.len() > FILES_MAX {
            return Err(Error::too_large(format!("the zip archive has {} files; the limit is {FILES_MAX}", zip.len())));
        }
        // Some Windows tools write backslashes, and `zip ./x` writes the dot.
        let paths =
            zip.file_names().map(|name| name.map(|name| name.replace('\\', "/").trim_start_matches("./").to_owned()));
        let paths: Vec<String> = paths.collect::<Result<_, _>>().map_err(|error| damaged(&error))?;
        let root = find_root(&paths)?;

        let (mut files, mut bytes_left) = (BTreeMap::new(), unpacked_bytes_max);
        for (index, path) in paths.iter().enumerate() {
            let Some(path) = path.strip_prefix(root).filter(|path| is_module(path)) else { continue };
            let file = zip.by_index(index).map_err(|error| damaged(&error).at(path))?;
            let mut content = Vec::new();
            file.take(bytes_left as u64 + 1).read_to_end(&mut content).map_err(|error| damaged(&error).at(path))?;
            bytes_left = bytes_left.checked_sub(content.len()).ok_or_else(|| {
                Error::too_large(format!(
                    "the zip archive unpacks to more than {unpacked_bytes_max} bytes (archive_bytes_max)"
                ))
            })?;
            files.insert(path.to_owned(), content);
        }
        Ok(Self { entry: ENTRY.to_owned(), files })
    }
}

/// The folder that holds `app.js`: the top, or the one folder that was zipped whole.
fn find_root(paths: &[String]) -> Result<&str> {
    let roots = paths.iter().filter_map(|path| path.strip_suffix(ENTRY));
    let is_top_folder = |root: &&str| root.find('/').is_some_and(|slash| slash + 1 == root.len());
    let is_jar = paths.iter().any(|path| path.ends_with(".class") || path == "META-INF/MANIFEST.MF");
    let folders: Vec<&str> = roots.clone().filter(is_top_folder).collect();
    match folders.as_slice() {
        _ if roots.clone().any(str::is_empty) => Ok(""),
        _ if is_jar => Err(Error::invalid(format!("this is a JVM jar, and Flowstead runs no Java; {WHAT_TO_SEND}"))),
        [folder] => Ok(folder),
        _ => Err(Error::invalid(format!("the zip archive has no {ENTRY} at its top; {WHAT_TO_SEND}"))),
    }
}
