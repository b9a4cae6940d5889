//! LineageHint: which step of a pipeline reads and writes what.

use std::collections::BTreeMap;

use drover_model::{DataPath, Lineage, Step, StepState};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::rules::{self, Invalid, rule};

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "storage.drover.dev",
    version = "v1alpha1",
    kind = "LineageHint",
    namespaced,
    category = "drover",
    status = "LineageHintStatus",
    derive = "PartialEq",
    doc = "Which step of a pipeline reads and writes what, so that data is moved before it is read.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Done", type_ = "string", json_path = ".status.done"),
    printcolumn(name = "Running", type_ = "string", json_path = ".status.running"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct LineageHintSpec {
    /// In any order: a step follows those that write what it reads.
    #[schemars(length(min = 1, max = 128), extend("x-kubernetes-list-type" = "map"))]
    #[schemars(extend("x-kubernetes-list-map-keys" = ["name"]))]
    pub steps: Vec<HintStep>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct HintStep {
    /// Unique in this hint.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// The pods of this namespace that carry out the step. Without it the step has none, and stays pending.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<PodSelector>,
    /// The labels of the nodes on which the step will run. Its input goes to each of them as soon as it is written,
    /// within the budget.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("maxProperties" = 32))]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// The step's inputs.
    #[serde(default)]
    #[schemars(length(max = 32))]
    pub reads: Vec<ClaimPath>,
    /// The step's outputs.
    #[serde(default)]
    #[schemars(length(max = 32))]
    pub writes: Vec<ClaimPath>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct ClaimPath {
    /// A claim in the same namespace. In a local cluster, a volume.
    #[schemars(length(min = 1, max = 253))]
    pub claim: String,
    /// A file or a tree, from the root of the volume. It need not exist yet.
    #[serde(default = "root")]
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        rule("self.startsWith('/')", "must start with '/', the root of the volume"),
        rule("!self.contains('/../') && !self.endsWith('/..')", "must not contain '..'"),
    ]))]
    pub path: String,
}

fn root() -> String {
    "/".into()
}

impl ClaimPath {
    /// Reads the value of a `drover.dev/reads` or `drover.dev/writes` annotation.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let entries: Vec<&str> = text.split(',').map(str::trim).filter(|entry| !entry.is_empty()).take(33).collect();
        if entries.len() > 32 {
            return Err("it has more than 32 entries".into());
        }
        let parse = |entry: &str| {
            let (claim, path) = entry.split_once(':').unwrap_or((entry, "/"));
            if claim.is_empty() || claim.contains('/') || !path.starts_with('/') || path.split('/').any(|p| p == "..") {
                return Err(format!("{entry:?} is not of the form claim:/path, with no '..'"));
            }
            Ok(Self { claim: claim.into(), path: path.into() })
        };
        entries.into_iter().map(parse).collect()
    }

    /// The volume is given the claim's name, and the path its shortest spelling.
    pub fn to_model(&self) -> DataPath {
        let parts: Vec<&str> = self.path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        DataPath { volume: self.claim.clone(), path: format!("/{}", parts.join("/")) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct PodSelector {
    /// Labels that the pod must have.
    pub match_labels: BTreeMap<String, String>,
    /// Further requirements, all of which must hold.
    #[schemars(length(max = 16))]
    pub match_expressions: Vec<Requirement>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct Requirement {
    /// A label.
    pub key: String,
    /// How the label relates to `values`.
    pub operator: SelectorOperator,
    /// For `In` and `NotIn`.
    #[serde(default)]
    pub values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SelectorOperator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl PodSelector {
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let holds = |requirement: &Requirement| {
            let value = labels.get(&requirement.key);
            let listed = value.is_some_and(|value| requirement.values.contains(value));
            match requirement.operator {
                SelectorOperator::In => listed,
                SelectorOperator::NotIn => !listed,
                SelectorOperator::Exists => value.is_some(),
                SelectorOperator::DoesNotExist => value.is_none(),
            }
        };
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(holds)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct LineageHintStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// `Ready`: the planner follows the whole hint. A cycle or an unknown claim makes it false.
    pub conditions: Vec<Condition>,
    /// Each step's state, which outlives its pods.
    pub steps: Vec<HintStepStatus>,
    /// Steps that are done, out of all, such as `2/3`.
    pub done: String,
    /// The names of the steps that are running.
    pub running: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HintStepStatus {
    /// As in the spec.
    pub name: String,
    /// `Pending`, `Running`, `Done` or `Failed`.
    #[schemars(with = "String")]
    pub state: StepState,
    /// When its newest pod was created.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started: Option<Time>,
    /// When its last pod ended. It is pending again once a step that writes its input starts after this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finished: Option<Time>,
    /// How far its input is on its way to the nodes of its `nodeSelector`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<InputStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InputStatus {
    /// How many nodes the selector matches.
    pub nodes: u32,
    /// How many of them have all of the input that there is so far.
    pub nodes_done: u32,
    /// Of the bytes, over all the nodes.
    pub percent: u8,
    /// What holds it up, if anything does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

impl LineageHint {
    /// Every step comes out pending, and every volume is named as its claim is.
    pub fn to_model(&self) -> Result<Lineage, Invalid> {
        rules::check::<Self>(&self.spec)?;
        let paths = |paths: &[ClaimPath]| paths.iter().map(ClaimPath::to_model).collect();
        let step = |step: &HintStep| Step {
            name: step.name.clone(),
            state: StepState::Pending,
            reads: paths(&step.reads),
            writes: paths(&step.writes),
            node_selector: step.node_selector.clone(),
        };
        Ok(Lineage { steps: self.spec.steps.iter().map(step).collect() })
    }
}
