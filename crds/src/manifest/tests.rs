use drover_model::Policy;

use super::*;

const POLICY: &str = "\
apiVersion: storage.drover.dev/v1alpha1
kind: StoragePolicy
metadata:
  name: fast
spec:
  replicas: 2  # café
  syncReplicas: 1
";

const JSON: &str = r#"{"apiVersion": "storage.drover.dev/v1alpha1", "kind": "StoragePolicy",
	"metadata": {"name": "fast"}, "spec": {"replicas": 2.0, "syncReplicas": 1}}"#;

fn read(bytes: &[u8]) -> Result<Vec<(String, Resource)>, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let named = |manifests: Vec<Manifest>| manifests.into_iter().map(|m| (m.name, m.resource)).collect();
    load(&[file.path()]).map(named).map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), "FILE"))
}

fn fast(name: &str) -> (String, Resource) {
    (name.to_owned(), Resource::Policy(Policy { replicas: 2, sync_replicas: 1, ..Policy::default() }))
}

#[test]
fn every_encoding_reads_as_the_clean_file_does() {
    for text in [POLICY.to_owned(), format!("\u{feff}{POLICY}"), POLICY.replace('\n', "\r\n"), JSON.to_owned()] {
        let encodings: [Vec<u8>; 5] = [
            text.clone().into_bytes(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        for bytes in encodings {
            assert_eq!(read(&bytes), Ok(vec![fast("fast")]), "{bytes:?}");
        }
    }
}

#[test]
fn every_layout_reads_as_the_clean_file_does() {
    let (other, other_json) = (POLICY.replace("fast", "other"), JSON.replace("fast", "other"));
    let item = |text: &str| format!("- {}\n", text.trim_end().replace('\n', "\n  "));
    for text in [
        format!("# two policies\n---\n{POLICY}---\n# nothing here\n---\n{other}---\n"),
        format!("\u{feff}{POLICY}\u{feff}---\n{other}"),
        format!("{POLICY}---\n{other}").replace('\n', "\r"),
        format!(
            "apiVersion: v1\nkind: List\nmetadata: {{resourceVersion: ''}}\nitems:\n{}{}",
            item(POLICY),
            item(&other)
        ),
        format!(r#"{{"apiVersion": "v1", "kind": "List", "items": [{JSON}, {other_json}]}}"#),
        format!("// two policies\n[{JSON},\n  // the other\n{other_json}]"),
        format!("{POLICY}  pool:\nstatus: {{volumes: 7}}\n---\n{}", other.replace("name:", "uid: x\n  name:")),
    ] {
        assert_eq!(read(text.as_bytes()), Ok(vec![fast("fast"), fast("other")]), "{text}");
    }
}

#[test]
fn a_wrong_manifest_is_refused_with_file_line_field_and_cause() {
    let pool = POLICY.replace("StoragePolicy", "StoragePool").replace("  replicas: 2  # café\n  syncReplicas: 1\n", "");
    for (text, start, cause) in [
        (POLICY.replace("replicas", "replica"), "FILE:6: StoragePolicy \"fast\": spec.replica: ", "unknown field"),
        (POLICY.replace(": 1", ": 3"), "FILE:7: StoragePolicy \"fast\": spec.syncReplicas: ", "above replicas"),
        (POLICY.replace(": 2", ": 010"), "FILE:6: StoragePolicy \"fast\": spec.replicas: ", "a whole number"),
        (POLICY.replace(": 2", ": .inf"), "FILE:6: ", "inf"),
        (POLICY.replace("fast", "no"), "FILE:4: metadata.name: ", "in quotes"),
        (POLICY.replace("fast", "“fast”"), "FILE:4: metadata.name: ", "lower-case"),
        (POLICY.replace("  name", "  nmae"), "FILE:4: metadata.nmae: ", "unknown field"),
        (POLICY.replace("spec:", "spce:"), "FILE:5: spce: ", "unknown field"),
        (POLICY.replace("v1alpha1", "v1"), "FILE:1: apiVersion: ", API_VERSION),
        (POLICY.replace("StoragePolicy", "Pod"), "FILE:2: kind: ", "\"Pod\" is not known"),
        (POLICY.replace("  sync", "\u{a0}\u{a0}sync"), "FILE:7: ", "U+00A0"),
        (POLICY.replace("kind: ", "kind:\u{a0}"), "FILE:2: ", "U+00A0"),
        (POLICY.replace("  sync", "\tsync"), "FILE:7: ", "tab"),
        (format!("{POLICY}  replicas: 3\n"), "FILE:8: ", "duplicate"),
        (format!("{POLICY}---\n{POLICY}"), "FILE:9: ", "also defined at FILE:1"),
        (
            format!("{pool}  devices:\n  - path: /a\n  - path: /b\n    capacity: 10GB\n"),
            "FILE:9: StoragePool \"fast\": spec.devices[1].capacity: ",
            "quantity",
        ),
        ("# nothing\n".to_owned(), "FILE: ", "no resource"),
        ("just words\n".to_owned(), "FILE:1: ", "not a resource"),
    ] {
        let message = read(text.as_bytes()).unwrap_err();
        assert!(message.starts_with(start) && message.contains(cause) && !message.contains('\n'), "{message}\n{text}");
    }
}

#[test]
fn a_legacy_code_page_is_not_guessed() {
    let latin_1: Vec<u8> = POLICY.chars().map(|c| c as u8).collect();
    assert_eq!(read(&latin_1).unwrap_err(), "FILE:6: a character here is not UTF-8 or UTF-16; save the file as UTF-8");
}

#[test]
fn input_has_a_bound() {
    assert_eq!(read(&vec![b' '; MAX_BYTES as usize + 1]).unwrap_err(), "FILE: it is larger than the limit of 4MiB");
    assert!(load(&["/dev/zero"]).unwrap_err().cause.contains("limit"));
    assert!(read("[".repeat(100_000).as_bytes()).is_err());
    let mut bomb = "a0: &a0 [x, x]\n".to_owned();
    (1..40).for_each(|n| bomb += &format!("a{n}: &a{n} [*a{}, *a{}]\n", n - 1, n - 1));
    assert!(read(bomb.as_bytes()).is_err());
}

#[test]
fn other_programs_resources_are_passed_over_only_on_request_and_a_slip_in_ours_never_is() {
    let job = "apiVersion: batch/v1\nkind: Job\nmetadata: {generateName: a-}\n";
    let count = |text: String, others| parse(&text, others).map(|found| found.len()).ok();
    for text in [
        format!("{job}---\n{POLICY}"),
        format!(r#"{{"apiVersion": "v1", "kind": "List", "items": [{JSON}, {{"apiVersion": "v1", "kind": "Pod"}}]}}"#),
    ] {
        assert_eq!([Others::PassedOver, Others::Refused].map(|others| count(text.clone(), others)), [Some(1), None]);
    }
    for slip in [POLICY.replace("StoragePolicy", "StoragePolcy"), POLICY.replace("drover.dev", "drover.io")] {
        assert_eq!(count(format!("{job}---\n{slip}"), Others::PassedOver), None);
    }
}
