//! The binary as a user runs it: in a folder of their own, with a server to find.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{BINARY, wait_for};

pub struct Shell {
    home: TempDir,
    pub url: String,
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        self.ok().parse().unwrap()
    }

    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert!(self.code == code && self.err.contains(cause), "{}: {}{}", self.code, self.out, self.err);
        self
    }
}

/// A command that goes on by itself.
pub struct Background {
    pub process: Child,
    printed: Arc<Mutex<String>>,
}

impl Background {
    /// Returns all that it has printed since the last call, up to the end of the line that has `text`.
    #[track_caller]
    pub fn prints(&self, text: &str) -> String {
        wait_for(text, || {
            let mut printed = self.printed.lock().unwrap();
            let at = printed.find(text)?;
            let end = at + printed[at..].find('\n')? + 1;
            Some(printed.drain(..end).collect())
        })
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.process.kill();
        self.process.wait().unwrap();
        if std::thread::panicking() {
            eprintln!("--- it then printed\n{}", self.printed.lock().unwrap_or_else(|poison| poison.into_inner()));
        }
    }
}

impl Shell {
    pub fn new(url: impl Into<String>) -> Self {
        Self { home: TempDir::new().unwrap(), url: url.into() }
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.home.path().join(file)
    }

    pub fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        std::fs::write(self.path(file), content).unwrap();
    }

    fn spawn(&self, line: &str) -> Child {
        let folder = std::path::Path::new(BINARY).parent().unwrap().display();
        let mut command = Command::new("bash");
        command.args(["-c", line]).current_dir(self.home.path());
        command.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
        command.env("HOME", self.home.path()).env("TMPDIR", self.home.path()).env_remove("XDG_CONFIG_HOME");
        command.env("FLOWSTEAD_URL", &self.url).env("FLOWSTEAD_PORT", "0");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub fn line(&self, line: &str, input: &[u8]) -> Ran {
        let mut process = self.spawn(line);
        process.stdin.take().unwrap().write_all(input).unwrap();
        let ended = process.wait_with_output().unwrap();
        let [out, err] = [&ended.stdout, &ended.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        Ran { code: ended.status.code().unwrap(), bytes: ended.stdout, out, err }
    }

    pub fn run(&self, arguments: &str) -> Ran {
        self.line(&format!("flowstead {arguments}"), b"")
    }

    pub fn background(&self, arguments: &str) -> Background {
        self.background_program(&format!("flowstead {arguments}"))
    }

    pub fn background_program(&self, line: &str) -> Background {
        let (mut process, printed) = (self.spawn(&format!("exec {line}")), Arc::<Mutex<String>>::default());
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(process.stdout.take().unwrap()), Box::new(process.stderr.take().unwrap())];
        for (pipe, printed) in pipes.map(|pipe| (pipe, printed.clone())) {
            std::thread::spawn(move || {
                BufReader::new(pipe)
                    .lines()
                    .map_while(Result::ok)
                    .for_each(|line| *printed.lock().unwrap() += &(line + "\n"))
            });
        }
        Background { process, printed }
    }
}
