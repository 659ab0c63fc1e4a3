//! Every setting of a server. A field is at once a flag, a `FLOWSTEAD_*` variable and a TOML key, and
//! its doc comment is its help text.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgAction;
use clap::builder::{BoolishValueParser, RangedU64ValueParser};

use super::access::Secret;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const DAY_MS: u64 = 86_400_000;

fn within<T: TryFrom<u64> + Clone + Send + Sync>(min: u64, max: u64) -> RangedU64ValueParser<T> {
    RangedU64ValueParser::new().range(min..=max)
}

#[derive(Clone, clap::Args)]
pub struct Settings {
    /// Where the server keeps its data; with --store, only temporary files
    #[arg(long, value_name = "DIR", default_value = "flowstead-data")]
    pub data_dir: PathBuf,

    /// The HTTP port; 0 takes any free one
    #[arg(long, value_name = "N", default_value_t = 10000)]
    pub port: u16,

    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1", value_parser = address)]
    pub bind: IpAddr,

    /// Keep the data in PostgreSQL, as in postgres://user:password@host/database; servers with one store form a cluster
    #[arg(long, value_name = "URL", value_parser = secret)]
    pub store: Option<Secret>,

    /// Where the other nodes of a cluster reach this one [default: its own address and port]
    #[arg(long, value_name = "URL", value_parser = |url: &str| web_url(url).map(|url| url.trim_end_matches('/').to_owned()))]
    pub advertise: Option<String>,

    /// Require a token or an API key on every request
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", value_parser = BoolishValueParser::new(), action = ArgAction::Set)]
    pub secure: bool,

    /// Listen beyond loopback without --secure, so that anyone who reaches the port can run code
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", value_parser = BoolishValueParser::new(), action = ArgAction::Set)]
    pub allow_insecure_bind: bool,

    /// Host names that requests may use without --secure, besides localhost; separated by commas
    #[arg(long, value_name = "NAMES")]
    pub allowed_hosts: Option<String>,

    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The private key of --tls-cert, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// How long a token from a log-in lasts
    #[arg(long, value_name = "N", default_value_t = DAY_MS, value_parser = within::<u64>(1, 366 * DAY_MS))]
    pub token_ttl_ms: u64,

    /// Size of the audit log; its oldest entries give way
    #[arg(long, value_name = "N", default_value_t = GIB, value_parser = within::<u64>(KIB, 1024 * GIB))]
    pub audit_bytes_max: u64,

    /// The least severe messages to log: debug, info, warn, error or off
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::level_filters::LevelFilter,

    /// Largest event, emitted value, dataset value, JSON request or procedure reply
    #[arg(long, value_name = "N", default_value_t = 10 << 20, value_parser = within::<usize>(1, GIB))]
    pub event_bytes_max: usize,

    /// Largest batch of events, before and after decompression
    #[arg(long, value_name = "N", default_value_t = 64 << 20, value_parser = within::<usize>(1, GIB))]
    pub batch_bytes_max: usize,

    /// Largest application archive, and the most that its modules may unpack to
    #[arg(long, value_name = "N", default_value_t = 64 << 20, value_parser = within::<usize>(1, GIB))]
    pub archive_bytes_max: usize,

    /// Memory for all request bodies in flight; requests beyond it get 503
    #[arg(long, value_name = "N", default_value_t = 512 << 20, value_parser = within::<usize>(KIB, 64 * GIB))]
    pub requests_bytes_max: usize,

    /// Memory for large replies that their clients have not read yet; requests beyond it get 503
    #[arg(long, value_name = "N", default_value_t = 512 << 20, value_parser = within::<usize>(KIB, 64 * GIB))]
    pub replies_bytes_max: usize,

    /// Open connections; further ones wait to be accepted
    #[arg(long, value_name = "N", default_value_t = 16_384, value_parser = within::<usize>(1, 1_000_000))]
    pub connections_max: usize,

