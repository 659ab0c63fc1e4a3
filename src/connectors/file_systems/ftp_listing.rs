//! Lists the current folder of an FTP connection. Servers answer alike for an empty folder and one that may not be
//! read: some refuse `NLST` for both, and vsftpd and ProFTPD send an empty list for both. Other commands tell the two
//! apart.

use std::io;

use suppaftp::list::{File, ListParser};
use suppaftp::{FtpError, FtpResult, FtpStream, Status};

/// `None` if the server refuses, for whatever reason. A broken connection is still an error.
fn unless_refused<T>(result: FtpResult<T>) -> FtpResult<Option<T>> {
    match result {
        Err(FtpError::UnexpectedResponse(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// Some servers have the same status for an empty folder as for one that may not be read, and only the text differs.
fn says_empty(refusal: &FtpError) -> bool {
    let FtpError::UnexpectedResponse(response) = refusal else { return false };
    let text = String::from_utf8_lossy(&response.body).to_lowercase();
    ["no files", "no data sets", "no members"].iter().any(|words| text.contains(words))
}

fn parse_list_line(line: &str) -> Option<File> {
    ListParser::parse_posix(line).or_else(|_| ListParser::parse_dos(line)).ok()
}

fn plain_files(entries: impl Iterator<Item = File>) -> Vec<String> {
    entries.filter(File::is_file).map(|file| file.name().to_owned()).collect()
}

fn unlistable(cause: impl std::fmt::Display) -> FtpError {
    FtpError::ConnectionError(io::Error::other(format!("the folder can't be listed; let the user read it: {cause}")))
}

/// The names that `NLST` gives. `None` if it is refused in one of the ways that may mean an empty folder.
pub fn names(ftp: &mut FtpStream) -> FtpResult<Option<Vec<String>>> {
    // Some servers put the folder before each name.
    let bare = |path: String| path.rsplit('/').next().unwrap_or_default().to_owned();
    match ftp.nlst(None) {
        Err(FtpError::UnexpectedResponse(response))
            if matches!(response.status, Status::FileUnavailable | Status::RequestFileActionIgnored) =>
        {
            Ok(None)
        }
        paths => Ok(Some(paths?.into_iter().map(bare).collect())),
    }
}

/// Lists a folder for which [`names`] gave none by another command, and fails if the folder can't be read. `has_listed`
/// says that the server has answered `NLST`.
pub fn confirm(ftp: &mut FtpStream, home: &str, has_listed: bool) -> FtpResult<Vec<String>> {
    let has_mlsd = unless_refused(ftp.feat())?.is_some_and(|features| features.contains_key("MLST"));
    let refusal = match has_mlsd.then(|| ftp.mlsd(None)) {
        Some(Ok(lines)) => return Ok(plain_files(lines.iter().filter_map(|line| ListParser::parse_mlsd(line).ok()))),
        Some(Err(refusal @ FtpError::UnexpectedResponse(_))) => Some(refusal),
        Some(Err(error)) => return Err(error),
        None => None,
    };
    let mut lines = unless_refused(ftp.list(Some("-a")))?.unwrap_or_default();
    if lines.is_empty() {
        if let Some(refusal) = refusal {
            return Err(unlistable(refusal));
        }
        lines = match ftp.list(None) {
            Err(refusal @ FtpError::UnexpectedResponse(_)) => {
                return if has_listed || says_empty(&refusal) { Ok(Vec::new()) } else { Err(unlistable(refusal)) };
            }
            listed => listed?,
        };
    }
    if lines.is_empty() && shows_own_entry(ftp, home)? {
        return Err(unlistable("its listing lacks even the entry \".\", which other folders have"));
    }
    Ok(plain_files(lines.iter().filter_map(|line| parse_list_line(line))))
}

/// Whether the server lists `.` in a folder that can be read. It leaves the connection in that folder.
fn shows_own_entry(ftp: &mut FtpStream, folder: &str) -> FtpResult<bool> {
    ftp.cwd(folder)?;
    let lines = unless_refused(ftp.list(Some("-a")))?.unwrap_or_default();
    Ok(lines.iter().filter_map(|line| parse_list_line(line)).any(|entry| entry.name() == "."))
}

/// Whether `LIST` shows a plain file of this name, and not a folder, a link or nothing.
pub fn has_plain_file(ftp: &mut FtpStream, name: &str) -> FtpResult<bool> {
    let lines = unless_refused(ftp.list(None))?.unwrap_or_default();
    Ok(lines.iter().filter_map(|line| parse_list_line(line)).any(|entry| entry.is_file() && entry.name() == name))
}
