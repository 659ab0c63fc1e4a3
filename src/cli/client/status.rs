//! `flowstead status`: the programs, and the problems in the server's health report.

use serde_json::json;

use super::context::ClientContext;
use super::programs::{self, Program, ProgramStatus};
use crate::cli::output::{escape_controls, print_line, print_notice};
use crate::model::error::{Error, Kind, Result, listed};
use crate::model::health::{HealthReport, Problem, Severity};

/// Show what runs and every problem; fails if a program, a view, a connector or the server is failing
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead status\n  flowstead status Shop.Totals --json")]
pub struct ShowStatus {
    /// APP or APP.PROGRAM [default: all, and the views, connectors and topics]
    target: Option<String>,
}

fn concerns(problem: &Problem, program: &Program) -> bool {
    let shown = program.to_string();
    let affected = problem.program.as_ref();
    affected.is_some_and(|affected| {
        affected.kind == program.kind.plural() && format!("{}.{}", affected.app, affected.name) == shown
    })
}

impl ShowStatus {
    /// The problems of `programs` and of the server itself, or all problems if no target was named.
    fn problems(&self, client: &ClientContext, programs: &[Program]) -> Result<Vec<Problem>> {
        let mut problems = match client.get_as::<HealthReport>("/v2/health") {
            Err(error) if error.kind == Kind::NotFound => {
                print_notice(
                    "This server is too old to report its health, so only the programs' own errors are shown.",
                );
                Vec::new()
            }
            report => report?.problems,
        };
        let concerns_server = |Problem { program, connector, topic, view, .. }: &Problem| {
            program.is_none() && connector.is_none() && topic.is_none() && view.is_none()
        };
        problems.retain(|problem| {
            self.target.is_none()
                || concerns_server(problem)
                || programs.iter().any(|program| concerns(problem, program))
        });
        Ok(problems)
    }

    pub fn run(self, client: &ClientContext) -> Result<()> {
        let programs = programs::select_programs_only(client, self.target.as_deref().unwrap_or_default(), None)?;
        let problems = self.problems(client, &programs)?;
        let failures = problems.iter().filter(|problem| problem.severity == Severity::Failure);
        let mut failing: indexmap::IndexSet<_> = failures.map(|problem| problem.subject.clone()).collect();
        let mut rows = Vec::new();
        for program in &programs {
            let (ProgramStatus { status, error }, flowlets) = (program.status(client)?, program.flowlets(client)?);
            let sum = |field: &str| flowlets.iter().filter_map(|flowlet| flowlet[field].as_u64()).reduce(|a, b| a + b);
            failing.extend(error.is_some().then(|| format!("{} {program}", program.kind.singular())));
            rows.push(json!({
                "program": program,
                "kind": program.kind.singular(),
                "status": status,
                "lag": sum("lag"),
                "deadLetters": sum("deadLetters"),
                "error": error,
                "problems": problems.iter().filter(|problem| concerns(problem, program)).collect::<Vec<_>>(),
            }));
        }
        let if_empty = "There are no programs; `flowstead deploy` adds an application.";
        client.print_list(&rows, &["program", "kind", "status", "lag", "deadLetters", "error"], if_empty)?;
        for Problem { severity, subject, message, .. } in &problems {
            let word = if *severity == Severity::Failure { "failure" } else { "warning" };
            let line = escape_controls(&format!("{word}: {subject}: {}", message.lines().next().unwrap_or_default()));
            if client.is_json { print_notice(line) } else { print_line(line) }
        }
        if failing.is_empty() { Ok(()) } else { Err(Error::unrunnable(format!("not in order: {}", listed(failing)))) }
    }
}
