//! Decides which step of a recurring pipeline a pod is, from what its runner has put on it. No I/O.

use std::collections::BTreeMap;

use drover_lineage::StepId;
use kube::api::ObjectMeta;

const ARGO_RUN: &str = "workflows.argoproj.io/workflow";
const ARGO_TEMPLATES: [&str; 3] = [
    "workflows.argoproj.io/workflow-template",
    "workflows.argoproj.io/cluster-workflow-template",
    "workflows.argoproj.io/cron-workflow",
];
const ARGO_NODE: &str = "workflows.argoproj.io/node-name";
const JOB_INDEX: &str = "batch.kubernetes.io/job-completion-index";
/// Those that say which step a pod is, or which of its ranks.
pub const ANNOTATIONS: [&str; 2] = [ARGO_NODE, JOB_INDEX];
/// The labels that name the pipeline and its step, and whether the first has a suffix for each run.
const RUNNERS: [(&str, &str, bool); 5] = [
    ("dag_id", "task_id", false),
    ("spark-app-name", "spark-role", true),
    ("jobset.sigs.k8s.io/jobset-name", "jobset.sigs.k8s.io/replicatedjob-name", true),
    ("training.kubeflow.org/job-name", "training.kubeflow.org/replica-type", true),
    ("ray.io/cluster", "ray.io/group", true),
];
/// Together they tell a step's pods apart.
const RANKS: [&str; 5] = [
    "map_index",
    "jobset.sigs.k8s.io/job-index",
    "training.kubeflow.org/replica-index",
    "apps.kubernetes.io/pod-index",
    JOB_INDEX,
];
/// The ends of the keys of labels that are new in every run.
const PER_RUN: [&str; 7] = ["uid", "hash", "job-name", "jobset-name", "run_id", "/workflow", "selector"];
/// What Kubernetes draws the last five characters of a generated name from.
const GENERATED_LETTERS: &str = "bcdfghjklmnpqrstvwxz2456789";
/// A number after one of these tells steps apart, and not runs.
const NUMBERED: [&str; 8] = ["step", "stage", "phase", "task", "part", "shard", "rank", "worker"];
const MAX_NAME_BYTES: usize = 253;
const MAX_LABELS: usize = 16;

