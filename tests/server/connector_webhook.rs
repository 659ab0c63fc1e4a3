//! The webhook sink as a client of HTTP: its URLs, redirects and `Retry-After`.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{Server, procedure_app, wait_for};
use crate::peers::listen;
use crate::site::{Site, merged, numbered, settings};

#[derive(Clone)]
struct Request {
    /// The request line and the headers, whose names are in lower case.
    head: Vec<String>,
    body: String,
    time: Instant,
}

impl Request {
    fn header(&self, name: &str) -> Option<&str> {
        self.head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

struct Script {
    answers: Vec<String>,
    requests: Vec<Request>,
}

/// A web server that gives these answers in turn, each a status with any headers, and then 200. Each answer quotes its
/// request.
struct Scripted {
    port: u16,
    script: Arc<Mutex<Script>>,
}

impl Scripted {
    fn start(answers: &[&str]) -> Self {
        let answers = answers.iter().map(|answer| answer.replace('\n', "\r\n")).collect();
        let script = Arc::new(Mutex::new(Script { answers, requests: Vec::new() }));
        let port = listen(&script, |script, mut socket| {
            let mut reader = BufReader::new(&socket);
            let lower = |line: String| {
                line.split_once(": ").map_or(line.clone(), |(name, value)| format!("{}: {value}", name.to_lowercase()))
            };
            let head = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).map(lower);
            let mut request = Request { head: head.collect(), body: String::new(), time: Instant::now() };
            let length = request.header("content-length").map_or(0, |length| length.parse().unwrap());
            reader.take(length).read_to_string(&mut request.body).unwrap();
            let Script { answers, requests } = &mut *script.lock().unwrap();
            let answer = answers.get(requests.len()).map_or("200 OK", String::as_str);
            let _ = write!(socket, "HTTP/1.1 {answer}\r\nConnection: close\r\n\r\n{}", request.head.join(" "));
            requests.push(request);
        });
        Self { port, script }
    }

    fn requests(&self) -> Vec<Request> {
        self.script.lock().unwrap().requests.clone()
    }

    /// A sink that is started on a new topic with these many rows.
    fn sink(&self, site: &Site, rows: u64, more: Value) -> String {
        let topic = site.topic("t", 1);
        site.produce(&topic, numbered(0..rows));
        let url = json!({"webhook.url": format!("http://127.0.0.1:{}/rows", self.port)});
        site.connect(merged([settings("webhook-sink", &topic), url, more]))
    }
}

#[test]
fn no_request_is_sent_before_the_time_of_retry_after() {
    let by_date = "503 Later\nDate: Sat, 01 Jun 2024 12:00:00 GMT\nRetry-After: Sat, 01 Jun 2024 12:00:01 GMT";
    let (site, hook) = (Site::start(), Scripted::start(&["429 Slow\nRetry-After: 2", by_date]));
    site.reaches(&hook.sink(&site, 3, json!({})), 3);
    let [first, second, third] = &hook.requests()[..] else { panic!("there must be three requests") };
    // The stored time is in whole milliseconds.
    assert!(
        second.time - first.time > Duration::from_millis(1998) && third.time - second.time > Duration::from_millis(998)
    );
    assert_eq!((third.header("idempotency-key"), &third.body), (first.header("idempotency-key"), &first.body));
}

#[test]
fn a_long_retry_after_shows_in_the_status_outlasts_a_crash_and_ends_with_a_stop() {
    let (mut site, hook) = (Site::start(), Scripted::start(&["429 Slow\nRetry-After: 86400"]));
    let sink = hook.sink(&site, 1, json!({}));
    site.wait_for_error(&sink, "RUNNING", "by its Retry-After, the next request waits until");
    site.server.crash();
    site.wait_for_error(&sink, "RUNNING", "429 Too Many Requests");
    assert_eq!(site.act(&sink, "stop").get("state"), None);
    assert_eq!(hook.requests().len(), 1);
    site.act(&sink, "start");
    site.reaches(&sink, 1);
}

#[test]
fn a_rate_limit_does_not_restart_the_search_for_a_bad_row() {
    let (site, hook) = (Site::start(), Scripted::start(&["422 Bad", "429 Slow\nRetry-After: 1", "422 Bad"]));
    let sink = hook.sink(&site, 2, json!({}));
    site.reaches(&sink, 1);
    let bodies: Vec<_> = hook.requests().into_iter().map(|request| request.body).collect();
    assert_eq!(bodies, [r#"[{"n":0},{"n":1}]"#, r#"[{"n":0}]"#, r#"[{"n":0}]"#, r#"[{"n":1}]"#]);
    assert_eq!(site.count(&sink, "rejected"), 1);
}

#[test]
fn a_url_is_escaped_and_its_password_becomes_a_header_that_no_error_shows() {
    let (site, hook) = (Site::start(), Scripted::start(&["500 Oops"]));
    let url = format!("HTTP://ann:p%40ss%20word@127.0.0.1:{}/a b/é?q=ü#part", hook.port);
    let sink = hook.sink(&site, 1, json!({"webhook.url": url}));
    site.reaches(&sink, 1);
    let request = &hook.requests()[0];
    assert_eq!(request.head[0], "POST /a%20b/%C3%A9?q=%C3%BC HTTP/1.1");
    assert_eq!(request.header("host"), Some(&*format!("127.0.0.1:{}", hook.port)));
    assert_eq!(request.header("authorization"), Some("Basic YW5uOnBAc3Mgd29yZA=="));
    let error = site.get(&sink).json()["lastError"]["message"].to_string();
    assert!(error.contains("Basic ********") && !error.contains("%C3"), "{error}");
}

#[test]
fn a_redirect_is_followed_only_if_it_keeps_the_rows_and_the_server() {
    let other = Scripted::start(&[]);
    let away = format!("307 Away\nLocation: http://127.0.0.1:{}/secret", other.port);
    let hook = Scripted::start(&["302 Found\nLocation: /login", &away, "308 Moved\nLocation: new/"]);
    let site = Site::start();
    let sink = hook.sink(&site, 1, json!({"webhook.authorization": "Bearer x"}));
    site.reaches(&sink, 1);
    let requests = hook.requests();
    let paths: Vec<_> = requests.iter().map(|request| request.head[0].split(' ').nth(1).unwrap()).collect();
    assert_eq!((paths, other.requests().len()), (vec!["/rows", "/rows", "/rows", "/new/"], 0));
    assert_eq!((&*requests[3].body, requests[3].header("authorization")), (r#"[{"n":0}]"#, Some("Bearer x")));
    let error = site.get(&sink).json()["lastError"]["message"].to_string();
    assert!(
        error.contains(&format!("set webhook.url to the new address at http://127.0.0.1:{}\"", other.port)),
        "{error}"
    );
}

#[test]
fn the_lineage_exporter_is_the_same_kind_of_client() {
    let hook = Scripted::start(&["429 Slow\nRetry-After: 1"]);
    let server = Server::with(&["--openlineage-url", &format!("http://ann:p%40ss@127.0.0.1:{}/lineage", hook.port)]);
    server.launch(&procedure_app(""));
    let requests = wait_for("a second request", || Some(hook.requests()).filter(|requests| requests.len() > 1));
    assert!(requests[1].time - requests[0].time >= Duration::from_secs(1));
    assert_eq!(requests[1].header("authorization"), Some("Basic YW5uOnBAc3M="));
}
