//! A folder that can't be read is an error, and does not pass for an empty one.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::harness::{eventually, wait_for};
use crate::peers::listen;
use crate::site::{Site, merged, numbered, quick_polls, settings};

const OWN_ENTRY: &str = "drwxr-xr-x 2 0 0 4096 Jun 01 2024 .\r\n";
const FILE_ENTRY: &str = "-rw-r--r-- 1 0 0 4 Jun 01 2024 a.csv\r\n";

/// The answer to an FTP command within the folder `/in`: the text of a transfer, or else a reply.
type Answers = fn(&str) -> Result<&'static str, &'static str>;

struct Ftp {
    answers: Answers,
    commands: Vec<String>,
}

/// An FTP server that answers as the real ones named below do. A test that runs as root can't make them refuse a
/// folder.
fn serve(state: &Mutex<Ftp>, mut socket: TcpStream) {
    let (data, mut folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), "/".to_owned());
    let (port, mut connection) = (data.local_addr().unwrap().port(), None);
    socket.set_nodelay(true).unwrap();
    let _ = write!(socket, "220 Ready\r\n");
    for line in BufReader::new(socket.try_clone().unwrap()).lines().map_while(Result::ok) {
        let (command, argument) = line.split_once(' ').unwrap_or((&line, ""));
        let answers = state.lock().unwrap().answers;
        state.lock().unwrap().commands.push(line.clone());
        let reply = match command {
            "USER" => "230 In".to_owned(),
            "OPTS" | "TYPE" => "200 Set".to_owned(),
            "PWD" => format!("257 \"{folder}\""),
            "CWD" if argument.ends_with(".csv") => "550 No folder".to_owned(),
            "CWD" => {
                argument.clone_into(&mut folder);
                "250 There".to_owned()
            }
            "PASV" => {
                let _ = write!(socket, "227 Passive (127,0,0,1,{},{})\r\n", port >> 8, port & 255);
                connection = Some(data.accept().unwrap().0);
                continue;
            }
            _ => match answers(&if folder == "/" && command == "LIST" { format!("home {line}") } else { line.clone() })
            {
                Ok(text) => {
                    let _ = connection.take().unwrap().write_all(text.as_bytes());
                    "150 Sending\r\n226 Done".to_owned()
                }
                Err(reply) => reply.to_owned(),
            },
        };
        let _ = write!(socket, "{reply}\r\n");
    }
}

fn ftp_source(site: &Site, answers: Answers) -> (String, Arc<Mutex<Ftp>>) {
    let ftp = Arc::new(Mutex::new(Ftp { answers, commands: Vec::new() }));
    let more = json!({
        "ftp.hostname": "127.0.0.1", "ftp.port": listen(&ftp, serve), "ftp.user.name": "u", "ftp.user.password": "p",
        "ftp.input.folder": "/in", "ftp.error.folder": "/bad",
    });
    let topic = site.topic(&format!("t{}", more["ftp.port"]), 1);
    (site.connect(merged([settings("ftp-source", &topic), quick_polls(), more])), ftp)
}

fn error_of(site: &Site, connector: &str) -> Option<Value> {
    site.get(connector).json().get("error").cloned()
}

const WITH_MLSD: &str = "211-Features:\r\n MLST type*;\r\n211 End";

#[test]
fn an_ftp_folder_that_may_not_be_read_shows_as_an_error_until_it_may() {
    let pyftpdlib: Answers = |command| Err(if command == "FEAT" { WITH_MLSD } else { "550 Permission denied" });
    let old: Answers = |command| Err(if command == "FEAT" { "500 Unknown" } else { "550 Permission denied" });
    let proftpd: Answers = |command| match command {
        "FEAT" => Err(WITH_MLSD),
        "MLSD" => Err("550 /in: Permission denied"),
        _ => Ok(""),
    };
    let vsftpd: Answers = |command| match command {
        "FEAT" => Err("211-Features:\r\n SIZE\r\n211 End"),
        "home LIST -a" => Ok(OWN_ENTRY),
        _ => Ok(""),
    };
    let site = Site::start();
    for answers in [pyftpdlib, old, proftpd, vsftpd] {
        let (source, ftp) = ftp_source(&site, answers);
        site.wait_for_error(&source, "RUNNING", "/in: Connection error: the folder can't be listed");
        ftp.lock().unwrap().answers = |command| if command == "FEAT" { Err(WITH_MLSD) } else { Ok("") };
        eventually(|| error_of(&site, &source), None);
    }
}

