//! Sends the lines of a file or a pipe to a stream. Each batch has an idempotency key, so it is safe to try again.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::json;

use super::api::stream_path;
use super::context::ClientContext;
use crate::cli::input::{file_error, parse_pair};
use crate::cli::output::{bytes_bar, counted, print_notice};
use crate::model::error::{Error, Kind, Result};
use crate::model::event_splitter::{BatchFormat, EventSplitter};
use crate::model::text::Lines;

const BATCH_BYTES: usize = 4 << 20;
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);

/// Send each line of a file, or of standard input, as an event
#[derive(clap::Args)]
#[command(after_help = "\
The text may be gzipped, and be UTF-8 or UTF-16 with any line ending. Empty lines are skipped.
JSON that is spread over several lines is refused, unless --format says how to split it.

Examples:
  flowstead streams send orders orders.jsonl
  flowstead streams send orders orders.json --format json-array
  flowstead streams send orders --event '{\"user\": \"u1\", \"amount\": 30}'
  tail -F access.log | flowstead streams send access --key shop")]
pub struct SendEvents {
    stream: String,
    /// [default: standard input, as with -]
    file: Option<PathBuf>,
    /// Send this text as one event instead
    #[arg(long, value_name = "TEXT", conflicts_with = "file", allow_hyphen_values = true)]
    event: Option<String>,
    /// What an event is: `lines` for each line, `json-array` for each item of an array
    #[arg(long, conflicts_with = "event", value_parser = BatchFormat::parse)]
    format: Option<BatchFormat>,
    /// The key of every event
    #[arg(long)]
    key: Option<String>,
    /// A header of every event; may be repeated
    #[arg(long = "header", value_name = "NAME=VALUE", value_parser = parse_pair)]
    headers: Vec<(String, String)>,
    /// The server's limit, if it is not the default; a file is checked against it before any line is sent
    #[arg(long, value_name = "N", default_value_t = 10 << 20, value_parser = clap::value_parser!(u32).range(1..=1 << 30))]
    event_bytes_max: u32,
}

/// The lines that the reader thread has read, and that have not been sent yet.
#[derive(Default)]
struct SendBuffer {
    lines: Vec<u8>,
    end: Option<Result<()>>,
}

type SharedBuffer = (Mutex<SendBuffer>, Condvar);

fn fill_buffer(mut events: EventSplitter<'_>, (buffer, changed): &SharedBuffer) -> Result<()> {
    while let Some(line) = events.next_event()? {
        let mut buffer = buffer.lock();
        changed.wait_while(&mut buffer, |buffer| buffer.lines.len() >= BATCH_BYTES);
        if !line.is_empty() {
            buffer.lines.extend(line.iter().chain(b"\r\n"));
            changed.notify_all();
        }
    }
    Ok(())
}

