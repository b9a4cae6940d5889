//! ReplicationBudget: capacity to spend on extra copies of what is read most.

use std::time::Duration;

use drover_model::{Budget, BudgetCapacity};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::rules::{self, Invalid, duration_rule, rule};
use crate::values::{Quantity, parse_duration};

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "storage.drover.dev",
    version = "v1alpha1",
    kind = "ReplicationBudget",
    category = "drover",
    status = "ReplicationBudgetStatus",
    derive = "PartialEq",
    doc = "Capacity to spend on extra copies of the data that is read most.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Capacity", type_ = "string", json_path = ".status.capacity"),
    printcolumn(name = "Spent", type_ = "string", json_path = ".status.spent"),
    printcolumn(name = "Copies", type_ = "integer", json_path = ".status.extraCopies"),
    printcolumn(name = "Imbalance", type_ = "string", json_path = ".status.imbalanceBefore"),
    printcolumn(name = "After", type_ = "string", json_path = ".status.imbalanceAfter"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct ReplicationBudgetSpec {
    /// A size such as `500Gi`, or a share such as `10%` of the pools that its policies use. `0` turns it off.
    #[schemars(extend("x-kubernetes-validations" = [rule(
        "type(self) == int ? self >= 0 : self.matches('^(100|[0-9]{1,2}([.][0-9]+)?)%$') || isQuantity(self)",
        "must be a quantity such as 500Gi, or a share from 0% to 100%",
    )]))]
    pub capacity: Quantity,
    /// How far back reads count toward popularity.
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [duration_rule()]))]
    pub window: String,
    /// How often copies are planned.
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [duration_rule()]))]
    pub period: String,
    /// A move is made only if it gains at least this share of the load that it balances.
    #[schemars(range(min = 0, max = 1))]
    pub epsilon: f64,
    /// The most copies that are made in one period.
    #[schemars(range(min = 0, max = 1_000_000))]
    pub max_moves_per_period: i32,
}

impl Default for ReplicationBudgetSpec {
    fn default() -> Self {
        Self {
            capacity: Quantity::Text("10%".into()),
            window: "2h".into(),
            period: "5m".into(),
            epsilon: 0.1,
            max_moves_per_period: 1000,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ReplicationBudgetStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// `Ready`: the planner follows this spec.
    pub conditions: Vec<Condition>,
    /// The capacity as a size.
    pub capacity: String,
    /// What extra copies take.
    pub spent: String,
    /// How many extra copies there are.
    pub extra_copies: i64,
    /// The volumes on which the most is spent.
    pub volumes: Vec<BudgetSpend>,
    /// The busiest node's read load over the mean, before the last plan.
    pub imbalance_before: String,
    /// The same once that plan is carried out.
    pub imbalance_after: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BudgetSpend {
    /// `namespace/claim`, or the name of a volume that has no claim.
    pub name: String,
    /// What its extra copies take.
    pub spent: String,
}

impl ReplicationBudget {
    pub fn to_model(&self) -> Result<Budget, Invalid> {
        let spec = &self.spec;
        if !spec.epsilon.is_finite() {
            return Err(Invalid::new("spec.epsilon", "must be a number from 0 to 1"));
        }
        rules::check::<Self>(spec)?;
        let percent = match &spec.capacity {
            Quantity::Text(text) => text.strip_suffix('%').and_then(|number| number.parse().ok()),
            Quantity::Number(_) => None,
        };
        Ok(Budget {
            capacity: match percent {
                Some(percent) if (0.0..=100.0).contains(&percent) => BudgetCapacity::Percent(percent),
                Some(_) => return Err(Invalid::new("spec.capacity", "a share must be from 0% to 100%")),
                None => BudgetCapacity::Bytes(spec.capacity.parse("spec.capacity")?),
            },
            window: interval("spec.window", &spec.window)?,
            period: interval("spec.period", &spec.period)?,
            epsilon: spec.epsilon,
            max_moves_per_period: spec.max_moves_per_period.unsigned_abs(),
        })
    }
}

fn interval(field: &str, text: &str) -> Result<Duration, Invalid> {
    let interval = parse_duration(text).map_err(|cause| Invalid::new(field, cause))?;
    if !(Duration::from_secs(1)..=Duration::from_secs(720 * 3600)).contains(&interval) {
        return Err(Invalid::new(field, "must be from 1s to 720h"));
    }
    Ok(interval)
}