#[test]
fn an_empty_ftp_folder_is_no_error_however_the_server_says_so() {
    let refuses_nlst: Answers = |command| match command {
        "FEAT" => Err("500 Unknown"),
        "NLST" | "LIST -a" => Err("550 No files found"),
        "home LIST -a" => Ok(FILE_ENTRY),
        _ => Ok(""),
    };
    let vsftpd: Answers = |command| match command {
        "FEAT" => Err("211-Features:\r\n SIZE\r\n211 End"),
        "LIST -a" | "home LIST -a" => Ok(OWN_ENTRY),
        _ => Ok(""),
    };
    let refuses_both: Answers = |command| Err(if command == "FEAT" { "500 Unknown" } else { "550 No files found." });
    let has_only_nlst: Answers = |command| if command == "NLST" { Ok("") } else { Err("550 Permission denied") };
    let site = Site::start();
    for answers in [refuses_nlst, vsftpd, refuses_both, has_only_nlst] {
        let (source, ftp) = ftp_source(&site, answers);
        let looks = || ftp.lock().unwrap().commands.iter().filter(|command| *command == "NLST").count();
        wait_for("some looks at the folder", || (looks() > 3).then_some(()));
        assert_eq!(site.get(&source).json().get("lastError"), None);
    }
}

#[test]
fn an_ftp_file_that_is_listed_and_withheld_shows_as_an_error() {
    let with_path: Answers = |command| match command {
        "NLST" => Ok("./a.csv\r\n"),
        "LIST" => Ok(FILE_ENTRY),
        _ => Err("550 Permission denied"),
    };
    let without_nlst: Answers = |command| if command == "LIST" { Ok(FILE_ENTRY) } else { Err("550 Permission denied") };
    let site = Site::start();
    for answers in [with_path, without_nlst] {
        let (source, _ftp) = ftp_source(&site, answers);
        site.wait_for_error(&source, "RUNNING", "file a.csv: the FTP server lists it, but refuses to tell its size");
    }
}

#[test]
fn a_local_folder_that_cannot_be_listed_shows_as_an_error() {
    let site = Site::start();
    std::fs::write(site.path("file"), "").unwrap();
    let source = site.connect(site.folder_source(&site.topic("t", 1), json!({"input.folder": site.path("file")})));
    site.wait_for_error(&source, "RUNNING", "Not a directory");
}

#[test]
fn a_404_that_is_not_from_webhdfs_does_not_mean_that_a_file_is_gone() {
    let gateway = Arc::new(Mutex::new(()));
    let port = listen(&gateway, |_, mut socket| {
        let head: Vec<_> =
            BufReader::new(&socket).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let (status, body) = match &head[0] {
            line if line.contains("op=CREATE") => {
                (format!("307 There\r\nLocation: http://{}/content", socket.local_addr().unwrap()), "")
            }
            line if line.contains("/content") => ("201 Created".to_owned(), ""),
            line if line.contains("op=GETFILESTATUS") => ("404 Not Found".to_owned(), "no such route"),
            _ => ("200 OK".to_owned(), r#"{"boolean": true}"#),
        };
        let _ =
            write!(socket, "HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len());
        // Closing with unread content would reset the connection.
        let _ = std::io::copy(&mut socket, &mut std::io::sink());
    });
    let site = Site::start();
    let topic = site.topic("t", 1);
    site.produce(&topic, numbered([0]));
    let more = json!({"hdfs.url": format!("webhdfs://127.0.0.1:{port}"), "flush.line.count": 1});
    site.wait_for_error(
        &site.connect(merged([settings("hdfs-sink", &topic), more])),
        "RUNNING",
        "does not come from WebHDFS",
    );
}
