//! A worker process as the server sees it from outside: how it is started, measured and ended.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tokio::sync::oneshot;

use super::worker_protocol::ROLE_VARIABLE;

pub const MEMORY_CHECK_PAUSE: Duration = Duration::from_millis(10);
/// What a worker may take beyond the memory for its work.
pub const OVERHEAD_BYTES: usize = 128 << 20;
/// A worker that holds more than this after its work is not used again.
const REUSED_BYTES_MAX: usize = 96 << 20;

/// Dropping it kills the process.
pub struct Process(Option<Child>);

impl Process {
    /// Starts this binary again as a worker, and returns the server's end of its socket. `/proc/self/exe` stays valid
    /// even when an upgrade has replaced the file.
    pub fn spawn(role: &str, spill: Stdio) -> io::Result<(Self, UnixStream)> {
        // Nothing calls the entry point, so without this reference the linker could leave it out.
        #[cfg(feature = "sql")]
        std::hint::black_box(&super::engine::ENTRY);
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("flowstead-sql").env(ROLE_VARIABLE, role).process_group(0);
        Ok((Self(Some(command.stdin(OwnedFd::from(theirs)).stdout(spill).stderr(Stdio::null()).spawn()?)), ours))
    }

    pub fn is_running(&mut self) -> bool {
        self.0.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    pub fn is_reusable(&mut self) -> bool {
        self.is_running() && self.own_bytes() <= REUSED_BYTES_MAX
    }

    pub fn statistics_path(&self) -> String {
        self.0.as_ref().map(|child| format!("/proc/{}/statm", child.id())).unwrap_or_default()
    }

    pub fn own_bytes(&self) -> usize {
        own_bytes(&self.statistics_path())
    }

    pub fn cpu_time(&self) -> Duration {
        let status =
            self.0.as_ref().and_then(|child| std::fs::read_to_string(format!("/proc/{}/stat", child.id())).ok());
        // The user time and the system time are the 12th and 13th fields after the name, which may hold spaces.
        let fields = status.as_deref().and_then(|status| status.rsplit(") ").next()).unwrap_or_default().split(' ');
        let ticks: u64 = fields.skip(11).take(2).map(|ticks| ticks.parse().unwrap_or(0)).sum();
        // SAFETY: sysconf only returns a number.
        Duration::from_secs(ticks) / unsafe { libc::sysconf(libc::_SC_CLK_TCK) } as u32
    }

    /// Kills the process at once, and then gives the signal that it died of. Freeing its memory may take a while, so a
    /// thread waits for that.
    pub fn end(&mut self) -> oneshot::Receiver<Option<i32>> {
        let (sender, signal) = oneshot::channel();
        if let Some(mut child) = self.0.take() {
            let _ = child.kill();
            let reap = move || sender.send(child.wait().ok().and_then(|status| status.signal()));
            let _ = std::thread::Builder::new().name("sql-reaper".to_owned()).spawn(reap);
        }
        signal
    }

    /// Like [`Self::end`], for a caller that may block, even on a thread of the asynchronous runtime.
    pub fn end_and_wait(&mut self) -> Option<i32> {
        let mut child = self.0.take()?;
        let _ = child.kill();
        child.wait().ok()?.signal()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.end());
    }
}

/// A process's resident memory without the files that it maps.
pub fn own_bytes(statistics: &str) -> usize {
    let statistics = std::fs::read_to_string(statistics).unwrap_or_default();
    let mut pages = statistics.split(' ').skip(1).map(|pages| pages.parse::<usize>().unwrap_or(0));
    // SAFETY: sysconf only returns a number.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    pages.next().unwrap_or(0).saturating_sub(pages.next().unwrap_or(0)) * page_bytes
}
