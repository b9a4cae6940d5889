//! What converts, and what is refused with its field and its cause.

use std::time::Duration;

use drover_crds::{ClaimPath, Invalid, LineageHint, ReplicationBudget, StoragePolicy, StoragePool, parse_duration};
use drover_model::{Budget, BudgetCapacity, Lineage, Policy, Pool, Tier};
use serde_json::{Value, from_value, json};

fn pool(spec: Value) -> Result<Pool, Invalid> {
    StoragePool::new("p", from_value(spec).unwrap()).to_model()
}

fn policy(spec: Value) -> Result<Policy, Invalid> {
    StoragePolicy::new("p", from_value(spec).unwrap()).to_model()
}

fn budget(spec: Value) -> Result<Budget, Invalid> {
    ReplicationBudget::new("b", from_value(spec).unwrap()).to_model()
}

fn hint(steps: Value) -> Result<Lineage, Invalid> {
    LineageHint::new("h", from_value(json!({"steps": steps})).unwrap()).to_model()
}

#[test]
fn an_empty_spec_means_the_documented_defaults() {
    assert_eq!(policy(json!({})), Ok(Policy::default()));
    assert_eq!(budget(json!({})), Ok(Budget::default()));
}

#[test]
fn values_convert_with_their_units() {
    let devices = json!([{"path": "disks/./ssd/"}, {"path": "/mnt/a", "tier": "HDD", "capacity": "2Ti"}]);
    let pool = pool(json!({"devices": devices, "networks": [{"cidr": "10.1.0.0/16", "linkSpeed": "10G"}]})).unwrap();
    assert_eq!(pool.devices[0].path.to_str(), Some("disks/ssd"));
    assert_eq!((pool.devices[1].tier, pool.devices[1].capacity_bytes), (Some(Tier::Hdd), Some(2 << 40)));
    assert_eq!((pool.networks[0].prefix_len, pool.networks[0].link_bits_per_second), (16, Some(10_000_000_000)));

    let capacity = |capacity: Value| budget(json!({"capacity": capacity})).unwrap().capacity;
    assert_eq!(capacity(json!(0)), BudgetCapacity::Bytes(0));
    assert_eq!(capacity(json!("500Gi")), BudgetCapacity::Bytes(500 << 30));
    assert_eq!(capacity(json!("2.5%")), BudgetCapacity::Percent(2.5));
    assert_eq!(parse_duration("1h30m"), Ok(Duration::from_secs(5400)));

    let single = policy(json!({"replicas": 1, "syncReplicas": 1, "budget": ""})).unwrap();
    assert_eq!((single.min_failure_domains, single.budget), (1, None));
}

