//! Writes validation rules into a schema, and runs a schema's rules without an API server.

use kube::CustomResourceExt;
use kube::core::cel::Validator;
use serde::Serialize;
use serde_json::{Value, json};

/// The one rule that only the API server applies: a local cluster keeps its devices under its own directory.
pub(crate) const ABSOLUTE_DEVICE_PATH: &str = "self.path.startsWith('/')";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct Invalid {
    /// As `kubectl` would name it, such as `spec.devices[1].capacity`.
    pub field: String,
    pub cause: String,
}

impl Invalid {
    pub(crate) fn new(field: impl Into<String>, cause: impl ToString) -> Self {
        Self { field: field.into(), cause: cause.to_string() }
    }
}

/// A CEL rule on the value that carries it.
pub(crate) fn rule(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

/// A CEL rule on an object, reported against one of its fields.
pub(crate) fn field_rule(field: &str, rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message, "fieldPath": format!(".{field}")})
}

pub(crate) fn duration_rule() -> Value {
    rule("self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')", "must be a duration such as 30s, 5m or 1h30m")
}

/// Finds the first thing in `spec` that the API server would refuse for a resource of kind `K`.
pub(crate) fn check<K: CustomResourceExt>(spec: &impl Serialize) -> Result<(), Invalid> {
    let definition = json!(K::crd());
    let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let object = json!({"spec": serde_json::to_value(spec).map_err(|cause| Invalid::new("spec", cause))?});
    check_bounds(&schema["properties"]["spec"], &object["spec"], "spec")?;
    let broken = Validator::new().validate(schema, &object, None).err().map(|errors| errors.into_vec());
    // Our CEL library lacks `type`, which the rules on quantities need. Converting a quantity checks it as strictly.
    let applies = |rule: &str| rule != ABSOLUTE_DEVICE_PATH && !rule.starts_with("type(self)");
    match broken.into_iter().flatten().find(|error| applies(&error.rule)) {
        Some(error) => Err(Invalid::new(error.field_path, error.message)),
        None => Ok(()),
    }
}

/// The OpenAPI keywords that our schemas use, and that neither serde nor CEL covers.
fn check_bounds(schema: &Value, value: &Value, field: &str) -> Result<(), Invalid> {
    let (size, least, most, unit) = match value {
        Value::Number(number) => (number.as_f64().unwrap_or_default(), "minimum", "maximum", ""),
        Value::String(text) => (text.chars().count() as f64, "minLength", "maxLength", " characters"),
        Value::Array(items) => (items.len() as f64, "minItems", "maxItems", " items"),
        Value::Object(fields) => (fields.len() as f64, "minProperties", "maxProperties", " entries"),
        Value::Null | Value::Bool(_) => return Ok(()),
    };
    if let Some(bound) = schema[least].as_f64().filter(|bound| size < *bound) {
        let cause = if unit.is_empty() { format!("must be at least {bound}") } else { "must not be empty".into() };
        return Err(Invalid::new(field, cause));
    }
    if let Some(bound) = schema[most].as_f64().filter(|bound| size > *bound) {
        return Err(Invalid::new(field, format!("must be at most {bound}{unit}")));
    }
    let items = value.as_array().map_or(&[][..], Vec::as_slice);
    for (index, item) in items.iter().enumerate() {
        check_bounds(&schema["items"], item, &format!("{field}[{index}]"))?;
        if let Some(key) = schema["x-kubernetes-list-map-keys"][0].as_str()
            && items[..index].iter().any(|earlier| earlier[key] == item[key])
        {
            return Err(Invalid::new(format!("{field}[{index}].{key}"), format!("{} is listed twice", item[key])));
        }
    }
    for (name, inner) in value.as_object().into_iter().flatten() {
        check_bounds(&schema["properties"][name], inner, &format!("{field}.{name}"))?;
    }
    Ok(())
}