impl SendEvents {
    fn post(&self, client: &ClientContext, action: &str, body: &[u8]) -> Result<()> {
        let named: Vec<_> =
            self.headers.iter().map(|(name, value)| (format!("{}.{name}", self.stream), value)).collect();
        let (key, began, mut is_server_down) = (uuid::Uuid::new_v4().to_string(), Instant::now(), false);
        let mut headers = vec![("Idempotency-Key", key.as_str())];
        headers.extend(self.key.as_deref().map(|key| ("X-Event-Key", key)));
        headers.extend(named.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        loop {
            match client.request("POST", &format!("{}{action}", stream_path(&self.stream)), &headers, body) {
                Ok(mut response) => {
                    // The body is read so that the connection can be used again.
                    drop(client.read(&mut response));
                    return Ok(());
                }
                Err(error) if began.elapsed() > RETRY_TIMEOUT => return Err(error),
                Err(error) => client.tolerate_outage(error, &mut is_server_down)?,
            }
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    /// Posts a batch of lines, and splits it in halves if the server finds it too large.
    fn post_lines(&self, client: &ClientContext, lines: &[u8], sent: &mut u64) -> Result<()> {
        // A leading empty line keeps the server from taking an event's first bytes for a byte order mark or gzip
        // header.
        let Err(error) = self.post(client, "/batch?format=lines", &[b"\n", lines].concat()) else {
            *sent += memchr::memchr_iter(b'\n', lines).count() as u64;
            return Ok(());
        };
        let inner = &lines[..lines.len() - 1];
        let middle = memchr::memrchr(b'\n', &inner[..inner.len() / 2]).or_else(|| memchr::memchr(b'\n', inner));
        match middle.filter(|_| error.kind == Kind::TooLarge).map(|end| lines.split_at(end + 1)) {
            Some((first, second)) => {
                self.post_lines(client, first, sent).and_then(|()| self.post_lines(client, second, sent))
            }
            None => Err(Error::new(error.kind, error.message.replace("line 2 is", "the next line is"))),
        }
    }

    /// Reads a regular file to its end, so that a bad one is refused before any of it is sent. Returns its size, or
    /// `None` for a pipe or a terminal.
    fn validate(&self, mut file: &File, name: &Path) -> Result<Option<u64>> {
        let unreadable = |error| file_error(name, &error);
        let metadata = file.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Ok(None);
        }
        let start = file.stream_position().map_err(unreadable)?;
        let bar = bytes_bar(&format!("Checking {}", name.display()), Some(metadata.len()));
        let read = || {
            let mut events =
                EventSplitter::new(Lines::new(bar.wrap_read(file), self.event_bytes_max as usize)?, self.format);
            while events.next_event()?.is_some() {}
            Ok(())
        };
        read().map_err(|error: Error| error.at(name.display()))?;
        file.seek(io::SeekFrom::Start(start)).map(|_| Some(metadata.len())).map_err(unreadable)
    }

    fn send_lines(&self, client: &ClientContext, sent: &mut u64) -> Result<()> {
        let path = self.file.as_deref().filter(|path| *path != "-");
        let name = path.unwrap_or(Path::new("standard input"));
        let file = path.map_or_else(|| io::stdin().as_fd().try_clone_to_owned().map(File::from), File::open);
        let file = file.map_err(|error| file_error(name, &error))?;
        let size = self.validate(&file, name)?;
        let bar = if file.is_terminal() {
            print_notice("Each line that you type is sent; Ctrl-D ends it.");
            indicatif::ProgressBar::hidden()
        } else {
            bytes_bar(&format!("Sending {}", name.display()), size)
        };
        let (shared, source, line_bytes_max) =
            (Arc::<SharedBuffer>::default(), bar.wrap_read(file), self.event_bytes_max as usize);
        let (reader, format) = (shared.clone(), self.format);
        // The reader thread is not joined, since after a failure to send it may be waiting on a pipe for ever.
        std::thread::spawn(move || {
            let lines =
                if size.is_some() { Lines::new(source, line_bytes_max) } else { Lines::live(source, line_bytes_max) };
            let end = lines.and_then(|lines| fill_buffer(EventSplitter::new(lines, format), &reader));
            reader.0.lock().end = Some(end);
            reader.1.notify_all();
        });
        // A pipe's lines go as they come, and a file's in full batches.
        let least_bytes = if size.is_some() { BATCH_BYTES } else { 1 };
        let outcome = loop {
            let mut buffer = shared.0.lock();
            shared.1.wait_while(&mut buffer, |buffer| buffer.lines.len() < least_bytes && buffer.end.is_none());
            let SendBuffer { lines, end } = std::mem::take(&mut *buffer);
            drop(buffer);
            shared.1.notify_all();
            if !lines.is_empty()
                && let Err(error) = self.post_lines(client, &lines, sent)
            {
                break Err(error);
            }
            if let Some(end) = end {
                break end.map_err(|error| error.at(name.display()));
            }
        };
        bar.finish_and_clear();
        outcome
    }

    pub fn run(self, client: &ClientContext) -> Result<()> {
        client.get(&format!("{}/info", stream_path(&self.stream)))?;
        let mut sent = 0;
        let outcome = match &self.event {
            Some(event) => self.post(client, "", event.as_bytes()).map(|()| sent = 1),
            None => self.send_lines(client, &mut sent),
        };
        outcome
            .map_err(|error| if sent == 0 { error } else { error.at(format!("after {}", counted(sent, "event"))) })?;
        client.print_result(format!("Sent {} to {}", counted(sent, "event"), self.stream), json!({ "events": sent }))
    }
}
