//! Sets up the process's own log, which goes to standard error.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::apps::context::program_log::ECHO_TARGET;

/// Installs the `tracing` subscriber; only the first call in a process has an effect. `echoes_programs` includes the
/// lines that programs log.
pub fn log_to_stderr(level: LevelFilter, echoes_programs: bool) {
    let lines =
        tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr).log_internal_errors(false);
    let targets = Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("flowstead", level);
    let targets = targets.with_target(ECHO_TARGET, if echoes_programs { level } else { LevelFilter::OFF });
    // A Rust application that has set up its own subscriber keeps it.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
}
