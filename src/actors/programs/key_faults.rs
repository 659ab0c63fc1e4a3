//! What a run makes of the check that its flowlets' instances have agreed on every key
//! (`storage/checkpoint/key_check.rs`).

use std::collections::HashSet;

use crate::actors::instance::runtime::InstanceRuntime;
use crate::model::error::{Result, counted};
use crate::model::incidents::IncidentKind;
use crate::model::log_line::Level;
use crate::storage::catalog::wiring;
use crate::storage::checkpoint::key_check::{self, KeyFault};
use crate::storage::records::apps::AppRecord;
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::programs::RunRecord;

pub enum Verdict {
    Done,
    HasMore,
    /// The run must fail for this reason, because of this flowlet.
    Failed(FlowletId, String),
}

fn describe(KeyFault { missed, repeated, .. }: &KeyFault, source: &str) -> String {
    let parts = [(missed, "missed"), (repeated, "repeated")].into_iter().filter_map(|(tally, verb)| {
        Some(format!("{verb} {} of {source}, from offset {} on", counted(tally.count, "input"), tally.first?))
    });
    format!("its instances got different keys for the same input, and so {}", parts.collect::<Vec<_>>().join(", and "))
}

/// Checks each flowlet of a flow. One with windows can't go back to what it has missed, so its fault is only reported.
///
/// It skips the flowlets in `without_bitmaps` and adds those that it finds to have none, so that a flow without computed
/// keys reads nothing for this. The caller must empty that set before each assignment.
pub async fn check(
    runtime: &InstanceRuntime,
    app: &AppRecord,
    run: &RunRecord,
    without_bitmaps: &mut HashSet<FlowletId>,
) -> Result<Verdict> {
    let ((flow, flow_wiring), mut verdict) = (app.flow(&run.program.name)?, Verdict::Done);
    for (name, spec) in &flow.flowlets {
        let id = flow_wiring.flowlets[name].id;
        if without_bitmaps.contains(&id) {
            continue;
        }
        let check = runtime.database.transact(|txn| {
            txn.use_reserve();
            key_check::run(txn, id)
        });
        let check = check.await?;
        if !check.had_bitmaps {
            without_bitmaps.insert(id);
        }
        if check.has_more {
            verdict = Verdict::HasMore;
        }
        for fault in &check.faults {
            let inputs = wiring::inputs(&mut runtime.database.read(), flow_wiring, run, flow, name)?;
            let source = inputs.into_iter().find(|input| input.log == fault.input).and_then(|input| input.source);
            let what = describe(fault, &source.map_or("its replayed dead letters".to_owned(), |it| it.to_string()));
            if spec.window.is_none() {
                let advice = "later inputs may be affected too. `key` must depend only on the input. \
                    The missed inputs are processed when the flow is started again";
                return Ok(Verdict::Failed(id, format!("flowlet {name}: {what}; {advice}")));
            }
            let cause =
                format!("{what}; `window.key` must depend only on the input, and change only in a drained flow");
            runtime.log_buffer.report(&run.program, Level::Error, format_args!("flowlet {name}: {cause}"));
            let (now_ms, component) = (runtime.clock.now_ms(), run.program.component(name.clone()));
            let recorder = runtime.incidents.recorder((run.id, component, IncidentKind::InconsistentKey), 0, now_ms);
            recorder.failed(fault.missed.count + fault.repeated.count, cause, now_ms);
        }
    }
    Ok(verdict)
}
