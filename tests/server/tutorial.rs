//! Runs the commands of docs/guides/tutorial.md, and compares what they print with what it shows.

use crate::harness::eventually;
use crate::shell::Shell;

/// `…` stands for any text.
fn matches(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once('…') else { return shown == printed };
    printed
        .strip_prefix(start)
        .is_some_and(|after| (0..=after.len()).any(|at| after.get(at..).is_some_and(|end| matches(rest, end))))
}

#[derive(Debug)]
struct Printed(String);

impl PartialEq<&str> for Printed {
    fn eq(&self, shown: &&str) -> bool {
        matches(shown, self.0.trim_end())
    }
}

#[test]
fn the_tutorial_is_true() {
    let blocks = include_str!("../../docs/guides/tutorial.md").split("```console").skip(1);
    let steps = blocks.flat_map(|block| block.split_once("\n```").unwrap().0.split("\n$ ").skip(1));
    let (mut shell, mut server, mut count) = (Shell::new(""), None, 0);
    for (command, shown) in steps.map(|step| step.split_once('\n').unwrap_or((step, ""))) {
        count += 1;
        if command == "flowstead serve" {
            let line = server.insert(shell.background("serve")).prints("listening on ");
            shell.url = line.rsplit(' ').next().unwrap().trim().to_owned();
            continue;
        }
        let only_reads = ["call", "status", "logs", "sql"].contains(&command.split(' ').nth(1).unwrap());
        let printed = || Printed(shell.line(command, b"").ok());
        // A person types more slowly than a flow works.
        if only_reads { eventually(printed, shown) } else { assert_eq!(printed(), shown) }
    }
    assert!(count > 12 && server.is_some());
}
