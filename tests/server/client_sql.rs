//! `flowstead sql` with several statements and as a shell, and `flowstead views`.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use serde_json::json;

use crate::harness::{Server, eventually, wait_for};
use crate::shell::{Background, Shell};
use crate::sql::ENDLESS;

/// The line editor turns on bracketed paste each time that it begins to read a line.
const EDITOR_IS_READY: &str = "\x1b[?2004h";
const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";
const UP: &str = "\x1b[A";
const LEFT: &str = "\x1b[D";

fn start() -> (Server, Shell) {
    let server = Server::start();
    let shell = Shell::new(server.url());
    (server, shell)
}

/// The SQL shell, with a pseudo-terminal for its keys and prompts. Its results and errors go to pipes.
struct Terminal {
    shell: Background,
    master: File,
    shown: String,
}

impl Terminal {
    fn open(shell: &Shell) -> Self {
        let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
        let master = File::options().read(true).write(true).custom_flags(flags).open("/dev/ptmx").unwrap();
        let (descriptor, mut number) = (master.as_raw_fd(), 0_u32);
        // SAFETY: the descriptor is open, and the request writes one unsigned integer.
        assert!(unsafe {
            libc::unlockpt(descriptor) == 0 && libc::ioctl(descriptor, libc::TIOCGPTN, &mut number) == 0
        });
        let line = format!("env TERM=xterm setsid --ctty flowstead sql <> /dev/pts/{number}");
        Self { shell: shell.background_program(&line), master, shown: String::new() }
    }

    fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits for the next prompt, which must be this one, and types at it.
    #[track_caller]
    fn answer(&mut self, prompt: &str, keys: &str) {
        let shown = wait_for("a prompt", || {
            // The read ends with an error once there is nothing more for now.
            drop(self.master.read_to_string(&mut self.shown));
            let start = self.shown.find(EDITOR_IS_READY)?;
            let end = start + self.shown[start..].find("> ")? + 2;
            Some(self.shown.drain(..end).collect::<String>())
        });
        assert!(shown.ends_with(prompt), "{shown:?}");
        self.press(keys);
    }

    fn exit_code(mut self) -> Option<i32> {
        wait_for("the shell to end", || self.shell.process.try_wait().unwrap()).code()
    }
}

fn wait_for_a_running_query(server: &Server) {
    eventually(|| server.get("/data/queries").json()["queries"][0]["status"].clone(), "RUNNING");
}

#[test]
fn the_shell_reads_statements_over_lines_and_outlasts_errors() {
    let (server, shell) = start();
    server.dataset("notes", "keyValueTable", json!({}));
    let mut terminal = Terminal::open(&shell);
    terminal.answer("sql> ", "INSERT INTO notes -- it's; one\r");
    terminal.answer("  -> ", "VALUES ('k', 'a;\r");
    terminal.answer("  '> ", "\\q'); SELECT nothing; INSERT INTO notes VALUES ('not', 'run');\r");
    terminal.shell.prints("Wrote 1 row");
    assert_eq!(server.sql("SELECT * FROM notes"), json!([["k", "a;\n\\q"]]));
    for (keys, printed) in [("\\d", "notes"), ("\\d notes", "value"), ("\\?", "Ctrl-C"), ("\\x", "no command")] {
        terminal.answer("sql> ", &format!("{keys}\r"));
        terminal.shell.prints(printed);
    }
    terminal.answer("sql> ", "SELECT 6 * 7 * 100;\r");
    terminal.shell.prints("4200");
    terminal.answer("sql> ", "\\q\r");
    assert_eq!(terminal.exit_code(), Some(0));
    assert_eq!(server.sql("SELECT count(*) FROM notes"), json!([[1]]));

    let mut terminal = Terminal::open(&shell);
    terminal.answer("sql> ", &format!("{UP}{UP}{LEFT} + 1\r"));
    terminal.shell.prints("4201");
    terminal.answer("sql> ", CTRL_D);
    assert_eq!(terminal.exit_code(), Some(0));
    assert_eq!(shell.line("stat -c %a .config/flowstead/sql_history", b"").ok(), "600\n");
}

