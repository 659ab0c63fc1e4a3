//! A server process on a free port with a temporary data directory, and a client for it.

use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use ureq::http;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::schema;

pub const BINARY: &str = env!("CARGO_BIN_EXE_flowstead");
/// Only a failing test waits this long.
const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Vec<u8>,
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, 200, "{}", self.text());
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_slice(&self.ok().body).unwrap()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        self.fails(status, "")
    }

    /// The body as JSON, whatever the status.
    #[track_caller]
    pub fn value(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }

    /// Asserts the status, and that the message names the cause.
    #[track_caller]
    pub fn fails(self, status: u16, cause: &str) -> Self {
        assert!(
            self.status == status && self.text().contains(cause),
            "expected {status} {cause:?}, got {} {}",
            self.status,
            self.text()
        );
        self
    }
}

/// An HTTP client that follows its server through restarts. Paths are under `/v2`, or the base given to
/// [`Client::under`].
#[derive(Clone)]
pub struct Client {
    url: Arc<RwLock<String>>,
    agent: ureq::Agent,
    base: String,
    /// Sent as `Authorization: Bearer`.
    token: Option<String>,
}

impl Client {
    pub fn url(&self) -> String {
        self.url.read().unwrap().clone()
    }

    pub fn under(&self, base: &str) -> Self {
        Self { base: base.to_owned(), ..self.clone() }
    }

    pub fn bearing(&self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self.clone() }
    }

    pub fn trusting(&self, authority_pem: &str) -> Self {
        let roots = RootCerts::new_with_certs(&[Certificate::from_pem(authority_pem.as_bytes()).unwrap()]);
        let tls = TlsConfig::builder()
            .root_certs(roots)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        Self { agent: agent(tls.build()), ..self.clone() }
    }

    pub fn try_request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Response, ureq::Error> {
        let request = http::Request::builder().method(method).uri(format!("{}{}{path}", self.url(), self.base));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let request = self
            .token
            .iter()
            .fold(request, |request, token| request.header("Authorization", format!("Bearer {token}")));
        let (head, mut body) = self.agent.run(request.body(body).unwrap())?.into_parts();
        Ok(Response {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.with_config().limit(u64::MAX).read_to_vec()?,
        })
    }

    #[track_caller]
    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Response {
        self.try_request(method, path, headers, body.as_ref()).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.request("GET", path, &[], "")
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Response {
        self.request("POST", path, &[], body)
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: impl AsRef<[u8]>) -> Response {
        self.request("PUT", path, &[], body)
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Response {
        self.request("DELETE", path, &[], "")
    }

    #[track_caller]
    pub fn deploy(&self, name: &str, archive: impl AsRef<[u8]>) -> Response {
        self.request("POST", "/apps", &[("X-Archive-Name", name)], archive)
    }

    /// Deploys a module and starts every service, flow and procedure that is not running.
    #[track_caller]
    pub fn launch(&self, source: &str) {
        self.deploy("app.js", source).ok();
        for kind in ["services", "flows", "procedures"] {
            for program in self.get(&format!("/{kind}")).json().as_array().unwrap() {
                let path =
                    format!("/apps/{}/{kind}/{}", program["app"].as_str().unwrap(), program["id"].as_str().unwrap());
                if self.status(&path) != "RUNNING" {
                    self.post(&format!("{path}/start"), "").ok();
                }
            }
        }
    }

    #[track_caller]
    pub fn status(&self, program: &str) -> String {
        self.get(&format!("{program}/status")).json()["status"].as_str().unwrap().to_owned()
    }

    /// Starts a job or a workflow, and returns the history entry of that run once it has ended.
    #[track_caller]
    pub fn run_to_end(&self, program: &str, arguments: &str) -> Value {
        self.post(&format!("{program}/start"), arguments).ok();
        self.wait_for_end(program)
    }

    #[track_caller]
    pub fn wait_for_end(&self, program: &str) -> Value {
        wait_for("the run to end", || matches!(&*self.status(program), "STOPPED" | "FAILED").then_some(()));
        self.get(&format!("{program}/history")).json()[0].clone()
    }

    /// A program's whole log, unescaped.
    #[track_caller]
    pub fn log_of(&self, program: &str) -> String {
        self.get(&format!("{program}/logs?start=0&stop=now%2B1m&escape=false")).ok().text()
    }

    /// A whole dataset as `{row: {column: value}}`. `query` is added to that of each page.
    #[track_caller]
    pub fn rows(&self, dataset: &str, query: &str) -> Value {
        let (mut rows, mut cursor) = (serde_json::Map::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = self.get(&format!("/tables/{dataset}/rows?limit=5000&cursor={from}{query}")).json();
            rows.extend(
                page["rows"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|row| (row["row"].as_str().unwrap().to_owned(), row["columns"].clone())),
            );
            cursor = page["next"].as_str().map(str::to_owned);
        }
        rows.into()
    }

    /// Calls a method of the procedure `P` of the application `A`, which most tests name theirs.
    #[track_caller]
    pub fn call(&self, method: &str, arguments: Value) -> Response {
        self.post(&format!("/apps/A/procedures/P/methods/{method}"), arguments.to_string())
    }

    #[track_caller]
    pub fn metric(&self, path: &str) -> i64 {
        self.get(&format!("/metrics/{path}?aggregate=true")).json()["data"].as_i64().unwrap()
    }

    /// One member of each object in a listing.
    #[track_caller]
    pub fn pluck(&self, path: &str, member: &str) -> Value {
        self.get(path).json().as_array().unwrap().iter().map(|item| item[member].clone()).collect()
    }

    #[track_caller]
    pub fn bodies(&self, stream: &str) -> Value {
        self.pluck(&format!("/streams/{stream}/events"), "body")
    }
}

pub struct Server {
    client: Client,
    directory: TempDir,
    command: Command,
    process: Child,
    pub stdout: BufReader<ChildStdout>,
}

impl std::ops::Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Server {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(flags: &[&str]) -> Self {
        let mut command = Command::new(BINARY);
        command.arg("serve").args(flags);
        Self::spawn(command)
    }

    pub fn running(source: &str) -> Self {
        let server = Self::start();
        server.launch(source);
        server
    }

    /// Starts a server on the embedded store whatever `TEST_STORE` says, for a test of what only that store has.
    pub fn embedded(flags: &[&str]) -> Self {
        let mut command = Command::new(BINARY);
        command.arg("serve").args(flags);
        Self::spawn_on(command, None)
    }

    pub fn spawn(command: Command) -> Self {
        Self::spawn_on(command, schema::of_this_run())
    }

    pub fn spawn_on(mut command: Command, store: Option<String>) -> Self {
        let directory = TempDir::new().unwrap();
        let log = File::options().create(true).append(true).open(directory.path().join("log")).unwrap();
        command
            .env("FLOWSTEAD_PORT", "0")
            .env("FLOWSTEAD_DATA_DIR", directory.path().join("data"))
            .envs(store.map(|url| ("FLOWSTEAD_STORE", url)))
            .stdout(Stdio::piped())
            .stderr(log);
        let (process, stdout, url) = boot(&mut command, directory.path());
        Self {
            client: Client {
                url: Arc::new(RwLock::new(url)),
                agent: agent(TlsConfig::default()),
                base: "/v2".to_owned(),
                token: None,
            },
            directory,
            command,
            process,
            stdout,
        }
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    /// The flags by which another command opens its store.
    pub fn store_flags(&self) -> [OsString; 2] {
        let store = self.command.get_envs().find(|(name, _)| *name == "FLOWSTEAD_STORE").and_then(|(_, url)| url);
        store.map_or(["--data-dir".into(), self.data_dir().into()], |url| ["--store".into(), url.into()])
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.directory.path().join("log")).unwrap()
    }

    /// kill -9
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: the process is our child and has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.process.id().cast_signed(), signal) }, 0);
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(libc::SIGTERM);
        self.wait_for_exit()
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the server to exit", || self.process.try_wait().unwrap())
    }

    /// Starts the server again after [`Self::kill`] or [`Self::terminate`].
    pub fn revive(&mut self) {
        let url;
        (self.process, self.stdout, url) = boot(&mut self.command, self.directory.path());
        *self.client.url.write().unwrap() = url;
    }

    pub fn crash(&mut self) {
        self.kill();
        self.revive();
    }
}

