//! A server under measurement: its process, its scratch directory, and what it uses of the machine.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Result;

pub const PATIENCE: Duration = Duration::from_secs(600);
const REST_WAIT_MAX: Duration = Duration::from_secs(60);

/// The benchmarks' directory. It is on the build's disk, since a temporary directory may be in memory.
pub fn workspace() -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR"))
}

/// A scratch directory whose name doesn't start with a dot, since Flink skips hidden directories.
pub fn scratch() -> Result<TempDir> {
    Ok(TempDir::with_prefix_in("run", workspace())?)
}

/// Asks `is_reached` again after each `pause`.
pub fn wait_for(what: &str, pause: Duration, mut is_reached: impl FnMut() -> Result<bool>) -> Result {
    let began = Instant::now();
    while !is_reached()? {
        if began.elapsed() > PATIENCE {
            return Err(format!("gave up waiting for {what}").into());
        }
        std::thread::sleep(pause);
    }
    Ok(())
}

/// Runs a command to its end, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().map_err(|error| format!("can't run {:?}: {error}", command.get_program()))?;
    if !output.status.success() {
        return Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

pub struct Process {
    pub port: u16,
    command: Command,
    child: Child,
    directory: TempDir,
}

impl Process {
    /// Returns once the port takes connections. `configure` is given that port and a directory for data.
    pub fn start(mut command: Command, configure: impl FnOnce(&mut Command, &str, &Path)) -> Result<Self> {
        let (port, directory) = (TcpListener::bind("127.0.0.1:0")?.local_addr()?.port(), scratch()?);
        let (data, log) = (directory.path().join("data"), File::create(directory.path().join("log"))?);
        std::fs::create_dir(&data)?;
        configure(command.stdout(log.try_clone()?).stderr(log), &port.to_string(), &data);
        // SAFETY: prctl may be called between fork and exec. It ends the server if the benchmark is killed.
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                Ok(())
            })
        };
        let mut process = Self { port, child: command.spawn()?, command, directory };
        process.wait_for_port().map(|()| process)
    }

    fn wait_for_port(&mut self) -> Result {
        wait_for("a server to listen", Duration::from_millis(1), || match self.child.try_wait()? {
            Some(status) => Err(format!(
                "the server ended with {status}: {}",
                std::fs::read_to_string(self.directory.path().join("log"))?
            )
            .into()),
            None => Ok(TcpStream::connect(("127.0.0.1", self.port)).is_ok()),
        })
    }

    /// kill -9
    pub fn kill(&mut self) -> Result {
        self.child.kill()?;
        Ok(self.child.wait().map(drop)?)
    }

    pub fn end_with(&mut self, signal: libc::c_int) -> Result {
        if self.child.try_wait()?.is_none() {
            // SAFETY: the process is our child and has not been waited for, so the id is still its own.
            unsafe { libc::kill(self.child.id().cast_signed(), signal) };
        }
        Ok(self.child.wait().map(drop)?)
    }

    pub fn revive(&mut self) -> Result {
        self.child = self.command.spawn()?;
        self.wait_for_port()
    }

    fn read(&self, file: &str) -> Result<String> {
        Ok(std::fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))?)
    }

    /// `VmRSS` is the resident memory now, and `VmHWM` its peak.
    pub fn megabytes(&self, field: &str) -> Result<f64> {
        let status = self.read("status")?;
        let line = status.lines().find(|line| line.starts_with(field));
        Ok(line.and_then(|line| line.split_whitespace().nth(1)).unwrap_or_default().parse::<f64>()? * 1024.0 / 1e6)
    }

    /// Lets `VmHWM` begin again at the memory that is resident now.
    pub fn forget_peak_memory(&self) -> Result {
        Ok(std::fs::write(format!("/proc/{}/clear_refs", self.child.id()), "5")?)
    }

    /// The bytes that the process has written, to files and sockets.
    pub fn written_bytes(&self) -> Result<u64> {
        Ok(self.read("io")?.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap_or_default().parse()?)
    }

    pub fn open_files(&self) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.child.id()))?.count())
    }

    /// The CPU time of the process's current threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanoseconds = 0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let statistics = std::fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            nanoseconds += statistics.split(' ').next().and_then(|time| time.parse().ok()).unwrap_or(0);
        }
        Ok(Duration::from_nanos(nanoseconds))
    }

    /// Waits for `time`, and returns how many cores the process used meanwhile.
    pub fn cores_used(&self, time: Duration) -> Result<f64> {
        let before = self.cpu_time()?;
        std::thread::sleep(time);
        Ok(self.cpu_time()?.saturating_sub(before).as_secs_f64() / time.as_secs_f64())
    }

    /// Waits until the process is idle and its writes are on the disk, so that earlier work stays out of a measurement.
    pub fn rest(&self) -> Result {
        let began = Instant::now();
        while self.cores_used(Duration::from_millis(500))? > 0.05 {
            if began.elapsed() > REST_WAIT_MAX {
                println!("    ... the server is still busy after {REST_WAIT_MAX:?}, which may slow what follows");
                break;
            }
        }
        // SAFETY: sync takes no arguments.
        unsafe { libc::sync() };
        Ok(())
    }

    pub fn disk_megabytes(&self) -> f64 {
        // A file may go while it is being counted.
        fn bytes(path: &Path) -> u64 {
            let inner: u64 = path.read_dir().into_iter().flatten().flatten().map(|entry| bytes(&entry.path())).sum();
            inner + path.metadata().map_or(0, |file| file.blocks() * 512)
        }
        bytes(&self.directory.path().join("data")) as f64 / 1e6
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}
