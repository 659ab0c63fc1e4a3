//! A Flowstead server with its default settings, and the requests that set a benchmark up and check it.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::process::{PATIENCE, Process, wait_for};
use crate::{Result, roles};

pub const PROCEDURE: &str = "/apps/Sums/procedures/Lookup";

#[derive(Clone, Copy)]
pub enum Language {
    Rust,
    JavaScript,
}

pub struct Flowstead {
    pub process: Process,
    agent: ureq::Agent,
}

/// A whole number in a row, where a NUMERIC is text.
pub fn integer(value: &Value) -> Result<i64> {
    let number = value.as_i64().or_else(|| value.as_str()?.parse().ok());
    number.ok_or_else(|| format!("{value} is no whole number").into())
}

pub fn start_role(role: &str) -> Result<Process> {
    start(role_command(role)?)
}

fn role_command(role: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.env(roles::VARIABLE, role);
    Ok(command)
}

fn start(command: Command) -> Result<Process> {
    Process::start(command, |command, port, data| {
        command.env("FLOWSTEAD_PORT", port).env("FLOWSTEAD_DATA_DIR", data);
    })
}

impl Flowstead {
    fn of(process: Process) -> Result<Self> {
        let agent =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_idle_age(Duration::from_secs(1));
        let server =
            Self { process, agent: agent.max_idle_connections(64).max_idle_connections_per_host(64).build().into() };
        server.get("/ping").map(|_| server)
    }

    pub fn in_role(role: &str) -> Result<Self> {
        Self::of(start_role(role)?)
    }

    pub fn in_role_with_flags(role: &str, flags: &[&str]) -> Result<Self> {
        let mut command = role_command(role)?;
        command.args(flags);
        Self::of(start(command)?)
    }

    /// Stops the flows of an application in Rust, which start with their server.
    pub fn with_flows_stopped(self, app: &str) -> Result<Self> {
        for flow in self.get(&format!("/apps/{app}/flows"))?.as_array().into_iter().flatten() {
            self.post(&format!("/apps/{app}/flows/{}/stop", flow["id"].as_str().unwrap_or_default()), "")?;
        }
        Ok(self)
    }

    pub fn empty() -> Result<Self> {
        Self::with_flags(&[])
    }

    pub fn with_flags(flags: &[&str]) -> Result<Self> {
        Self::on_core(None, flags)
    }

    pub fn on_core(core: Option<usize>, flags: &[&str]) -> Result<Self> {
        let binary = env!("CARGO_BIN_EXE_flowstead");
        let mut command = Command::new(if core.is_some() { "taskset" } else { binary });
        command.args(core.into_iter().flat_map(|core| ["-c".to_owned(), core.to_string(), binary.to_owned()]));
        command.arg("serve").args(flags);
        Self::of(start(command)?)
    }

    /// A server with the application `Sums`, whose procedure is running and whose flows are stopped.
    pub fn with_sums(language: Language) -> Result<Self> {
        match language {
            Language::Rust => Self::in_role(roles::RUST_APP)?.with_flows_stopped("Sums"),
            Language::JavaScript => Self::empty()?.with_javascript_sums(),
        }
    }

    pub fn with_javascript_sums(self) -> Result<Self> {
        self.request("PUT", "/apps/Sums", include_str!("keyed-sum.js").as_bytes())?;
        self.post(&format!("{PROCEDURE}/start"), "").map(|_| self)
    }

    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> Result<Value> {
        self.at_root(method, &format!("/v2{path}"), body)
    }

    pub fn at_root(&self, method: &str, path: &str, body: &[u8]) -> Result<Value> {
        let request =
            ureq::http::Request::builder().method(method).uri(format!("http://127.0.0.1:{}{path}", self.process.port));
        let mut response = self.agent.run(request.body(body)?)?;
        let text = response.body_mut().read_to_string()?;
        if !response.status().is_success() {
            return Err(format!("{method} {path} answered {}: {text}", response.status()).into());
        }
        Ok(serde_json::from_str(&text).unwrap_or_default())
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.request("GET", path, &[])
    }

