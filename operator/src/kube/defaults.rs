//! Creates the chart's pool, policies and budget, which Helm cannot do in the release that installs their kinds.
//!
//! Each remembers the spec that the chart last asked for. Only a field whose value in the chart changes is written
//! again, so `kubectl edit` and `helm upgrade` do not undo one another.

use anyhow::Context;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PostParams};
use kube::{Api, Client, ResourceExt};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::names;

const CHART_SPEC: &str = "drover.dev/chart-spec";

#[derive(Deserialize)]
struct Wanted {
    kind: String,
    name: String,
    spec: Map<String, Value>,
}

/// A resource that the API server refuses is logged and left out, since trying again would not help.
pub async fn apply(client: &Client, list: &str) -> anyhow::Result<()> {
    for Wanted { kind, name, spec } in serde_json::from_str::<Vec<_>>(list).context("--resources is malformed")? {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("storage.drover.dev", "v1alpha1", &kind));
        let api = Api::<DynamicObject>::all_with(client.clone(), &resource);
        let (spec, record) = (json!(spec), json!(spec).to_string());
        let written = match api.get_opt(&name).await? {
            None => {
                let mut object = DynamicObject::new(&name, &resource).data(json!({"spec": spec}));
                object.metadata = names::metadata(&name);
                object.annotations_mut().insert(CHART_SPEC.into(), record);
                api.create(&PostParams::default(), &object).await
            }
            Some(found) => {
                // One without the record was made by someone else, and is theirs.
                let last = found.annotations().get(CHART_SPEC).and_then(|text| serde_json::from_str(text).ok());
                let Some(last) = last.filter(|last| *last != spec) else { continue };
                let patch = json!({"metadata": {"annotations": {CHART_SPEC: record}}, "spec": changes(&last, &spec)});
                api.patch(&name, &names::as_operator(), &Patch::Merge(patch)).await
            }
        };
        match written {
            Ok(_) => tracing::info!(kind, name, "applied the chart's values"),
            Err(kube::Error::Api(status)) if status.is_invalid() => {
                tracing::error!("the chart's values are wrong: {}", status.message)
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// The merge patch that turns `last` into `next`.
fn changes(last: &Value, next: &Value) -> Value {
    let (Value::Object(last), Value::Object(fields)) = (last, next) else { return next.clone() };
    let removed = last.keys().filter(|key| !fields.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let changed = fields.iter().filter(|&(key, value)| last.get(key) != Some(value));
    removed
        .chain(changed.map(|(key, value)| (key.clone(), changes(last.get(key).unwrap_or(&Value::Null), value))))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_changed_in_the_chart_is_written() {
        let last =
            json!({"replicas": 3, "budget": "a", "nodeSelector": {"disk": "ssd", "rack": "1"}, "tiers": ["SSD"]});
        let next = json!({"replicas": 3, "nodeSelector": {"disk": "ssd"}, "tiers": ["HDD"]});
        assert_eq!(changes(&last, &next), json!({"budget": null, "nodeSelector": {"rack": null}, "tiers": ["HDD"]}));
    }
}
