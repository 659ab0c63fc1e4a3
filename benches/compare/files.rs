//! A CSV file of 1 GB through a folder source, a topic and a folder sink. It is measured once.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::client::Flowstead;
use crate::process::{scratch, wait_for};
use crate::report::{self, Goal};
use crate::{Options, Result};

const FILE_BYTES: usize = 1_000_000_000;
const HEADER: &str = "id,user,amount,note";

/// The number of rows, and the sum of their hashes.
#[derive(Debug, Default, PartialEq)]
struct Digest(u64, u64);

impl Digest {
    fn add(&mut self, line: &str) {
        *self = Self(self.0 + 1, self.1.wrapping_add(xxh3_64(line.as_bytes())));
    }
}

fn write_file(path: &Path) -> Result<Digest> {
    let (mut file, mut random) = (BufWriter::new(File::create(path)?), fastrand::Rng::with_seed(1));
    let (mut digest, mut size_bytes) = (Digest::default(), 0);
    writeln!(file, "{HEADER}")?;
    while size_bytes < FILE_BYTES {
        let note: String = (0..60).map(|_| random.alphanumeric()).collect();
        let (user, euros, cents) = (random.u32(..100_000), random.u32(..1000), random.u32(..100));
        let line = format!("{},user{user},{euros}.{cents:02},\"Zoë, {note}\"", digest.0);
        writeln!(file, "{line}")?;
        digest.add(&line);
        size_bytes += line.len() + 1;
    }
    Ok(file.flush().map(|()| digest)?)
}

fn read_files(folder: &Path) -> Result<Digest> {
    let mut digest = Digest::default();
    for entry in folder.read_dir()? {
        for line in BufReader::new(File::open(entry?.path())?).lines().skip(1) {
            digest.add(&line?);
        }
    }
    Ok(digest)
}

pub fn large_csv(_: &Options) -> Result {
    report::title("A CSV file of 1 GB, into a topic and out to files");
    let root = scratch()?;
    let (input, output) = (root.path().join("in"), root.path().join("out"));
    fs::create_dir(&input)?;
    let written = write_file(&input.join("large.csv"))?;
    let server = Flowstead::with_flags(&["--connector-roots", &root.path().to_string_lossy()])?;
    let ask =
        |method, path: &str, body: Value| server.at_root(method, &format!("/v0{path}"), body.to_string().as_bytes());
    ask("POST", "/topics", json!({"name": "t"}))?;
    let columns = HEADER.split(',').zip(["LONG", "STRING", "DOUBLE", "STRING"]);
    let columns: Value = columns.map(|(name, kind)| json!({"name": name, "dataType": kind})).collect();
    let source = json!({"connector.class": "folder-source", "topics": ["t"], "columns": columns, "input.folder": input, "error.folder": root.path().join("bad")});
    let sink = json!({"connector.class": "folder-sink", "topics": ["t"], "output.folder": output});
    for (side, settings) in [("source", source), ("sink", sink)] {
        let path = format!("/connectors/{}", ask("POST", "/connectors", settings)?["id"].as_str().unwrap_or_default());
        let began = Instant::now();
        ask("PUT", &format!("{path}/start"), Value::Null)?;
        wait_for("a connector to finish", Duration::from_millis(100), || {
            match server.at_root("GET", &format!("/v0{path}"), &[])? {
                status if status["lastError"].is_object() => Err(status["lastError"].to_string().into()),
                status => Ok(status["metrics"]["counters"][0]["value"] == written.0),
            }
        })?;
        report::figure(side, written.0 as f64 / began.elapsed().as_secs_f64(), "rows/s", Goal::None);
        ask("PUT", &format!("{path}/stop"), Value::Null)?;
        report::figure(
            &format!("peak resident after the {side}"),
            server.process.megabytes("VmHWM")?,
            "MB",
            Goal::AtMost(200.0),
        );
    }
    let read = read_files(&output)?;
    if read != written {
        return Err(format!("the files hold {read:?}, and not {written:?}").into());
    }
    report::figure("rows, all alike on both sides", read.0 as f64, "rows", Goal::None);
    Ok(())
}
