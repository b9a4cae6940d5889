//! Reads a resource as the API server stores it.
//!
//! During an upgrade its definition is newer than the running operator, and it has fields that a manifest would be
//! refused for.

use kube::CustomResourceExt;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// Returns a reader for `K` that passes over the fields of a spec which this version does not know.
pub fn stored_reader<K: CustomResourceExt + DeserializeOwned>() -> impl Fn(Value) -> serde_json::Result<K> {
    let schema = json!(K::crd())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"].clone();
    move |mut object| {
        if let Some(spec) = object.get_mut("spec") {
            prune(spec, &schema);
        }
        serde_json::from_value(object)
    }
}

fn prune(value: &mut Value, schema: &Value) {
    match (value, schema["properties"].as_object()) {
        (Value::Array(items), _) => items.iter_mut().for_each(|item| prune(item, &schema["items"])),
        (Value::Object(fields), Some(known)) => {
            fields.retain(|name, _| known.contains_key(name));
            fields.iter_mut().for_each(|(name, inner)| prune(inner, &known[name]));
        }
        _ => {}
    }
}
