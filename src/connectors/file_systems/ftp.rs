//! Files on an FTP server, in passive mode.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use suppaftp::types::FileType;
use suppaftp::{FtpError, FtpResult, FtpStream, Mode, Status};

use super::{CancellableReader, FileStamp, FileSystem, ReadableFileSystem, ftp_listing, spool};
use crate::connectors::config::Config;
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::external_failure;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::storage::records::connectors::ConnectionKind;

/// The settings that name the server and the login.
pub const SETTINGS: &[Definition] = &[
    Definition::optional(
        "ftp.id",
        ValueKind::Connection(
            ConnectionKind::Ftp,
            &[
                ("hostname", "ftp.hostname"),
                ("port", "ftp.port"),
                ("user", "ftp.user.name"),
                ("password", "ftp.user.password"),
            ],
        ),
        "A saved FTP connection, which supplies the host, port, user and password.",
    ),
    Definition::required("ftp.hostname", ValueKind::Text, "The FTP server's name or address."),
    Definition::with_default("ftp.port", ValueKind::Number(65_535), "21", "The FTP server's port."),
    Definition::required("ftp.user.name", ValueKind::Text, "The user to log in as."),
    Definition::required("ftp.user.password", ValueKind::Password, "The password to log in with."),
];

/// Servers hang up on a connection that has been idle for some minutes.
const IDLE_MAX: Duration = Duration::from_secs(30);
/// Confirming that a folder is empty takes several requests, so it is not done at each poll.
const CONFIRMATION_INTERVAL: Duration = Duration::from_secs(10);

pub struct Ftp<'a> {
    task: &'a Task,
    /// The open connection, and the time of its last use.
    connection: Option<(FtpStream, Instant)>,
    /// When the input folder last proved to be readable.
    confirmed: Option<Instant>,
}

/// The server's URL, without the login.
pub fn server_url(config: &Config) -> String {
    format!("ftp://{}:{}", config.text("ftp.hostname"), config.text("ftp.port"))
}

fn connect(address: SocketAddr, timeout: Duration) -> FtpResult<TcpStream> {
    let socket = TcpStream::connect_timeout(&address, timeout);
    let limited = |socket: TcpStream| {
        socket
            .set_read_timeout(Some(timeout))
            .and(socket.set_write_timeout(Some(timeout)))
            .and(socket.set_nodelay(true))
            .map(|()| socket)
    };
    socket.and_then(limited).map_err(FtpError::ConnectionError)
}

/// `None` where the server says that there is no such file, or that it is of the wrong kind.
fn if_found<T>(result: FtpResult<T>) -> FtpResult<Option<T>> {
    match result {
        Err(FtpError::UnexpectedResponse(response)) if response.status == Status::FileUnavailable => Ok(None),
        other => other.map(Some),
    }
}

/// Runs `work` within a folder. `None` if there is no such folder.
fn in_folder<T>(
    ftp: &mut FtpStream,
    folder: &str,
    work: impl FnOnce(&mut FtpStream) -> FtpResult<T>,
) -> FtpResult<Option<T>> {
    let home = ftp.pwd()?;
    if_found(ftp.cwd(folder))?.map(|()| work(ftp).and_then(|value| ftp.cwd(home).map(|()| value))).transpose()
}

impl<'a> Ftp<'a> {
    pub fn new(task: &'a Task) -> Self {
        Self { task, connection: None, confirmed: None }
    }

    fn log_in(&self) -> FtpResult<FtpStream> {
        let (config, timeout) = (&self.task.config, self.task.timeout());
        let addresses = (config.text("ftp.hostname"), config.number("ftp.port") as u16)
            .to_socket_addrs()
            .map_err(FtpError::ConnectionError)?;
        let none = Err(FtpError::ConnectionError(io::ErrorKind::AddrNotAvailable.into()));
        let (socket, host) = addresses.fold(none, |found, address| {
            found.or_else(|_| connect(address, timeout).map(|socket| (socket, address.ip())))
        })?;
        // The address that a server names for its data is often a private one, and could be anyone's.
        let mut ftp = FtpStream::connect_with_stream(socket)?
            .passive_stream_builder(move |named| connect(SocketAddr::new(host, named.port()), timeout));
        ftp.set_mode(if host.is_ipv6() { Mode::ExtendedPassive } else { Mode::Passive });
        ftp.login(config.text("ftp.user.name"), config.text("ftp.user.password"))?;
        // A server that does not know this option has its names in UTF-8 anyway, or not at all.
        let _ = ftp.opts("UTF8", Some("ON"));
        ftp.transfer_type(FileType::Binary).map(|()| ftp)
    }