    /// Requests under way; those beyond it get 503, but for heartbeats, stops and health checks
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = within::<usize>(1, 1_000_000))]
    pub requests_max: usize,

    /// Live tails and long polls that are open; those beyond it get 503
    #[arg(long, value_name = "N", default_value_t = 2048, value_parser = within::<usize>(0, 1_000_000))]
    pub polls_max: usize,

    /// How long a client may take nothing of a reply before it is cut off; on Linux only
    #[arg(long, value_name = "N", default_value_t = 60_000, value_parser = within::<u32>(100, DAY_MS))]
    pub reply_timeout_ms: u32,

    /// How long a client may take over each 64 KiB of a body
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = within::<u64>(1, DAY_MS))]
    pub body_timeout_ms: u64,

    /// Unconsumed bytes in a queue between flowlets at which its producer pauses
    #[arg(long, value_name = "N", default_value_t = 128 << 20, value_parser = within::<u64>(1, 1024 * GIB))]
    pub queue_bytes_max: u64,

    /// How long a dataset's changes are kept for HTTP clients, and still logged after the last client has gone
    #[arg(long, value_name = "N", default_value_t = 300_000, value_parser = within::<u64>(100, 30 * DAY_MS))]
    pub changelog_retention_ms: u64,

    /// Size of the changes that one dataset keeps for HTTP clients; what a flow has not read is kept regardless
    #[arg(long, value_name = "N", default_value_t = 256 << 20, value_parser = within::<u64>(KIB, 1024 * GIB))]
    pub changelog_bytes_max: u64,

    /// Namespaces in all, and likewise streams, datasets, applications, connectors, users and each other kind
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = within::<usize>(1, 1_000_000))]
    pub entities_max: usize,

    /// Instances of all running flowlets, procedures and runnables
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = within::<usize>(1, 1_000_000))]
    pub instances_max: usize,

    /// Consumer ids that one stream hands out
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = within::<i64>(1, 1_000_000))]
    pub consumers_max: i64,

    /// How long a stream remembers an Idempotency-Key
    #[arg(long, value_name = "N", default_value_t = DAY_MS, value_parser = within::<u64>(1, 366 * DAY_MS))]
    pub idempotency_ttl_ms: u64,

    /// How far an event time may be ahead of the clock; an input beyond it fails
    #[arg(long, value_name = "N", default_value_t = DAY_MS, value_parser = within::<u64>(0, 36_600 * DAY_MS))]
    pub event_time_ahead_ms_max: u64,

    /// Time limit of one call into JavaScript
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = within::<u64>(1, DAY_MS))]
    pub call_timeout_ms: u64,

    /// Most that one call or request may read from and write to datasets, queues and streams
    #[arg(long, value_name = "N", default_value_t = 64 << 20, value_parser = within::<usize>(KIB, GIB))]
    pub call_bytes_max: usize,

    /// Calls that may wait for one procedure; calls beyond it get 503
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = within::<usize>(1, 1_000_000))]
    pub calls_waiting_max: usize,

    /// Heap limit of one JavaScript instance
    #[arg(long, value_name = "N", default_value_t = 128 << 20, value_parser = within::<usize>(2 * MIB, 64 * GIB))]
    pub js_memory_bytes_max: usize,

    /// How long past its time limit a call may hold its thread before the instance is replaced
    #[arg(long, value_name = "N", default_value_t = 15_000, value_parser = within::<u64>(100, DAY_MS))]
    pub stall_timeout_ms: u64,

    /// Threads for user code; instances beyond this number share them
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = within::<usize>(1, 4096))]
    pub threads_max: usize,

    /// Mappers, and then reducers, that a MapReduce job runs at once
    #[arg(long, value_name = "N", default_value_t = cores().max(2), value_parser = within::<usize>(1, 128))]
    pub mapreduce_tasks: usize,

    /// Memory in which a MapReduce job sorts; the rest of its shuffle spills to disk
    #[arg(long, value_name = "N", default_value_t = 64 << 20, value_parser = within::<usize>(64 * KIB, 64 * GIB))]
    pub shuffle_bytes_max: usize,

    /// MapReduce jobs that hold a snapshot at once; further ones wait
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = within::<usize>(1, 1024))]
    pub jobs_max: usize,

    /// How long a MapReduce job may hold its snapshot before it fails
    #[arg(long, value_name = "N", default_value_t = 6 * 3_600_000, value_parser = within::<u64>(1, 30 * DAY_MS))]
    pub job_timeout_ms: u64,

    /// Log lines a second that one program may write; the rest are dropped and counted
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = within::<u64>(1, 100_000))]
    pub log_lines_per_second_max: u64,

    /// Stored log of one program; its oldest lines give way
    #[arg(long, value_name = "N", default_value_t = 64 << 20, value_parser = within::<u64>(KIB, 1024 * GIB))]
    pub log_bytes_max: u64,

    /// How long a program's log lines are kept
    #[arg(long, value_name = "N", default_value_t = 7 * DAY_MS, value_parser = within::<u64>(1, 3650 * DAY_MS))]
    pub log_retention_ms: u64,

    /// Folders within which connectors may use local files; separated by commas
    #[arg(long, value_name = "DIRS")]
    pub connector_roots: Option<String>,

    /// How long a connector waits for the other side to answer
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = within::<u64>(100, DAY_MS))]
    pub connector_timeout_ms: u64,

    /// How long a request to an external broker may take
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = within::<u64>(100, 300_000))]
    pub broker_timeout_ms: u64,

    /// Bytes that a topic has yet to publish to its external broker at which its writers wait or get 503
    #[arg(long, value_name = "N", default_value_t = 128 << 20, value_parser = within::<u64>(1, 1024 * GIB))]
    pub outbox_bytes_max: u64,

    /// Bytes of an external topic that are kept here; older events go once all their readers have passed them
    #[arg(long, value_name = "N", default_value_t = 1 << 30, value_parser = within::<u64>(1, 1 << 60))]
    pub mirror_bytes_max: u64,

    /// Record what each run reads and writes
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_value = "true", default_missing_value = "true", value_parser = BoolishValueParser::new(), action = ArgAction::Set)]
    pub lineage: bool,

    /// Runs of one program or connector, or inserts into one dataset, whose lineage is kept
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = within::<usize>(1, 1_000_000))]
    pub lineage_runs_max: usize,

    /// How long lineage is kept after its run has ended
    #[arg(long, value_name = "N", default_value_t = 400 * DAY_MS, value_parser = within::<u64>(1, 3650 * DAY_MS))]
    pub lineage_retention_ms: u64,

    /// Post OpenLineage events here, as in http://localhost:5000/api/v1/lineage
    #[arg(long, value_name = "URL", value_parser = web_url)]
    pub openlineage_url: Option<String>,

    /// The Bearer token for --openlineage-url
    #[arg(long, value_name = "KEY", value_parser = secret)]
    pub openlineage_api_key: Option<Secret>,

    /// Memory for the joins, sorts and groups of one SQL query
    #[arg(long, value_name = "N", default_value_t = 512 << 20, value_parser = within::<usize>(MIB, 1024 * GIB))]
    pub query_memory_bytes_max: usize,

    /// Disk in the data directory for what does not fit in one SQL query's memory; 0 fails such a query
    #[arg(long, value_name = "N", default_value_t = 4 * GIB, value_parser = within::<u64>(0, 1024 * GIB))]
    pub query_spill_bytes_max: u64,

    /// How long a SQL query may wait and run
    #[arg(long, value_name = "N", default_value_t = 300_000, value_parser = within::<u64>(1, DAY_MS))]
    pub query_timeout_ms: u64,

    /// How long a query's handle stays open unused, once the query has ended
    #[arg(long, value_name = "N", default_value_t = 600_000, value_parser = within::<u64>(1, DAY_MS))]
    pub query_expiry_ms: u64,

    /// SQL queries that may wait for their turn to run
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = within::<usize>(0, 10_000))]
    pub queries_waiting_max: usize,

    /// Handles of SQL queries that may be open
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = within::<usize>(1, 100_000))]
    pub queries_open_max: usize,

    /// Disk for the results of all open SQL queries
    #[arg(long, value_name = "N", default_value_t = GIB, value_parser = within::<u64>(KIB, 1024 * GIB))]
    pub query_results_bytes_max: u64,

    /// Memory for one step of a materialized view, and for the process that evaluates its functions
    #[arg(long, value_name = "N", default_value_t = 256 << 20, value_parser = within::<usize>(MIB, 16 * GIB))]
    pub view_memory_bytes_max: usize,

    /// Rows that a materialized view's joins may give beyond 1,000 for each row read, before it has caught up
    #[arg(long, value_name = "N", default_value_t = 20_000_000, value_parser = within::<u64>(0, 1024 * GIB))]
    pub view_join_rows_max: u64,

    /// Services in the registry of one namespace
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = within::<i64>(0, 1_000_000))]
    pub registry_services_max: i64,

    /// Configuration values of one namespace
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = within::<i64>(0, 1_000_000))]
    pub registry_values_max: i64,

    /// Requests to the registry of one namespace within --registry-window-ms
    #[arg(long, value_name = "N", default_value_t = 500_000)]
    pub registry_requests_max: u64,

    /// The time over which requests to the registry are counted
    #[arg(long, value_name = "N", default_value_t = DAY_MS, value_parser = within::<u64>(100, 366 * DAY_MS))]
    pub registry_window_ms: u64,

    /// Writes are refused while the disk has less room than this [default: 1 GiB, or a tenth of a smaller disk]
    #[arg(long, value_name = "N", value_parser = within::<u64>(0, u64::MAX))]
    pub disk_reserve_bytes: Option<u64>,

    /// Memory for caching stored data
    #[arg(long, value_name = "N", default_value_t = 128 << 20, value_parser = within::<usize>(MIB, 1024 * GIB))]
    pub cache_bytes_max: usize,
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(128))
}