#[test]
fn a_wrong_spec_is_refused_with_the_field_and_the_cause() {
    let devices = |devices: Value| pool(json!({"devices": devices})).err();
    let network = |network: Value| pool(json!({"devices": [{"path": "/a"}], "networks": [network]})).err();
    let reads = |path: &str| hint(json!([{"name": "a", "reads": [{"claim": "c", "path": path}]}])).err();
    for (refusal, field, cause) in [
        (policy(json!({"replicas": 2, "syncReplicas": 3})).err(), "spec.syncReplicas", "above replicas"),
        (policy(json!({"replicas": 0})).err(), "spec.replicas", "at least 1"),
        (policy(json!({"replicas": 257})).err(), "spec.replicas", "at most 16"),
        (policy(json!({"tiers": ["Memory"]})).err(), "spec.tiers", "not durable"),
        (policy(json!({"pool": ""})).err(), "spec.pool", "empty"),
        (devices(json!([])), "spec.devices", "empty"),
        (devices(json!([{"path": "/a", "capacity": "10GB"}])), "spec.devices[0].capacity", "quantity"),
        (devices(json!([{"path": "/a", "capacity": "0"}])), "spec.devices[0].capacity", "more than 0"),
        (devices(json!([{"path": "/a"}, {"path": "/a"}])), "spec.devices[1].path", "twice"),
        (devices(json!([{"path": "/a"}, {"path": "/a/b"}])), "spec.devices[1].path", "overlaps"),
        (devices(json!([{"path": "/a/*"}, {"path": "/a/b/c"}])), "spec.devices[1].path", "overlaps"),
        (devices(json!([{"path": "/a/*/c"}, {"path": "/a/b"}])), "spec.devices[1].path", "overlaps"),
        (devices(json!([{"path": "/a/**"}])), "spec.devices[0].path", "no valid pattern"),
        (devices(json!([{"path": "/a/[*"}])), "spec.devices[0].path", "no valid pattern"),
        (network(json!({"cidr": "fd00::/129"})), "spec.networks[0].cidr", "network"),
        (network(json!({"cidr": "10.0.0.256/8"})), "spec.networks[0].cidr", "network"),
        (devices(json!([{"path": "../a"}])), "spec.devices[0].path", "'..'"),
        (devices(json!([{"path": "/"}])), "spec.devices[0].path", "below the root"),
        (network(json!({"cidr": "10.0.0.0/33"})), "spec.networks[0].cidr", "network"),
        (budget(json!({"capacity": "110%"})).err(), "spec.capacity", "100%"),
        (budget(json!({"capacity": -1})).err(), "spec.capacity", "negative"),
        (budget(json!({"window": "2 days"})).err(), "spec.window", "duration"),
        (budget(json!({"period": "0s"})).err(), "spec.period", "from 1s"),
        (budget(json!({"epsilon": 1.5})).err(), "spec.epsilon", "at most 1"),
        (hint(json!([{"name": "a"}, {"name": "a"}])).err(), "spec.steps[1].name", "twice"),
        (reads("raw"), "spec.steps[0].reads[0].path", "start with"),
        (reads("/a/../b"), "spec.steps[0].reads[0].path", "'..'"),
    ] {
        let refusal = refusal.unwrap_or_else(|| panic!("{field} was accepted, not refused for: {cause}"));
        assert!(refusal.field == field && refusal.cause.contains(cause), "wanted {field} and {cause}, got {refusal}");
    }
}

#[test]
fn an_annotation_lists_claims_and_paths() {
    let parsed = ClaimPath::parse_list(" data:/raw , models,").unwrap();
    assert_eq!(parsed.iter().map(|p| (&*p.claim, &*p.path)).collect::<Vec<_>>(), [("data", "/raw"), ("models", "/")]);
    for wrong in ["data:raw", ":/raw", "other/data:/raw", "data:/../x"] {
        assert!(ClaimPath::parse_list(wrong).unwrap_err().contains(wrong));
    }
}

#[test]
fn a_stored_resource_with_a_newer_versions_fields_is_still_read() {
    let spec = json!({"newer": 1, "nodeSelector": {"disk": "ssd"}, "devices": [{"path": "/a", "newer": true}]});
    let stored = json!({"apiVersion": drover_crds::API_VERSION, "kind": "StoragePool", "metadata": {}, "spec": spec});
    assert!(from_value::<StoragePool>(stored.clone()).is_err());
    let pool = drover_crds::stored_reader::<StoragePool>()(stored).unwrap().to_model().unwrap();
    assert_eq!((pool.devices.len(), pool.node_selector["disk"].as_str()), (1, "ssd"));
}

#[test]
fn devices_of_different_nodes_may_nest_and_a_path_may_refine_a_pattern() {
    let on = |path: &str, kind: &str| json!({"path": path, "nodeSelector": {"kind": kind}});
    let devices = json!([on("/a", "cpu"), on("/a/b", "gpu"), {"path": "/d/*"}, {"path": "/d/1", "tier": "HDD"}]);
    let pool = pool(json!({"devices": devices, "networks": [{"cidr": "fd00:1::/64"}]})).unwrap();
    assert_eq!((pool.devices[1].node_selector["kind"].as_str(), pool.networks[0].prefix_len), ("gpu", 64));
}
