//! The files in `deploy/` fit the server.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::flows::flow_app;
use crate::harness::{BINARY, Server, eventually};
use crate::peers::provided;
use crate::site::{Site, numbered};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

fn read(name: &str) -> String {
    std::fs::read_to_string(format!("{DEPLOY}/{name}")).unwrap()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("flowstead_")).collect()
}

#[test]
fn the_sample_configuration_starts_a_secure_server() {
    // The harness's variables win over the file's port and data directory.
    let mut server = Server::with(&["--config", &format!("{DEPLOY}/flowstead.toml")]);
    server.under("").get("/readyz").ok();
    server.get("/apps").is(401);
    assert!(server.terminate().success());
}

#[test]
fn the_settings_in_the_samples_comments_are_valid() {
    let sample = read("flowstead.toml");
    let settings = sample.lines().filter_map(|line| line.strip_prefix("# ")).filter(|line| line.contains(" = "));
    // Settings that name files would need those to exist, so only their names are checked.
    let (paths, others): (Vec<_>, Vec<_>) = settings.partition(|line| line.contains("\"/"));
    let help = Command::new(BINARY).args(["serve", "--help"]).output().unwrap().stdout;
    for line in paths {
        let flag = format!("--{} ", line.split_once(" = ").unwrap().0.replace('_', "-"));
        assert!(String::from_utf8_lossy(&help).contains(&flag), "{line}");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, others.join("\n")).unwrap();
    Server::with(&["--config", file.path().to_str().unwrap()]).get("/apps").ok();
}

#[test]
fn the_server_has_every_metric_that_the_rules_and_the_dashboard_name() {
    // A series exists once its entity does.
    let site = Site::with(Server::embedded);
    site.server.launch(&flow_app("f: { from: 'stream:in', process: (_, ctx) => ctx.dataset('kv').increment('n') }"));
    site.server.post("/streams/in", "1").ok();
    site.server.post("/streams/in/consumer-id", "").ok();
    site.server.call("counters", json!({})).ok();
    let topic = site.topic("t", 1);
    site.produce(&topic, numbered(0..1));
    site.reaches(&site.connect(site.folder_sink(&topic, json!({}))), 1);
    #[cfg(feature = "sql")]
    site.server.finish("CREATE MATERIALIZED VIEW seen AS SELECT count(*) AS events FROM stream_in");

    let dashboard = read("dashboard.json").parse::<Value>().unwrap().to_string();
    for text in [read("alerts.yml"), dashboard] {
        let mut named = metric_names(&text);
        // The broker metrics need a broker, so the brokers' tests check them.
        named.retain(|name| !name.starts_with("flowstead_broker_"));
        named.retain(|name| cfg!(feature = "sql") || !name.starts_with("flowstead_view_"));
        assert!(!named.is_empty());
        let missing = || {
            let page = site.server.under("").get("/metrics").ok().text();
            let served: BTreeSet<_> = page.lines().filter_map(|line| line.split(['{', ' ']).next()).collect();
            named.iter().filter(|name| !served.contains(**name)).copied().collect::<Vec<_>>().join(", ")
        };
        eventually(missing, "");
    }
}

#[test]
fn each_alert_has_a_firing_and_a_quiet_case() {
    let (rules, tests) = (read("alerts.yml"), read("alerts.test.yml"));
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        let cases = tests.split("- name: ").filter(|case| case.contains(&format!("alertname: {alert}\n")));
        let fires: BTreeSet<_> = cases.map(|case| case.contains("exp_labels")).collect();
        assert_eq!(fires.len(), 2, "{alert}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_rules_and_passes_their_tests() {
    let promtool = provided("PROMTOOL");
    for command in ["check rules alerts.yml", "test rules alerts.test.yml", "check config --syntax-only prometheus.yml"]
    {
        let output = Command::new(&promtool).args(command.split(' ')).current_dir(DEPLOY).output().unwrap();
        let said = [output.stdout, output.stderr].concat();
        assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&said));
    }
}
