//! `drover lineage`.

use std::collections::{BTreeMap, BTreeSet};

use drover_model::format_bytes;
use drover_proto::lineage::{LearnedPath, LearnedStep, ListSteps};
use serde_json::json;

use crate::Context;
use crate::output::{self, Table};

/// As a LineageHint has them.
const MAX_HINT_STEPS: usize = 128;
const MAX_SHOWN: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Only the steps of this namespace.
    #[arg(value_name = "NAMESPACE")]
    of: Option<String>,
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let mut steps = cx.call(ListSteps).await?;
    steps.retain(|step| step.runs > 0 && args.of.as_ref().is_none_or(|namespace| step.namespace == *namespace));
    match cx.output_format.as_str() {
        "mermaid" => output::print(&mermaid(&steps)).map(drop),
        "yaml" => output::print(&hints(&steps)?).map(drop),
        _ => cx.print(&steps, || table(&steps)),
    }
}

fn full_name(step: &LearnedStep) -> String {
    if step.namespace.is_empty() { step.name.clone() } else { format!("{}/{}", step.namespace, step.name) }
}

fn path_name(path: &LearnedPath) -> String {
    format!("{}:{}", path.claim, path.path)
}

fn few(all: impl ExactSizeIterator<Item = String>) -> String {
    let more = all.len().checked_sub(MAX_SHOWN).filter(|&more| more > 0).map(|more| format!("and {more} more"));
    all.take(MAX_SHOWN).chain(more).collect::<Vec<_>>().join(", ")
}

fn table(steps: &[LearnedStep]) -> String {
    if steps.is_empty() {
        return "No step has been learned yet. One is, when a pod that has read or written a volume ends.".into();
    }
    let mut table =
        Table::new(["STEP", "RUNS", "NODES", "FOLLOWS", "READS", "WRITES", "LOCAL", "AHEAD", "IN VAIN", "NOTE"]);
    for step @ LearnedStep { tally, .. } in steps {
        let [reads, writes] = [&step.reads, &step.writes].map(|paths| few(paths.iter().map(path_name)));
        let (nodes, follows) = (few(step.nodes.iter().map(ToString::to_string)), few(step.follows.iter().cloned()));
        let local = (tally.read_bytes > 0)
            .then(|| format!("{:.0}%", 100.0 - 100.0 * tally.remote_bytes as f64 / tally.read_bytes as f64));
        let [ahead, wasted] = [tally.moved_ahead_bytes, tally.wasted_bytes].map(format_bytes);
        let note = if step.guessing { "" } else { "not guessing" };
        table.row([
            &full_name(step),
            &step.runs,
            &nodes,
            &follows,
            &reads,
            &writes,
            &local.unwrap_or_default(),
            &ahead,
            &wasted,
            &note,
        ]);
    }
    table.to_string()
}

/// A label in which no character has a meaning.
fn quoted(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || " /:._-=".contains(c);
    let text: String =
        text.chars().map(|c| if is_plain(c) { c.to_string() } else { format!("#{};", c as u32) }).collect();
    format!("\"{text}\"")
}

fn mermaid(steps: &[LearnedStep]) -> String {
    let (mut lines, mut paths) = (vec!["flowchart LR".to_owned()], BTreeMap::new());
    for (at, step) in steps.iter().enumerate() {
        lines.push(format!("    s{at}[{}]", quoted(&full_name(step))));
        for (path, is_read) in step.reads.iter().map(|it| (it, true)).chain(step.writes.iter().map(|it| (it, false))) {
            let next = paths.len();
            let id = *paths.entry((&step.namespace, path_name(path))).or_insert_with(|| {
                lines.push(format!("    p{next}[({})]", quoted(&path_name(path))));
                next
            });
            lines.push(if is_read { format!("    p{id} --> s{at}") } else { format!("    s{at} --> p{id}") });
        }
        let is_before = |other: &LearnedStep| other.namespace == step.namespace && step.follows.contains(&other.name);
        lines.extend(
            (0..steps.len()).filter(|&it| is_before(&steps[it])).map(|before| format!("    s{before} -.-> s{at}")),
        );
    }
    lines.join("\n")
}

/// One for each namespace. A hint has no wildcards, so each path is cut to the part that does not change.
fn hints(steps: &[LearnedStep]) -> anyhow::Result<String> {
    let paths = |paths: &[LearnedPath]| {
        let stable: BTreeSet<_> =
            paths.iter().filter_map(|it| Some((it.claim.clone(), it.stable_path.clone()?))).collect();
        stable.into_iter().map(|(claim, path)| json!({"claim": claim, "path": path})).collect::<Vec<_>>()
    };
    let mut documents = Vec::new();
    for steps in steps.chunk_by(|a, b| a.namespace == b.namespace) {
        for (at, steps) in steps.chunks(MAX_HINT_STEPS).enumerate() {
            let step = |step: &LearnedStep| {
                let mut made = json!({"name": step.name, "reads": paths(&step.reads), "writes": paths(&step.writes)});
                if !step.selector.is_empty() {
                    made["podSelector"] = json!({"matchLabels": step.selector});
                }
                made
            };
            let mut metadata = json!({"name": if at == 0 { "learned".into() } else { format!("learned-{}", at + 1) }});
            if !steps[0].namespace.is_empty() {
                metadata["namespace"] = steps[0].namespace.clone().into();
            }
            let spec = json!({"steps": steps.iter().map(step).collect::<Vec<_>>()});
            documents.push(drover_crds::to_yaml::<drover_crds::LineageHint>(metadata, spec)?);
        }
    }
    Ok(documents.join("---\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        assert_eq!(quoted("a\"] --> b[\n<i>*é"), "\"a#34;#93; --#62; b#91;#10;#60;i#62;#42;é\"");
    }
}