fn agent(tls: TlsConfig) -> ureq::Agent {
    let config = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(WAIT_TIMEOUT))
        .tls_config(tls);
    // The idle age is below the server's keep-alive, so no request goes out on a connection that is being closed.
    config.max_idle_age(Duration::from_secs(1)).build().into()
}

fn boot(command: &mut Command, directory: &Path) -> (Child, BufReader<ChildStdout>, String) {
    let mut process = command.spawn().unwrap();
    let mut stdout = BufReader::new(process.stdout.take().unwrap());
    let url = (&mut stdout).lines().find_map(|line| Some(line.unwrap().split_once("listening on ")?.1.to_owned()));
    let Some(url) = url else {
        panic!(
            "the server ended with {}: {}",
            process.wait().unwrap(),
            std::fs::read_to_string(directory.join("log")).unwrap()
        );
    };
    (process, stdout, url)
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the server's log\n{}", self.log());
        }
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn eventually<T: PartialEq<E> + Debug, E: Debug>(mut probe: impl FnMut() -> T, expected: E) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        let value = probe();
        if value == expected {
            return;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {expected:?}; it is {value:?}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn now_seconds() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub fn lines<T: std::fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| format!("{item}\n")).collect()
}

pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// An application with one dataset of each type, whose method `run` has this body.
pub fn procedure_app(body: &str) -> String {
    format!(
        r#"export default {{
  name: "A", streams: ["out"],
  datasets: {{
    kv: "keyValueTable", table: "table", objects: "objectStore",
    counters: {{ type: "keyValueTable", properties: {{ valueType: "counter" }} }},
    orders: {{ type: "objectStore", properties: {{ schema: {{ user: "string", amount: "long" }} }} }},
  }},
  procedures: {{ P: {{ methods: {{ async run(args, ctx) {{
    const [kv, table, objects, counters, orders] = ["kv", "table", "objects", "counters", "orders"].map(ctx.dataset);
    {body}
  }} }} }} }},
}};"#
    )
}

/// A server that evaluates JavaScript inside a procedure call, in reach of the datasets of [`procedure_app`].
pub struct JsRepl(pub Server);

impl JsRepl {
    pub fn start(flags: &[&str]) -> Self {
        let server = Server::with(flags);
        server.launch(&procedure_app("return await eval(args.code);"));
        Self(server)
    }

    #[track_caller]
    pub fn eval(&self, code: &str) -> Response {
        self.0.call("run", serde_json::json!({ "code": code }))
    }

    /// Asserts the value of `code`, as JSON text.
    #[track_caller]
    pub fn gives(&self, code: &str, json: &str) {
        assert_eq!(self.eval(code).ok().text(), json, "{code}");
    }

    #[track_caller]
    pub fn throws(&self, code: &str, cause: &str) {
        self.eval(code).fails(500, cause);
    }
}
