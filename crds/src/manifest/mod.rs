//! Reads manifests as people save them: YAML or JSON, several documents or a `List`, in any Unicode encoding.

#[cfg(test)]
mod tests;
mod text;
mod tree;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use drover_model::Resource;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::text::read_text;
use self::tree::Node;
use crate::{API_VERSION, Invalid, LineageHint, ReplicationBudget, StoragePolicy, StoragePool};

/// The largest file of manifests.
pub const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ManifestError {
    pub file: String,
    pub line: Option<u64>,
    pub cause: String,
}

impl fmt::Display for ManifestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.cause),
            None => write!(f, "{}: {}", self.file, self.cause),
        }
    }
}

/// What is wrong, before the file's name is known.
struct Fault {
    line: Option<u64>,
    cause: String,
}

impl Fault {
    fn at(line: u64, cause: impl Into<String>) -> Self {
        Self { line: Some(line), cause: cause.into() }
    }

    fn whole_file(cause: impl ToString) -> Self {
        Self { line: None, cause: cause.to_string() }
    }

    fn in_file(self, path: &Path) -> ManifestError {
        ManifestError { file: file_name(path), line: self.line, cause: self.cause }
    }
}

fn file_name(path: &Path) -> String {
    if path == "-" { "standard input".to_owned() } else { path.display().to_string() }
}

/// One valid resource.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub kind: String,
    pub name: String,
    pub resource: Resource,
    /// Where its document starts.
    pub line: u64,
}

/// Reads and validates every resource in the files. `-` is standard input.
pub fn load(paths: &[impl AsRef<Path>]) -> Result<Vec<Manifest>, ManifestError> {
    load_with(paths, Others::Refused)
}

/// As [`load`], from files that may also hold other programs' resources, such as claims and Jobs.
pub fn load_among_others(paths: &[impl AsRef<Path>]) -> Result<Vec<Manifest>, ManifestError> {
    load_with(paths, Others::PassedOver)
}

#[derive(Clone, Copy, PartialEq)]
enum Others {
    Refused,
    PassedOver,
}

fn load_with(paths: &[impl AsRef<Path>], others: Others) -> Result<Vec<Manifest>, ManifestError> {
    let (mut all, mut places) = (Vec::new(), BTreeMap::new());
    for path in paths.iter().map(AsRef::as_ref) {
        for manifest in parse(&read_text(path, MAX_BYTES)?, others).map_err(|fault| fault.in_file(path))? {
            let Manifest { kind, name, line, .. } = &manifest;
            if let Some(first) = places.insert((kind.clone(), name.clone()), format!("{}:{line}", file_name(path))) {
                let cause = format!("{kind} {name:?} is also defined at {first}; keep one of the two");
                return Err(Fault::at(*line, cause).in_file(path));
            }
            all.push(manifest);
        }
    }
    Ok(all)
}

fn parse(text: &str, others: Others) -> Result<Vec<Manifest>, Fault> {
    let mut manifests = Vec::new();
    for document in tree::documents(text)? {
        collect(&document, others, &mut manifests)?;
    }
    if manifests.is_empty() && others == Others::Refused {
        Err(Fault::whole_file("it holds no resource"))
    } else {
        Ok(manifests)
    }
}

fn collect(node: &Node, others: Others, manifests: &mut Vec<Manifest>) -> Result<(), Fault> {
    let value = node.to_value();
    let at = |invalid: Invalid, prefix: &str| Fault::at(node.line_of(&invalid.field), format!("{prefix}{invalid}"));
    match (&value, value["kind"].as_str()) {
        (Value::Null, _) => Ok(()),
        (Value::Array(_), _) => node.items().iter().try_for_each(|item| collect(item, others, manifests)),
        (_, Some(kind)) if others == Others::PassedOver && is_foreign(kind, &value) => Ok(()),
        (_, Some(kind)) if kind.ends_with("List") => match node.field("items") {
            Some(items) => collect(items, others, manifests),
            None => Err(at(Invalid::new("items", "is required in a List"), "")),
        },
        (_, Some(kind)) => {
            let name = check_envelope(kind, &value).map_err(|invalid| at(invalid, ""))?;
            let resource = convert(kind, &value).map_err(|invalid| at(invalid, &format!("{kind} {name:?}: ")))?;
            manifests.push(Manifest { kind: kind.to_owned(), name, resource, line: node.line() });
            Ok(())
        }
        (Value::Object(_), None) => Err(at(Invalid::new("kind", format!("is required: {KINDS}")), "")),
        _ => Err(Fault::at(node.line(), "this is not a resource, which has apiVersion, kind, metadata and spec")),
    }
}

