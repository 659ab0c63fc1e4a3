//! `flowstead status`: the programs, and the problems in the server's health report.

use serde_json::json;

use super::context::ClientContext;
use super::programs::{self, Program, Status};
use crate::cli::output::{harmless, note, say};
use crate::model::error::{Error, Kind, Result, listed};
use crate::model::health::{HealthReport, Problem, Severity};

/// Show what runs and every problem; fails if a program, a connector or the server is failing
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead status\n  flowstead status Shop.Totals --json")]
pub struct ShowStatus {
    /// APP or APP.PROGRAM [default: all, and the connectors and topics]
    target: Option<String>,
}

fn is_of(problem: &Problem, program: &Program) -> bool {
    let shown = program.to_string();
    let place = problem.program.as_ref();
    place.is_some_and(|place| place.kind == program.kind.plural() && format!("{}.{}", place.app, place.name) == shown)
}

impl ShowStatus {
    /// A problem of the server concerns every target.
    fn problems(&self, client: &ClientContext, programs: &[Program]) -> Result<Vec<Problem>> {
        let mut problems = match client.get_as::<HealthReport>("/v2/health") {
            Err(error) if error.kind == Kind::NotFound => {
                note("This server is too old to report its health, so only the programs' own errors are shown.");
                Vec::new()
            }
            report => report?.problems,
        };
        let is_of_server =
            |problem: &Problem| problem.program.is_none() && problem.connector.is_none() && problem.topic.is_none();
        problems.retain(|problem| {
            self.target.is_none() || is_of_server(problem) || programs.iter().any(|program| is_of(problem, program))
        });
        Ok(problems)
    }

    pub fn run(self, client: &ClientContext) -> Result<()> {
        let programs = programs::select_whole(client, self.target.as_deref().unwrap_or_default(), None)?;
        let problems = self.problems(client, &programs)?;
        let failures = problems.iter().filter(|problem| problem.severity == Severity::Failure);
        let mut failing: indexmap::IndexSet<_> = failures.map(|problem| problem.subject.clone()).collect();
        let mut rows = Vec::new();
        for program in &programs {
            let (Status { status, error }, flowlets) = (program.status(client)?, program.flowlets(client)?);
            let sum =
                |member: &str| flowlets.iter().filter_map(|flowlet| flowlet[member].as_u64()).reduce(|a, b| a + b);
            failing.extend(error.is_some().then(|| format!("{} {program}", program.kind.singular())));
            rows.push(json!({
                "program": program,
                "kind": program.kind.singular(),
                "status": status,
                "lag": sum("lag"),
                "deadLetters": sum("deadLetters"),
                "error": error,
                "problems": problems.iter().filter(|problem| is_of(problem, program)).collect::<Vec<_>>(),
            }));
        }
        let none = "There are no programs; `flowstead deploy` adds an application.";
        client.list(&rows, &["program", "kind", "status", "lag", "deadLetters", "error"], none)?;
        for Problem { severity, subject, message, .. } in &problems {
            let word = if *severity == Severity::Failure { "failure" } else { "warning" };
            let line = harmless(&format!("{word}: {subject}: {}", message.lines().next().unwrap_or_default()));
            if client.is_json { note(line) } else { say(line) }
        }
        if failing.is_empty() { Ok(()) } else { Err(Error::unrunnable(format!("not in order: {}", listed(failing)))) }
    }
}
