//! The limits that the worker process puts on itself, and its way to exit.

use std::io;

/// Gives the worker about a tenth of another thread's CPU time, so that a query still ends beside flows that take all
/// they can.
const NICENESS: i32 = 10;

/// Exits without running the process's destructors, since its constructors have not all run.
pub fn exit(code: i32) -> ! {
    // SAFETY: `_exit` takes only a number.
    unsafe { libc::_exit(code) }
}

/// From here on the process yields the CPU to any other, is the first to go when memory is short, and can open nothing.
pub fn confine() -> io::Result<()> {
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    let nothing = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the calls read only their arguments. Threads that are started later inherit the priority.
    let results = unsafe {
        [
            libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS),
            libc::setrlimit(libc::RLIMIT_CORE, &raw const nothing),
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const nothing),
        ]
    };
    if results == [0; 3] { Ok(()) } else { Err(io::Error::last_os_error()) }
}
