//! Runs the sides of a comparison in turn, and prints medians and ratios.

use crate::{Options, Result};

pub type Side<'a> = (&'a str, &'a dyn Fn() -> Result<f64>);

pub fn machine() -> Result {
    let processors = std::fs::read_to_string("/proc/cpuinfo")?;
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": ")).unwrap_or_default().1;
    println!("{} cores, {model}", std::thread::available_parallelism()?);
    Ok(())
}

pub fn title(text: impl std::fmt::Display) {
    println!("\n{text}");
}

pub fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

/// Prints one measurement as it ends, so that a run which is cut off has still shown it.
pub fn progress(name: &str, value: f64, unit: &str) {
    println!("    ... {name:<44} {value:>10.0} {unit}");
}

/// Prints the median of a figure's rounds with their range, and returns it.
pub fn rounds(name: &str, unit: &str, mut values: Vec<f64>) -> f64 {
    let median = percentile(&mut values, 50);
    println!("  {name:<44} {median:>10.0} {unit}  ({:.0} to {:.0})", values[0], values[values.len() - 1]);
    median
}

/// Each round runs every side once, so that a change in the machine's speed affects them all.
pub fn medians(options: &Options, unit: &str, sides: &[Side<'_>]) -> Result<Vec<f64>> {
    let mut results = vec![Vec::new(); sides.len()];
    for _ in 0..options.rounds {
        for ((name, measure), results) in sides.iter().zip(&mut results) {
            // SAFETY: sync takes no arguments. It keeps one side's writes out of the next one's time.
            unsafe { libc::sync() };
            let result = measure().map_err(|error| format!("{name}: {error}"))?;
            progress(name, result, unit);
            results.push(result);
        }
    }
    Ok(sides.iter().zip(results).map(|((name, _), results)| rounds(name, unit, results)).collect())
}

pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub fn figure(name: &str, value: f64, unit: &str, goal: Goal) {
    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    let goal = match goal {
        Goal::AtLeast(goal) => format!("  (goal {goal} or more: {})", verdict(value >= goal)),
        Goal::AtMost(goal) => format!("  (goal {goal} or less: {})", verdict(value <= goal)),
        Goal::None => String::new(),
    };
    println!("  {name:<44} {value:>10.2} {unit}{goal}");
}
