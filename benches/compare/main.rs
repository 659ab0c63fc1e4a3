//! Measures Flowstead beside its peers, in turn, on loopback. `cargo bench` runs everything, and
//! `cargo bench -- sums latency --rounds 1` some of it. docs/reference/performance.md has the method.

mod calls;
mod catalog;
mod client;
mod cluster;
mod files;
mod flink;
mod footprint;
mod heartbeats;
mod ingest;
mod load;
mod nexmark;
mod orders;
mod overload;
mod peers;
mod process;
mod profiles;
mod queries;
mod report;
mod roles;
mod soak;
mod state;
mod sums;
mod time;
mod views;

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
type Benchmark = fn(&Options) -> Result;

const BENCHMARKS: [(&str, Benchmark); 28] = [
    ("ingest", ingest::single_events),
    ("batches", ingest::batches),
    ("streams", ingest::sustained),
    ("sums", sums::against_peers),
    ("growth", sums::ten_times_larger),
    ("profiles", profiles::against_flink),
    ("deduplication", state::deduplication),
    ("state", state::ten_times_the_cache),
    ("windows", time::windows_against_flink),
    ("timers", time::million_timers),
    ("latency", calls::latency),
    ("calls", calls::rate),
    ("footprint", footprint::backlog),
    ("breadth", footprint::breadth),
    ("heartbeats", heartbeats::under_load),
    ("queries", queries::against_sqlite),
    ("nexmark", nexmark::against_flink),
    ("nexmark-growth", nexmark::ten_times_larger),
    ("view-latency", views::latency),
    ("view-update", views::one_changed_row),
    ("files", files::large_csv),
    ("search", catalog::search),
    ("lineage", catalog::lineage),
    ("shared", cluster::beside_embedded),
    ("nodes", cluster::two_nodes),
    ("takeover", cluster::lost_node),
    ("overload", overload::run),
    ("soak", soak::run),
];

pub struct Options {
    rounds: usize,
    /// Whether to measure Redis, NATS, Flink and Bytewax too.
    with_peers: bool,
    /// The queries of Nexmark to run, with commas between them, if not all.
    queries: Option<String>,
}

fn run() -> Result {
    let (mut options, mut chosen) = (Options { rounds: 3, with_peers: true, queries: None }, Vec::new());
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match (argument.as_str(), BENCHMARKS.iter().find(|(name, _)| *name == argument)) {
            (_, Some(benchmark)) => chosen.push(*benchmark),
            ("--rounds", _) => {
                options.rounds = arguments.next().unwrap_or_default().parse::<std::num::NonZero<_>>()?.get()
            }
            ("--no-peers", _) => options.with_peers = false,
            ("--queries", _) => options.queries = Some(arguments.next().unwrap_or_default()),
            ("--bench", _) => {}
            _ => {
                return Err(format!(
                    "give --rounds N, --no-peers, --queries q1,q5, or any of {:?}",
                    BENCHMARKS.map(|(name, _)| name)
                )
                .into());
            }
        }
    }
    report::machine()?;
    if chosen.is_empty() { BENCHMARKS.to_vec() } else { chosen }
        .iter()
        .try_for_each(|(_, benchmark)| benchmark(&options))
}

fn main() -> ExitCode {
    roles::play().unwrap_or_else(|| match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    })
}
