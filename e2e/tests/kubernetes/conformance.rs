//! csi-sanity, against the very pods that the chart installed, and what it does not try.

use serde_json::json;

use crate::harness::*;

fn kubelet_dir() -> String {
    let volumes = items(&our_pods("csi-node")[0]["spec"]["volumes"]);
    text(&volumes.iter().find(|volume| volume["name"] == "kubelet").unwrap()["hostPath"]["path"])
}

#[test]
fn csi_sanity_passes_for_every_advertised_capability() {
    // It counts the volumes and snapshots that it lists.
    let test = Test::alone("sanity");
    wait_for_no_volumes();
    let controller = &our_pods("csi-controller")[0];
    let kubelet = kubelet_dir();
    let mount = json!({"mountPath": kubelet, "mountPropagation": "HostToContainer"});
    test.apply(&[mounting(
        bare_pod("sanity", &node_of(controller)),
        "kubelet",
        json!({"hostPath": {"path": kubelet}}),
        mount,
    )]);
    test.install("sanity", "csi-sanity");

    // The controller's socket has a path too long to connect to.
    let sockets =
        format!("{kubelet}/pods/{}/volumes/kubernetes.io~empty-dir/socket", text(&controller["metadata"]["uid"]));
    let work = format!("{kubelet}/plugins/{}", test.namespace);
    let report = test.sh(
        "sanity",
        &format!(
            "ln -s '{sockets}' /tmp/controller; mkdir '{work}'
             /tmp/csi-sanity --ginkgo.no-color --csi.controllerendpoint=/tmp/controller/csi.sock \
                 '--csi.endpoint={kubelet}/plugins/csi.drover.dev/csi.sock' \
                 '--csi.mountdir={work}/mount' '--csi.stagingdir={work}/stage'
             rmdir '{work}'"
        ),
    );
    let summary = report.lines().find(|line| line.starts_with("SUCCESS!")).unwrap_or_else(|| panic!("{report}"));
    println!("{summary}");
    // The suite skips what a driver does not advertise, so a lost capability would otherwise pass.
    let passed: u32 = summary.split_whitespace().nth(2).unwrap().parse().unwrap();
    assert!(passed >= 69, "{summary}");
}

#[test]
fn a_pod_does_not_start_on_a_volume_that_is_not_ours() {
    let test = Test::beside_others("unknown");
    let spec = json!({
        "storageClassName": "drover", "accessModes": ["ReadWriteMany"], "capacity": {"storage": "2Gi"},
        "csi": {"driver": "csi.drover.dev", "volumeHandle": "no-such-id"},
        "claimRef": {"namespace": test.namespace, "name": "data"},
    });
    let volume =
        json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": test.namespace}, "spec": spec});
    test.try_apply(&[volume, shared_claim("data"), pod("writer", &NODES[0], "data")]).unwrap();
    assert!(test.event("pod/writer", "FailedMount").contains("not the id of a Drover volume"));
    test.delete(&["pod/writer", "pvc/data", &format!("pv/{}", test.namespace)]);
}

#[test]
fn a_pod_is_not_given_the_hosts_directory_when_the_staged_mount_has_gone_and_the_health_call_tells() {
    let test = Test::beside_others("unstaged");
    let kubelet = kubelet_dir();
    let mount = json!({"mountPath": kubelet, "mountPropagation": "Bidirectional"});
    let admin = mounting(bare_pod("admin", &NODES[1]), "kubelet", json!({"hostPath": {"path": kubelet}}), mount);
    let admin = merged(admin, json!({"spec": {"containers": [{"securityContext": {"privileged": true}}]}}));
    test.apply(&[shared_claim("data"), pod("first", &NODES[1], "data"), admin]);
    let volume = test.get(&format!("pv/{}", text(&test.get("pvc/data")["spec"]["volumeName"])));
    let handle = text(&volume["spec"]["csi"]["volumeHandle"]);
    let staged = test.sh("admin", &format!("grep '^drover:{handle} .*/globalmount ' /proc/mounts | cut -d' ' -f2"));
    let first = text(&test.get("pod/first")["metadata"]["uid"]);
    let published = format!("{kubelet}/pods/{first}/volumes/kubernetes.io~csi/{}/mount", name_of(&volume));
    test.install("admin", "health");
    let troubles = |published: &str| {
        let ask = format!("/tmp/health '{kubelet}/plugins/csi.drover.dev/csi.sock' {handle} '{staged}' '{published}'");
        attempt(test.exec("admin", &ask))
    };
    until("the volume to be healthy", || troubles(&published), String::is_empty);

    test.sh("admin", &format!("umount '{staged}'"));
    until("the health call to tell", || troubles(""), |said| said == "INACCESSIBLE NotMounted\n");

    test.try_apply(&[pod("second", &NODES[1], "data")]).unwrap();
    assert!(test.event("pod/second", "FailedMount").contains("would write to the host's disk"));
    test.delete(&["pod/first", "pod/second"]);
}