fn secret(text: &str) -> Result<Secret, String> {
    Ok(Secret(text.to_owned()))
}

fn web_url(text: &str) -> Result<String, String> {
    let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.map(String::from).ok_or_else(|| "it must be a URL that begins with http:// or https://".to_owned())
}

fn address(text: &str) -> Result<IpAddr, &'static str> {
    let text = if text == "localhost" { "127.0.0.1" } else { text };
    text.parse().map_err(|_| "give an IP address, such as 127.0.0.1 or 0.0.0.0")
}

impl Settings {
    pub fn connector_roots(&self) -> impl Iterator<Item = &str> + Clone {
        self.connector_roots.iter().flat_map(|roots| roots.split(',')).map(str::trim).filter(|root| !root.is_empty())
    }

    /// The settings that these flags give, ignoring the environment.
    pub fn from_flags(flags: &[&str]) -> Self {
        let command = <Self as clap::Args>::augment_args(clap::Command::new("settings").no_binary_name(true));
        clap::FromArgMatches::from_arg_matches(&command.get_matches_from(flags)).unwrap_or_else(|error| error.exit())
    }

    pub fn call_timeout(&self) -> Duration {
        Duration::from_millis(self.call_timeout_ms)
    }

    pub fn broker_timeout(&self) -> Duration {
        Duration::from_millis(self.broker_timeout_ms)
    }

    /// How long an actor may hold its thread. Loading a module and the call after it each have a time limit.
    pub fn stall_limit(&self) -> Duration {
        Duration::from_millis(2 * self.call_timeout_ms + self.stall_timeout_ms)
    }
}
