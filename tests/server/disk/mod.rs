//! A disk under the real binary that can fill up, fail, and lose its power.

pub mod trace;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::harness::{BINARY, Server};

static SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    let (folder, source) =
        (Path::new(env!("CARGO_TARGET_TMPDIR")), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/disk/shim.c"));
    let draft = folder.join(format!("shim-{}.so", std::process::id()));
    let built = Command::new("cc")
        .args(["-shared", "-fPIC", "-O1", "-Wall", "-Wextra", source, "-o"])
        .arg(&draft)
        .output()
        .unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    std::fs::rename(draft, folder.join("shim.so")).unwrap();
    folder.join("shim.so")
});

pub struct Disk(TempDir);

impl Disk {
    pub fn new() -> Self {
        let disk = Self(TempDir::new().unwrap());
        std::fs::create_dir(disk.root()).unwrap();
        disk
    }

    /// The path of a file that is not on the simulated disk.
    pub fn aside(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    pub fn root(&self) -> PathBuf {
        self.aside("root")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.root().join("data")
    }

    /// The command for a server without the shim.
    pub fn command(&self, flags: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.arg("serve").args(flags).arg("--data-dir").arg(self.data_dir());
        command
    }

    pub fn shimmed(&self, flags: &[&str]) -> Command {
        let mut command = self.command(flags);
        self.shim(&mut command);
        command
    }

    pub fn shim<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", &*SHIM).env("DISK_ROOT", self.root()).env("DISK_CONTROL", self.aside(""))
    }

    pub fn serve(&self, flags: &[&str]) -> Server {
        Server::spawn_on(self.shimmed(flags), None)
    }

    /// `call` is `read`, `write` or `sync`.
    pub fn set_failing(&self, call: &str, fails: bool) {
        if fails { std::fs::write(self.aside(call), "") } else { std::fs::remove_file(self.aside(call)) }.unwrap();
    }

    pub fn resize(&self, bytes: u64) {
        std::fs::write(self.aside("draft"), bytes.to_string()).unwrap();
        std::fs::rename(self.aside("draft"), self.aside("capacity")).unwrap();
    }

    pub fn used_bytes(&self) -> u64 {
        files_in(&self.root()).iter().filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
    }
}

/// The files under `path`, at any depth.
pub fn files_in(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flatten().flat_map(|entry| files_in(&entry.path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Bytes that no compression shrinks.
pub fn noise(length: usize) -> Vec<u8> {
    let mut block = vec![0; length.min(256 << 10)];
    fastrand::Rng::with_seed(1).fill(&mut block);
    block.repeat(length / block.len())
}