#[test]
fn ctrl_c_cancels_the_query_and_ends_a_script_but_not_the_shell() {
    let (server, shell) = start();
    let mut terminal = Terminal::open(&shell);
    terminal.answer("sql> ", "SELECT 'half\r");
    terminal.answer("  '> ", CTRL_C);
    terminal.answer("sql> ", &format!("{ENDLESS};\r"));
    wait_for_a_running_query(&server);
    terminal.press(CTRL_C);
    terminal.shell.prints("cancelled");
    terminal.answer("sql> ", "SELECT 6 * 7 * 100;\r");
    terminal.shell.prints("4200");
    terminal.answer("sql> ", "SELECT 1\r");
    terminal.answer("  -> ", CTRL_D);
    terminal.shell.prints("was not run");
    assert_eq!(terminal.exit_code(), Some(1));

    let mut script = shell.background(&format!("sql '{ENDLESS}; SELECT 1'"));
    wait_for_a_running_query(&server);
    // SAFETY: the process is a child that has not been waited for.
    assert_eq!(unsafe { libc::kill(script.process.id().cast_signed(), libc::SIGINT) }, 0);
    script.prints("line 1: the query was cancelled");
    assert_eq!(script.process.wait().unwrap().code(), Some(1));
    assert_eq!(server.get("/data/queries").json()["queries"], json!([]));
}

#[test]
fn statements_run_in_turn_until_one_fails() {
    let (server, shell) = start();
    server.dataset("notes", "keyValueTable", json!({}));
    let script = "INSERT INTO notes VALUES ('a', ';');\n-- next;\nSELECT nothing;\nINSERT INTO notes VALUES ('b', '')";
    let ran = shell.line("flowstead sql", script.as_bytes()).fails(1, "the statement that begins in line 3: ");
    assert_eq!(ran.out, "Wrote 1 row\n");

    shell.write("two.sql", "INSERT INTO notes VALUES ('c', $$'$$); SELECT * FROM notes ORDER BY key;");
    let ran = shell.run("sql --csv --file two.sql");
    assert_eq!((ran.err.clone(), ran.ok()), ("Wrote 1 row\n".into(), "key,value\r\na,\";\"\r\nc,'\r\n".into()));
    assert_eq!(shell.run("sql 'SELECT 1 AS a; SELECT 2 AS b'").ok(), "a\n1\nb\n2\n");
    shell.line("flowstead sql", b"\n\nSELECT * FROM ,;").fails(1, "Line: 3");
}

#[test]
fn views_are_listed_shown_stopped_and_started() {
    let (server, shell) = start();
    assert!(shell.run("views").err.contains("There are no materialized views"));
    let script = "CREATE STREAM orders (amount BIGINT);
        CREATE MATERIALIZED VIEW revenue AS SELECT sum(amount) AS total FROM orders;
        INSERT INTO orders VALUES (3), (4)";
    let told = shell.line("flowstead sql", script.as_bytes()).ok();
    assert_eq!(told, "CREATE STREAM\nCREATE MATERIALIZED VIEW\nWrote 2 rows\n");
    server.post("/streams/orders", "not \x1b JSON").ok();
    assert_eq!(shell.run("sql --json 'FLUSH; SELECT * FROM revenue'").json(), json!([{"total": 7}]));

    let listed = shell.run("views").ok();
    assert!(
        listed.starts_with("NAME     STATUS   LAG  ROWS  STATE") && listed.contains("revenue  RUNNING"),
        "{listed}"
    );
    assert_eq!(shell.run("views --json").json(), server.get("/data/views").json());
    let shown = shell.run("views show revenue").ok();
    assert!(
        ["SELECT sum(amount) AS total FROM orders", "orders  stream", "Aggregate"]
            .iter()
            .all(|part| shown.contains(part)),
        "{shown}"
    );
    shell.run("views show other").fails(3, "other");

    assert!(shell.run("status").ok().contains("warning: materialized view revenue: it has 1 dead letter"));
    server.launch(r#"export default { name: "A", procedures: { P: { methods: { one: () => 1 } } } };"#);
    assert!(!shell.run("status A").ok().contains("revenue"));
    assert!(shell.run("views dead-letters revenue").ok().contains("not \\u{1b} JSON"));
    assert_eq!(shell.run("views dead-letters revenue --delete").ok(), "Deleted 1 dead letter\n");

    let log = shell.background("views logs revenue -f");
    log.prints("the view has filled");
    assert_eq!(shell.run("views stop revenue").ok(), "Stopped revenue\n");
    log.prints("stopped");
    assert_eq!(shell.run("views show revenue --json").json()["status"], "STOPPED");
    assert_eq!(shell.run("views logs revenue -n 1 --json").json().as_array().unwrap().len(), 1);
    assert_eq!(shell.run("views start revenue --json").json(), json!({"started": "revenue"}));
    assert_eq!(server.get("/data/views/revenue").json()["status"], "RUNNING");
}
