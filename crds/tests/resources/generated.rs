//! Holds the checked-in YAML and the reference to the Rust types. `UPDATE_GENERATED=1` rewrites them.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

const NOTICE: &str = "Generated from crds/src. To update: UPDATE_GENERATED=1 cargo test -p drover-crds";

fn assert_current(path: &str, text: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, text).unwrap();
    }
    assert!(fs::read_to_string(file).is_ok_and(|found| found == text), "{path} is out of date. {NOTICE}");
}

fn definitions() -> Vec<Value> {
    drover_crds::definitions().iter().map(|definition| json!(definition)).collect()
}

#[test]
fn the_yaml_and_the_chart_match_the_types() {
    for mut definition in definitions() {
        let plural = definition["spec"]["names"]["plural"].as_str().unwrap().to_owned();
        let yaml = |definition: &Value| format!("# {NOTICE}\n{}", serde_saphyr::to_string(definition).unwrap());
        assert_current(&format!("crds/{plural}.yaml"), &yaml(&definition));
        // As a template it is upgraded with the release, and with this annotation it outlives the release.
        definition["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        assert_current(&format!("charts/drover/templates/crds/{plural}.yaml"), &yaml(&definition));
    }
}

#[test]
fn the_reference_matches_the_types() {
    let mut page = format!(
        "<!-- {NOTICE} -->\n# Resources\n\nAll are in `{}`, and `kubectl get drover` lists them. The API server refuses \
         what breaks a rule below. What only the operator can tell, such as a missing pool, shows in the `Ready` \
         condition and in an Event. A field with no default is required unless it says what its absence means.\n",
        drover_crds::API_VERSION
    );
    for definition in definitions() {
        let (spec, version) = (&definition["spec"], &definition["spec"]["versions"][0]);
        let schema = &version["schema"]["openAPIV3Schema"];
        let scope = if spec["scope"] == "Cluster" { "Cluster-scoped" } else { "Namespaced" };
        page += &format!("\n## {}\n\n{} {scope}.\n", text(&spec["names"]["kind"]), text(&schema["description"]));
        page += "\n| Field | Type | Default | Meaning |\n|---|---|---|---|\n";
        for (field, schema) in fields(&schema["properties"]["spec"], "spec") {
            let default = schema.get("default").map(|default| format!("`{default}`")).unwrap_or_default();
            page += &format!("| `{field}` | {} | {default} | {} |\n", kind(schema), text(&schema["description"]));
        }
        page += "\n| Status field | Meaning |\n|---|---|\n";
        for (field, schema) in fields(&schema["properties"]["status"], "status") {
            if !field.starts_with("status.conditions[]") {
                page += &format!("| `{field}` | {} |\n", text(&schema["description"]));
            }
        }
    }
    assert_current("docs/resources.md", &page);
}

#[test]
fn the_manual_lists_the_charts_values() {
    let read = |path: &str| fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap();
    let (source, manual) = (read("charts/drover/values.yaml"), read("docs/install.md"));
    let values: Value = serde_saphyr::from_str(&source).unwrap();
    let mut page = manual.split_inclusive("-->\n").next().unwrap().to_owned();
    page += "\n| Value | Default | Meaning |\n|---|---|---|\n";
    let (mut path, mut meaning) = (Vec::new(), None);
    for line in source.lines() {
        let content = line.trim_start();
        if let Some(comment) = content.strip_prefix("# -- ") {
            meaning = Some(comment);
        } else if let Some((key, _)) = content.split_once(':').filter(|_| !content.starts_with('#')) {
            path.truncate((line.len() - content.len()) / 2);
            path.push(key);
            if let Some(meaning) = meaning.take() {
                let default = path.iter().fold(&values, |value, key| &value[key]);
                page += &format!("| `{}` | `{default}` | {meaning} |\n", path.join("."));
            }
        }
    }
    assert_current("docs/install.md", &page);
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().replace('\n', " ")
}

fn fields<'a>(schema: &'a Value, path: &str) -> Vec<(String, &'a Value)> {
    if let Some(items) = schema.get("items") {
        return fields(items, &format!("{path}[]"));
    }
    let mut properties: Vec<_> = schema["properties"].as_object().into_iter().flatten().collect();
    properties.sort_by_key(|(name, _)| *name);
    let with_inner = |(name, inner): (&String, &'a Value)| {
        let path = format!("{path}.{name}");
        [vec![(path.clone(), inner)], fields(inner, &path)].concat()
    };
    properties.into_iter().flat_map(with_inner).collect()
}

fn kind(schema: &Value) -> String {
    if let Some(values) = schema["enum"].as_array() {
        return values.iter().filter_map(Value::as_str).map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
    }
    match (schema["type"].as_str(), schema["minimum"].as_f64().zip(schema["maximum"].as_f64())) {
        (None, _) => "quantity".into(),
        (Some("array"), _) => {
            let bound = schema.get("maxItems").map(|most| format!("up to {most} of ")).unwrap_or_default();
            format!("list: {bound}{}", kind(&schema["items"]))
        }
        (Some("object"), _) if schema.get("additionalProperties").is_some() => "map".into(),
        (Some(name), Some((least, most))) => format!("{name}, {least} to {most}"),
        (Some(name), None) => name.into(),
    }
}
