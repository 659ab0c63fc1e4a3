//! A PgBouncer in transaction mode, before the PostgreSQL of `scripts/test-integration`.

use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::harness::wait_for;
use crate::peers::{PASSWORD, USER, provided, provided_port};

const NOBODY: u32 = 65534;

/// A PgBouncer that forwards every database, for the usual user and password.
pub struct PgBouncer {
    pub port: u16,
    process: Child,
    _directory: TempDir,
}

impl PgBouncer {
    /// All clients of a database share `pool_size` connections. With one, each sees whatever another has left behind.
    pub fn start(pool_size: usize) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (directory, server) = (TempDir::new_in("/tmp").unwrap(), provided_port("POSTGRES"));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={server}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users.txt\n\
             pool_mode = transaction\ndefault_pool_size = {pool_size}\n"
        );
        std::fs::write(directory.path().join("pgbouncer.ini"), settings).unwrap();
        std::fs::write(directory.path().join("users.txt"), format!("\"{USER}\" \"{PASSWORD}\"\n")).unwrap();
        let mut command = Command::new(provided("TEST_PGBOUNCER_BIN"));
        command.arg("pgbouncer.ini").current_dir(directory.path()).stderr(Stdio::null());
        command.env("LD_LIBRARY_PATH", provided("TEST_POSTGRES_LIBRARIES"));
        // SAFETY: it has no preconditions.
        if unsafe { libc::geteuid() } == 0 {
            // PgBouncer refuses to run as root.
            std::os::unix::fs::chown(directory.path(), Some(NOBODY), None).unwrap();
            command.uid(NOBODY).gid(NOBODY);
        }
        let pooler = Self { port, process: command.spawn().unwrap(), _directory: directory };
        wait_for("PgBouncer", || TcpStream::connect(("127.0.0.1", port)).ok());
        pooler
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        drop((self.process.kill(), self.process.wait()));
    }
}