/// A slip in only one of `kind` and `apiVersion` leaves a resource ours, so that it is reported. A list may hold ours.
fn is_foreign(kind: &str, value: &Value) -> bool {
    let group = |version: &str| version.split('/').next().map(str::to_lowercase);
    let is_list = kind.ends_with("List") && !value["items"].is_null();
    !is_list
        && !OUR_KINDS.contains(&kind)
        && value["apiVersion"].as_str().is_some_and(|it| group(it) != group(API_VERSION))
}

const OUR_KINDS: [&str; 4] = ["StoragePool", "StoragePolicy", "ReplicationBudget", "LineageHint"];
const KINDS: &str = "a local cluster takes StoragePool, StoragePolicy, ReplicationBudget and LineageHint";

fn convert(kind: &str, value: &Value) -> Result<Resource, Invalid> {
    // As in `kubectl apply`, a status that was saved with the resource is ignored.
    let value = &serde_json::json!({"metadata": {}, "spec": value["spec"]});
    match kind {
        "StoragePool" => typed::<StoragePool>(value)?.to_model().map(Resource::Pool),
        "StoragePolicy" => typed::<StoragePolicy>(value)?.to_model().map(Resource::Policy),
        "ReplicationBudget" => typed::<ReplicationBudget>(value)?.to_model().map(Resource::Budget),
        _ => typed::<LineageHint>(value)?.to_model().map(Resource::Lineage),
    }
}

/// Checks what all kinds share, and returns the resource's name.
fn check_envelope(kind: &str, value: &Value) -> Result<String, Invalid> {
    if !OUR_KINDS.contains(&kind) {
        return Err(Invalid::new("kind", format!("{kind:?} is not known here: {KINDS}")));
    }
    let fields = |value: &Value| value.as_object().into_iter().flatten().map(|(name, _)| name.clone()).collect();
    let names: Vec<String> = fields(value);
    let known = ["apiVersion", "kind", "metadata", "spec", "status"];
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(Invalid::new(name, format!("unknown field; expected one of {}", known.join(", "))));
    }
    if value["apiVersion"] != API_VERSION {
        return Err(Invalid::new("apiVersion", format!("must be {API_VERSION}")));
    }
    if value["spec"].is_null() {
        return Err(Invalid::new("spec", "is required; `spec: {}` takes the defaults"));
    }

    #[derive(serde::Deserialize)]
    struct Envelope {
        #[serde(default)]
        metadata: ObjectMeta,
    }
    let metadata = typed::<Envelope>(value)?.metadata;
    // ObjectMeta passes over what it does not know, so a field is unknown if it does not come back.
    let kept: Vec<String> = fields(&serde_json::json!(metadata));
    if let Some(name) = fields(&value["metadata"]).iter().find(|name: &&String| !kept.contains(name)) {
        return Err(Invalid::new(format!("metadata.{name}"), "unknown field"));
    }
    let name = metadata.name.ok_or_else(|| Invalid::new("metadata.name", "is required"))?;
    let is_label = |label: &str| {
        let inner = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        !label.is_empty() && label.chars().all(inner) && label.trim_matches('-') == label
    };
    if name.len() > 253 || !name.split('.').all(is_label) {
        let rule = "at most 253 lower-case letters, digits, '-' and '.', with a letter or digit at each end";
        return Err(Invalid::new("metadata.name", format!("{name:?} must be {rule}")));
    }
    Ok(name)
}

fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, Invalid> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let mut cause = error.inner().to_string().replace("expected i32", "expected a whole number");
        if cause.ends_with("expected a string") && !cause.contains("sequence") && !cause.contains("map") {
            cause += "; put the value in quotes";
        }
        Invalid::new(error.path().to_string(), cause)
    })
}
