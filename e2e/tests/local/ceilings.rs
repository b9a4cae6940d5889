//! Nothing stops working at a size that the manual allows.

use std::sync::Arc;

use drover_catalog::engine::Embedded;
use drover_catalog::{Catalog, Config};
use drover_e2e::{Cluster, CommandExt, KIB, Member, files};
use drover_proto::admin::CreateVolume;

use crate::up::sentence;

/// Straight into the catalog of a stopped cluster. They are snapshots, as a local cluster mounts every volume.
fn add_snapshots(cluster: &Cluster, count: usize) {
    let engine = Embedded::open(&cluster.home(Member::Operator).join("catalog")).unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let catalog = Catalog::open(Arc::new(engine), Config::default()).await.unwrap();
        for numbers in Vec::from_iter(0..count).chunks(2000) {
            let mut creating = tokio::task::JoinSet::new();
            for number in numbers {
                let (name, policy, source) = (format!("s{number}"), "default".into(), Some("empty".into()));
                let request = CreateVolume { name, size_bytes: 1, policy, claim: None, source, snapshot: true };
                let catalog = catalog.clone();
                creating.spawn(async move { catalog.create_volume(request).await.unwrap() });
            }
            creating.join_all().await;
        }
        catalog.close().await;
    });
}

#[test]
fn a_cluster_works_with_100_000_volumes_and_snapshots_and_says_why_it_takes_no_more() {
    let cluster = Cluster::builder().nodes(1).start();
    cluster.create_volume("empty", "1Mi", "default");
    files::write_synced(&cluster.mount(1).join("before"), 1, 100 * KIB);
    cluster.stop();
    add_snapshots(&cluster, 99_997);
    cluster.start_again();

    cluster.create_volume("last", "1Mi", "default");
    files::write_synced(&cluster.volume(1, "last").join("file"), 2, 100 * KIB);
    files::check(&cluster.mount(1).join("before"), 1, 100 * KIB);
    // On a busy machine, a development build may not list so many within the call's deadline at every try.
    let status = cluster.wait_status("the operator to list the volumes", |_| true);
    assert_eq!(status["volumes"].as_array().unwrap().len(), 100_000);
    let refusal = sentence(&mut cluster.drover(&["volume", "snapshot", "last", "more"]));
    assert!(refusal.contains("at most 100000 volumes and snapshots"), "{refusal}");
    cluster.drover(&["volume", "delete", "s7"]).succeeds();
    cluster.drover(&["volume", "snapshot", "last", "more"]).succeeds();
    assert!(sentence(&mut cluster.drover(&["volume", "undelete", "s7"])).contains("at most 100000"));

    cluster.policy("default", "snapshots: {every: 1s}");
    let status = cluster.wait_status("the schedule to fail", |status| status["hazards"].to_string().contains("90000"));
    // A backup of so large a catalog may be overdue as well.
    let hazard = status["hazards"].as_array().unwrap().iter().find(|hazard| hazard.to_string().contains("90000"));
    assert_eq!((&hazard.unwrap()["kind"], &status["health"]), (&"SnapshotOverdue".into(), &"Degraded".into()));
}

#[test]
fn a_local_cluster_has_up_to_64_nodes() {
    let cluster = Cluster::builder().nodes(64).start();
    files::write_synced(&cluster.mount(64).join("file"), 1, 100 * KIB);
    files::check(&cluster.mount(1).join("file"), 1, 100 * KIB);
    assert!(cluster.drover(&["up", "--nodes", "65"]).fails().contains("1..=64"));
}