    /// Runs `work` on the open connection or a new one. A connection on which anything has failed is not used again.
    fn with_connection<T>(&mut self, path: &str, work: impl FnOnce(&mut FtpStream) -> FtpResult<T>) -> Result<T> {
        self.task.check_running()?;
        let server = format!("FTP server {}", self.task.config.text("ftp.hostname"));
        let kept = self.connection.take().filter(|(_, used)| used.elapsed() < IDLE_MAX).map(|(ftp, _)| ftp);
        let failed = |what: String, error| match error {
            FtpError::ConnectionError(error)
                if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) =>
            {
                self.task.timeout_error().at(what)
            }
            error => external_failure(what, &error),
        };
        let mut ftp = kept.map_or_else(|| self.log_in(), Ok).map_err(|error| failed(server.clone(), error))?;
        let value = work(&mut ftp).map_err(|error| failed(format!("{server}: {path}"), error))?;
        self.connection = Some((ftp, Instant::now()));
        Ok(value)
    }
}

/// Whether a path for which `SIZE` was refused is a plain file. Servers refuse in the same way for a folder, a file
/// that is gone, and a file that the user may not read.
fn is_withheld(ftp: &mut FtpStream, path: &str) -> FtpResult<bool> {
    let (folder, name) = path.rsplit_once('/').unwrap_or((".", path));
    // A name that is not UTF-8 has been altered, which the source reports by itself.
    if name.contains(char::REPLACEMENT_CHARACTER) || in_folder(ftp, path, |_| Ok(()))?.is_some() {
        return Ok(false);
    }
    let folder = if folder.is_empty() { "/" } else { folder };
    Ok(in_folder(ftp, folder, |ftp| ftp_listing::has_plain_file(ftp, name))? == Some(true))
}

fn copy(task: &Task, from: &mut impl Read, to: &mut impl Write) -> FtpResult<()> {
    io::copy(&mut BufReader::with_capacity(64 << 10, CancellableReader(task, from)), to)
        .map(drop)
        .map_err(FtpError::ConnectionError)
}

impl FileSystem for Ftp<'_> {
    fn exists(&mut self, path: &str) -> Result<bool> {
        self.with_connection(path, |ftp| if_found(ftp.size(path))).map(|size| size.is_some())
    }

    fn make_folder(&mut self, path: &str) -> Result<()> {
        let mut folders =
            path.match_indices('/').map(|(end, _)| &path[..end]).chain([path]).filter(|folder| !folder.is_empty());
        let exists = |ftp: &mut FtpStream, folder| in_folder(ftp, folder, |_| Ok(())).map(|found| found.is_some());
        // Another task may make it first.
        self.with_connection(path, |ftp| {
            folders.try_for_each(|folder| {
                if exists(ftp, folder)? {
                    Ok(())
                } else {
                    ftp.mkdir(folder).or_else(|error| exists(ftp, folder)?.then_some(()).ok_or(error))
                }
            })
        })
    }

    fn write(&mut self, path: &str, content: &mut File) -> Result<()> {
        let task = self.task;
        content.rewind().map_err(super::spool_failed)?;
        self.with_connection(path, |ftp| {
            ftp.put_with_stream(path)
                .and_then(|mut upload| copy(task, content, &mut upload).and_then(|()| upload.finish()))
        })
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        self.with_connection(from, |ftp| ftp.rename(from, to))
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.with_connection(path, |ftp| ftp.rm(path))
    }
}

impl ReadableFileSystem for Ftp<'_> {
    fn list(&mut self, folder: &str) -> Result<Option<Vec<String>>> {
        let is_confirmed = self.confirmed.is_some_and(|time| time.elapsed() < CONFIRMATION_INTERVAL);
        let mut confirmed = self.confirmed;
        let names = self.with_connection(folder, |ftp| {
            let home = ftp.pwd()?;
            in_folder(ftp, folder, |ftp| match ftp_listing::names(ftp)? {
                Some(names) if is_confirmed || !names.is_empty() => Ok(names),
                names => {
                    ftp_listing::confirm(ftp, &home, names.is_some()).inspect(|_| confirmed = Some(Instant::now()))
                }
            })
        });
        self.confirmed = confirmed;
        names
    }

    fn stamp(&mut self, path: &str) -> Result<Option<FileStamp>> {
        let stamp = self.with_connection(path, |ftp| {
            // Some servers give sizes only in binary mode, which a listing may have left.
            ftp.transfer_type(FileType::Binary)?;
            let Some(size) = if_found(ftp.size(path))? else { return Ok(None) };
            let modified = match ftp.mdtm(path) {
                Err(FtpError::UnexpectedResponse(_)) => String::new(),
                time => time?.to_string(),
            };
            Ok(Some(FileStamp { size_bytes: size as u64, modified }))
        })?;
        if stamp.is_none() && self.with_connection(path, |ftp| is_withheld(ftp, path))? {
            return Err(Error::forbidden(
                "the FTP server lists it, but refuses to tell its size; allow the command SIZE",
            ));
        }
        Ok(stamp)
    }

    fn open(&mut self, path: &str) -> Result<File> {
        let (task, mut file) = (self.task, spool(self.task)?);
        self.with_connection(path, |ftp| {
            ftp.retr_as_stream(path)
                .and_then(|mut download| copy(task, &mut download, &mut file).and_then(|()| download.finish()))
        })?;
        Ok(file)
    }
}