    pub fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Result<Value> {
        self.request("POST", path, body.as_ref())
    }

    /// The body of a reply that goes on, such as server-sent events. Reading it fails after a minute.
    pub fn follow(&self, path: &str) -> Result<impl BufRead + use<>> {
        let request = self.agent.get(format!("http://127.0.0.1:{}/v2{path}", self.process.port));
        let mut response = request.config().timeout_global(Some(Duration::from_secs(60))).build().call()?;
        if !response.status().is_success() {
            let text = response.body_mut().read_to_string()?;
            return Err(format!("GET {path} answered {}: {text}", response.status()).into());
        }
        Ok(BufReader::new(response.into_body().into_reader()))
    }

    /// Returns the path of the statement's handle.
    pub fn submit(&self, sql: &str) -> Result<String> {
        let reply = self.post("/data/queries", json!({ "query": sql }).to_string())?;
        Ok(format!("/data/queries/{}", reply["handle"].as_str().unwrap_or_default()))
    }

    /// Submits a statement, fetches its rows and closes its handle.
    pub fn sql(&self, sql: &str) -> Result<Vec<Value>> {
        self.sql_within(PATIENCE, Duration::from_millis(1), sql)
    }

    /// [`Self::sql`], which asks for the status again after each `pause`, and cancels the statement after `patience`.
    pub fn sql_within(&self, patience: Duration, pause: Duration, sql: &str) -> Result<Vec<Value>> {
        let (began, query) = (Instant::now(), self.submit(sql)?);
        let status = loop {
            match self.get(&query)? {
                status if status["status"] == "FINISHED" => break status,
                status if status["status"] == "ERROR" => return Err(format!("{sql:.60} ended with {status}").into()),
                _ if began.elapsed() < patience => std::thread::sleep(pause),
                _ => {
                    self.post(&format!("{query}/cancel"), "")?;
                    return Err(format!("{sql:.60} took more than {patience:?}").into());
                }
            }
        };
        let rows = match status["hasResults"] == true {
            true => self.post(&format!("{query}/next"), r#"{"size": 10000}"#)?,
            false => Value::Null,
        };
        self.request("DELETE", &query, &[])?;
        Ok(rows.as_array().into_iter().flatten().map(|row| row["columns"].clone()).collect())
    }

    /// Returns once no input waits for any flowlet in the context.
    pub fn drain(&self, context: &str) -> Result {
        self.drain_asking_every(Duration::from_millis(10), context)
    }

    pub fn drain_asking_every(&self, pause: Duration, context: &str) -> Result {
        let pending = format!("/metrics/reactor{context}/process.events.pending?aggregate=true");
        wait_for("a flow to drain", pause, || Ok(self.get(&pending)?["data"] == 0))
    }

    pub fn counters(&self, dataset: &str) -> Result<BTreeMap<String, i64>> {
        self.values(dataset, "counter=true&", |count| Ok(count.parse()?))
    }

    /// The number that `parse` finds in each value of a dataset, by key. `options` are the query's first parameters.
    pub fn values(
        &self,
        dataset: &str,
        options: &str,
        parse: fn(&str) -> Result<i64>,
    ) -> Result<BTreeMap<String, i64>> {
        let (mut values, mut cursor) = (BTreeMap::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = self.get(&format!("/tables/{dataset}/rows?{options}limit=10000&cursor={from}"))?;
            for row in page["rows"].as_array().into_iter().flatten() {
                let [key, value] = [&row["row"], &row["columns"]["c"]].map(|text| text.as_str().unwrap_or_default());
                values.insert(key.to_owned(), parse(value)?);
            }
            cursor = page["next"].as_str().map(str::to_owned);
        }
        Ok(values)
    }
}
