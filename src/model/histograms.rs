//! The histograms of latency. Unlike counters they exist only for Prometheus, and start anew with the server.

use metrics::{Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::error::{Error, Result};

pub const METADATA: Metadata<'static> = Metadata::new("flowstead", Level::INFO, None);
const BUCKETS_SECONDS: [f64; 16] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0];

pub struct Histograms {
    recorder: PrometheusRecorder,
    pub commit_seconds: Histogram,
    pub end_to_end_seconds: Histogram,
}

fn histogram(recorder: &PrometheusRecorder, name: &'static str, help: &'static str, labels: Vec<Label>) -> Histogram {
    recorder.describe_histogram(name.into(), None, help.into());
    recorder.register_histogram(&Key::from_parts(name, labels), &METADATA)
}

impl Histograms {
    pub fn new() -> Result<Self> {
        let builder = PrometheusBuilder::new().set_buckets(&BUCKETS_SECONDS);
        let recorder = builder.map_err(|error| Error::internal(error.to_string()))?.build_recorder();
        let plain = |name, help| histogram(&recorder, name, help, Vec::new());
        Ok(Self {
            commit_seconds: plain(
                "flowstead_commit_duration_seconds",
                "Time from submitting a commit until it is synced.",
            ),
            end_to_end_seconds: plain(
                "flowstead_end_to_end_latency_seconds",
                "Time from taking an event in until a flow's last flowlet commits it, for the oldest event of each batch.",
            ),
            recorder,
        })
    }

    pub fn http_seconds(&self, labels: Vec<Label>) -> Histogram {
        histogram(
            &self.recorder,
            "flowstead_http_request_duration_seconds",
            "Time until the head of a response is ready.",
            labels,
        )
    }

    /// Sorts the recorded samples into the histograms' buckets. Until then each sample takes memory.
    pub fn run_upkeep(&self) {
        self.recorder.handle().run_upkeep();
    }

    pub fn render(&self) -> String {
        self.recorder.handle().render()
    }
}
