//! The Prometheus page. Counters and gauges go through a new recorder at each scrape, so they are the meters
//! that the metrics API reads, and a series goes when its entity does.

use actix_web::HttpResponse;
use metrics::{Key, Label, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::actors::off_thread;
use crate::connectors::task::metric_path;
use crate::control::{Control, broker_topics, materialized_views, monitor};
use crate::http::openapi::About;
use crate::http::server::reply::Reply;
use crate::http::server::state::State;
use crate::model::error::Result;
use crate::model::histograms::METADATA;
use crate::model::meters::{MetricPath, MetricScope, SeriesRecord};
use crate::sql::views::status::{ViewState, ViewStatus};
use crate::storage::records::materialized_views::InputProgress;

/// A stream may have any number of consumer ids, and only its newest are shown.
const CONSUMER_GROUPS_MAX: usize = 100;

pub const PAGE: About = |it| {
    it.is("Metrics", "scrape metrics", "Get the metrics of all namespaces for Prometheus")
        .gives_text("flowstead_system_service_up{service=\"streams\"} 1\n")
};

pub async fn page(state: State) -> Reply {
    state.root.metrics.gather().await;
    let page = off_thread(move || render(&state.control)).await?;
    Ok(HttpResponse::Ok().content_type("text/plain; version=0.0.4; charset=utf-8").body(page))
}

struct MetricsPage(PrometheusRecorder);

impl MetricsPage {
    fn counter(&self, name: &str, help: String, labels: Vec<Label>, value: u64) {
        let name = format!("flowstead_{name}_total");
        self.0.describe_counter(name.clone().into(), None, help.into());
        self.0.register_counter(&Key::from_parts(name, labels), &METADATA).absolute(value);
    }

    fn gauge(&self, name: &str, help: String, labels: Vec<Label>, value: f64) {
        let name = format!("flowstead_{name}");
        self.0.describe_gauge(name.clone().into(), None, help.into());
        self.0.register_gauge(&Key::from_parts(name, labels), &METADATA).set(value);
    }

    fn view(&self, ViewStatus { record, current: status, .. }: &ViewStatus) {
        let mut labels = labels(&MetricPath::new(&record.name.namespace, []));
        labels.push(Label::new("view", record.name.name.to_string()));
        let is_up = matches!(status.state, ViewState::Filling | ViewState::Running) && status.error.is_none();
        for (name, help, value) in [
            ("view_filling", "Whether a view's rows can't be read yet.", f64::from(!status.progress.is_consistent)),
            ("view_lag", "Events and changes that a view has not read.", status.lag() as f64),
            ("view_lag_seconds", "How long the oldest of those has waited.", status.lag_ms as f64 / 1000.0),
            ("view_rows", "The rows of a view.", status.progress.rows as f64),
            ("view_state_bytes", "The size of the state of a view's operators.", status.state_bytes() as f64),
            ("view_dead_letters", "Dead letters that a view holds.", status.dead_letters as f64),
        ] {
            self.gauge(name, help.into(), labels.clone(), value);
        }
        if status.state != ViewState::Stopped {
            self.gauge("view_up", "Whether a started view is free of trouble.".into(), labels.clone(), is_up.into());
        }
        let total = |count: fn(&InputProgress) -> u64| status.progress.inputs.iter().map(count).sum();
        for (name, help, value) in [
            ("view_inputs", "Events, changes and rows that a view has read.", total(|input| input.read)),
            ("view_late_events", "Events that a view has left out as late.", total(|input| input.late)),
            ("view_missed_events", "Events that expired before a view could read them.", total(|input| input.missed)),
            ("view_steps", "The commits of a view.", status.progress.steps),
        ] {
            self.counter(name, help.into(), labels.clone(), value);
        }
    }

    fn series(&self, SeriesRecord { key, value, is_gauge, .. }: SeriesRecord) {
        let mut labels = labels(&key.path);
        labels.extend(key.dataset.map(|dataset| Label::new("dataset", dataset.to_string())));
        let (name, help) = match key.scope {
            MetricScope::System => (key.name.replace('.', "_"), format!("The metric {} of the metrics API.", key.name)),
            MetricScope::User => {
                // The name of a user's metric is a label, so that it can clash with nothing.
                labels.push(Label::new("metric", key.name));
                (if is_gauge { "user_value" } else { "user" }.to_owned(), "The metrics of applications.".to_owned())
            }
        };
        if is_gauge {
            self.gauge(&name, help, labels, value as f64)
        } else {
            self.counter(&name, help, labels, value.cast_unsigned())
        }
    }
}

fn labels(place: &MetricPath) -> Vec<Label> {
    let pairs = match *place.segments().collect::<Vec<_>>() {
        [namespace, "streams", stream] => vec![("namespace", namespace), ("stream", stream)],
        [namespace, "connectors", connector] => vec![("namespace", namespace), ("connector", connector)],
        [namespace, "apps", app, kind, program, ref inner @ ..] => {
            let outer = [("namespace", namespace), ("app", app), ("kind", kind), ("program", program)];
            outer.into_iter().chain(inner.last().map(|component| ("component", *component))).collect()
        }
        [namespace, ..] => vec![("namespace", namespace)],
        [] => Vec::new(),
    };
    pairs.into_iter().map(|(name, value)| Label::new(name, value.to_owned())).collect()
}

fn render(control: &Control) -> Result<String> {
    let root = &*control.root;
    let page = MetricsPage(PrometheusBuilder::new().build_recorder());
    root.meters.all().into_iter().for_each(|series| page.series(series));
    for backlog in root.programs.backlogs(|_| true)? {
        let labels = labels(&MetricPath::of_component(&backlog.flowlet));
        page.gauge(
            "process_events_pending",
            "Inputs that wait for a flowlet: its lag.".into(),
            labels.clone(),
            backlog.inputs as f64,
        );
        page.gauge("dead_letters", "Dead letters that a flowlet holds.".into(), labels, backlog.dead_letters as f64);
    }
    for (changelog, log) in control.datasets.changelogs()? {
        let mut labels = labels(&MetricPath::new(&changelog.dataset.namespace, []));
        labels.push(Label::new("dataset", changelog.dataset.name.to_string()));
        let (changes, bytes) = (log.len() as f64, log.size_bytes() as f64);
        page.gauge("changelog_changes", "Changes that a dataset keeps for readers.".into(), labels.clone(), changes);
        page.gauge("changelog_bytes", "The size of those changes.".into(), labels, bytes);
    }
    for (stream, consumer, lag) in root.streams.lags(CONSUMER_GROUPS_MAX)? {
        let mut labels = labels(&MetricPath::of_stream(&stream));
        labels.push(Label::new("consumer", consumer.0.to_string()));
        page.gauge(
            "consumer_lag",
            "Events that a consumer group has not dequeued or acknowledged.".into(),
            labels,
            lag as f64,
        );
    }
    for connector in root.connectors.list(None)?.into_iter().filter(|connector| connector.record.run.is_some()) {
        let labels = labels(&metric_path(&connector.record));
        let is_up = connector.record.run.is_some_and(|run| run.failure.is_none())
            && connector.tasks.iter().all(|task| task.blocking_error.is_none());
        page.gauge(
            "connector_up",
            "Whether a started connector is free of trouble.".into(),
            labels.clone(),
            f64::from(is_up),
        );
        connector.lag.into_iter().for_each(|lag| {
            page.gauge("connector_lag", "Events that a sink has not passed.".into(), labels.clone(), lag as f64)
        });
    }
    materialized_views::list(root, None)?.iter().for_each(|view| page.view(view));
    for (topic, status) in broker_topics::statuses(root)? {
        for (name, help, value) in [
            ("broker_up", "Whether a topic and its external broker are in touch.", status.error.is_none().into()),
            ("broker_mirror_lag", "Offsets on the broker that a topic has not mirrored.", status.mirror_lag),
            ("broker_outbox_lag", "Records that a topic has not published.", status.outbox_lag),
            ("broker_dead_letters", "Records of a topic that its broker has refused.", status.dead_letters),
            ("broker_missed", "Offsets that the broker dropped before a topic had mirrored them.", status.missed),
            ("broker_rewinds", "Times that the broker had lost records which a topic had mirrored.", status.rewinds),
        ] {
            page.gauge(name, help.into(), labels(&MetricPath::of_stream(&topic.id)), value as f64);
        }
    }
    if let Some(free_space) = root.database.store().free_space() {
        page.gauge(
            "disk_free_bytes",
            "Room on the data directory's disk.".into(),
            Vec::new(),
            free_space.free_bytes as f64,
        );
        page.gauge(
            "disk_reserve_bytes",
            "The room below which writes are refused.".into(),
            Vec::new(),
            free_space.reserve_bytes as f64,
        );
    }
    for (role, restarts) in monitor::restarts(control) {
        page.counter(
            "actor_restarts",
            "Restarts of actors since the server started.".into(),
            vec![Label::new("role", role)],
            restarts,
        );
    }
    for service in monitor::services(control) {
        if let Some(health) = service.health {
            let labels = vec![Label::new("service", service.name)];
            page.gauge(
                "system_service_up",
                "Whether a system service is healthy.".into(),
                labels,
                f64::from(health.is_ok()),
            );
        }
    }
    Ok(page.0.handle().render() + &root.histograms.render())
}