fn is_number(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_hex(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// How many of the last `words` were made up for one run: a UUID, a date, a time, a hash or a random suffix.
fn generated(words: &[&str]) -> usize {
    let fits = |lengths: &[usize], is_kind: fn(&str) -> bool| {
        let last = &words[words.len().saturating_sub(lengths.len())..];
        (last.iter().map(|word| word.len()).eq(lengths.iter().copied()) && last.iter().all(|word| is_kind(word)))
            .then_some(lengths.len())
    };
    let is_made_up = |word: &&&str| {
        let is_random = [5, 8, 9, 10].contains(&word.len()) && word.chars().all(|c| GENERATED_LETTERS.contains(c));
        let is_time = word.len() >= 6 && word.split('t').all(is_number);
        is_random || is_time || (word.len() >= 7 && is_hex(word) && word.contains(|c: char| c.is_ascii_digit()))
    };
    let dates = || {
        [&[4, 2, 2, 2, 2, 2][..], &[4, 2, 2, 2, 2], &[4, 2, 2, 2], &[4, 2, 2]]
            .into_iter()
            .find_map(|it| fits(it, is_number))
    };
    fits(&[8, 4, 4, 4, 12], is_hex).or_else(dates).or(words.last().filter(is_made_up).map(|_| 1)).unwrap_or(0)
}

/// A name less the suffixes that change from run to run. With `may_count`, a count of runs is one too.
fn stem(name: &str, may_count: bool) -> &str {
    let mut words: Vec<_> = name.trim_end_matches(['-', '.']).split(['-', '_', '.']).collect();
    let whole = words.len();
    while let count @ 1.. = generated(&words[1..]) {
        words.truncate(words.len() - count);
    }
    if let [.., before, last] = words[..] {
        let counts =
            ["run", "attempt", "day", "r", "d", ""].iter().any(|word| last.strip_prefix(word).is_some_and(is_number));
        words.truncate(
            words.len() - usize::from(may_count && words.len() == whole && counts && !NUMBERED.contains(&before)),
        );
    }
    &name[..words.iter().map(|word| word.len() + 1).sum::<usize>() - 1]
}

fn own_stem(object: &ObjectMeta) -> &str {
    let given = object.generate_name.as_deref().map(|prefix| stem(prefix, false));
    given.unwrap_or_else(|| stem(object.name.as_deref().unwrap_or_default(), true))
}

fn owner(object: &ObjectMeta) -> Option<(&str, &str)> {
    let owners = object.owner_references.as_ref()?;
    let owner = owners.iter().find(|owner| owner.controller == Some(true)).or(owners.first())?;
    Some((&owner.kind, &owner.name))
}

/// Argo names a node as `run[0].step(3:item)(1)`, with the item of a loop and the number of a retry in brackets.
fn argo_step(node: &str) -> (String, Vec<&str>) {
    let (mut name, mut items, mut depth) = (String::new(), Vec::new(), 0_usize);
    for (at, c) in node.char_indices() {
        match c {
            '(' | '[' => {
                let item = node[at + 1..].split_once(':').map(|(index, _)| index);
                items.extend(item.filter(|index| depth == 0 && is_number(index)));
                depth += 1;
            }
            ')' | ']' => depth = depth.saturating_sub(1),
            _ => name.extend((depth == 0).then_some(c)),
        }
    }
    (name.trim_start_matches('.').into(), items)
}

/// A pod's step and its rank. `job` is the Job that owns it, if one does.
pub fn identify(namespace: &str, pod: &ObjectMeta, job: Option<&ObjectMeta>) -> (StepId, Option<String>) {
    let find = |key: &str| {
        [&pod.labels, &pod.annotations].into_iter().flatten().find_map(|all| all.get(key)).map(String::as_str)
    };
    let mut ranks: Vec<_> = RANKS.into_iter().filter_map(find).collect();
    let by_runner = RUNNERS.iter().find_map(|&(pipeline, step, has_suffix)| {
        Some(format!("{}/{}", find(pipeline).map(|it| if has_suffix { stem(it, true) } else { it })?, find(step)?))
    });
    let mut name = match (find(ARGO_RUN).zip(find(ARGO_NODE)), by_runner) {
        (Some((run, node)), _) => {
            let (step, items) = argo_step(node.strip_prefix(run).unwrap_or(node));
            ranks.extend(items);
            let pipeline = ARGO_TEMPLATES.into_iter().find_map(find).unwrap_or_else(|| stem(run, true));
            format!("{pipeline}/{step}").trim_end_matches('/').into()
        }
        (None, Some(name)) => name,
        (None, None) => match (job, job.and_then(owner).or(owner(pod))) {
            (_, Some(("CronJob" | "StatefulSet" | "DaemonSet", name))) => name,
            (_, Some(("ReplicaSet", name))) => name.rsplit_once('-').map_or(name, |(deployment, _)| deployment),
            (Some(job), Some(("Job", _))) => own_stem(job),
            (_, Some((_, name))) => stem(name, true),
            (_, None) => own_stem(pod),
        }
        .to_owned(),
    };
    name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
    let rank = Some(ranks.join(".")).filter(|rank| (1..=MAX_NAME_BYTES).contains(&rank.len()));
    (StepId { namespace: namespace.into(), name }, rank)
}

/// Those of a pod's labels that may be the same for all pods of its step, in every run.
pub fn lasting_labels(pod: &ObjectMeta) -> BTreeMap<String, String> {
    let lasts = |key: &str| !PER_RUN.iter().any(|end| key.ends_with(end)) && !RANKS.contains(&key);
    pod.labels
        .iter()
        .flatten()
        .filter(|(key, _)| lasts(key))
        .take(MAX_LABELS)
        .map(|(k, v)| (k.clone(), v.clone()))
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn named(pod: Value, job: Option<Value>) -> String {
        let job: Option<ObjectMeta> = job.map(|job| from_value(job).unwrap());
        let (step, rank) = identify("ours", &from_value(pod).unwrap(), job.as_ref());
        step.name + &rank.map(|rank| format!(" {rank}")).unwrap_or_default()
    }

    fn owned(kind: &str, name: &str) -> Value {
        json!({"name": "p", "ownerReferences": [{"apiVersion": "v1", "kind": kind, "name": name, "uid": "u"}]})
    }

    #[test]
    fn a_name_loses_what_changes_from_run_to_run_and_nothing_else() {
        for name in [
            "x7k2p",
            "29471520",
            "2027-01-02",
            "20270102t0300-b4c9z",
            "3",
            "run12",
            "9f8e7d6c",
            "2027-01-02-03",
            "2c48913c-b29f-11e7-9350-020968147796",
        ] {
            assert_eq!(stem(&format!("daily-train-{name}"), true), "daily-train", "{name}");
        }
        for name in ["etl-step-2", "etl-step2", "resnet-train", "gpt-s3", "x7k2p", "é", "", "a-decade"] {
            assert_eq!(stem(name, true), name);
        }
        assert_eq!(stem("llama-70-x7k2p", true), "llama-70");
    }

    #[test]
    fn each_runner_has_its_own_way_to_name_a_step_and_a_rank() {
        let argo = |node| json!({"labels": {ARGO_RUN: "etl-x7k2p"}, "annotations": {ARGO_NODE: node}});
        let labelled = |labels| json!({"labels": labels});
        for (pod, expected) in [
            (argo("etl-x7k2p[1].clean(0)"), "etl/clean"),
            (argo("etl-x7k2p.fan.load(3:{\"day\":\"(1:x)\"})(1)"), "etl/fan.load 3"),
            (argo("etl-x7k2p"), "etl"),
            (labelled(json!({"dag_id": "sales-2", "task_id": "load", "map_index": "4"})), "sales-2/load 4"),
            (labelled(json!({"spark-app-name": "agg-2027-01-02", "spark-role": "executor"})), "agg/executor"),
            (
                labelled(json!({RUNNERS[2].0: "llm-4", RUNNERS[2].1: "workers", RANKS[1]: "1", JOB_INDEX: "2"})),
                "llm/workers 1.2",
            ),
            (labelled(json!({RUNNERS[3].0: "bert-b4c9z", RUNNERS[3].1: "worker", RANKS[2]: "7"})), "bert/worker 7"),
            (labelled(json!({RUNNERS[4].0: "tune-raycluster-b4c9z", RUNNERS[4].1: "gpu"})), "tune-raycluster/gpu"),
            (owned("ReplicaSet", "serve-2-6d4cf56db6"), "serve-2"),
            (owned("Job", "sort-17"), "sort"),
            (json!({"generateName": "probe-7-"}), "probe-7"),
        ] {
            assert_eq!(named(pod, None), expected);
        }
        assert_eq!(named(owned("Job", "nightly-2-29471520"), Some(owned("CronJob", "nightly-2"))), "nightly-2");
        assert_eq!(named(owned("Job", "sort-1-aaaaa"), Some(json!({"generateName": "sort-1-"}))), "sort-1");
    }
}
