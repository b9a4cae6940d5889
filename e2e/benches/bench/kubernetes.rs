//! The workloads of `peers` from a pod on each of three nodes, over CSI and etcd, beside the same on a local cluster.

use std::process::Command;
use std::time::Duration;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, CommandExt, Topology};
use serde_json::json;

use crate::peers::scripts;
use crate::systems::{Results, SCRIPTS};
use crate::test_cluster::Kubernetes;

const CLOUDPICKLE: &str = "cloudpickle==3.1.3";
/// The pods take their programs from this machine's files, which they enter here.
const ENTER: [&str; 2] = ["/bin/chroot", "/host"];
const MOUNT: &str = "/mnt";

/// Starts a pod that runs what the scripts send it, and returns its mount as they name it.
fn start_pod(cluster: &Kubernetes, node: usize, key: &str) -> String {
    let (name, path) = (format!("bench-{node}"), std::env::var("PATH").unwrap());
    let env = json!([
        {"name": "PATH", "value": path}, {"name": "HOSTS_KEY", "value": key}, {"name": "HOME", "value": "/tmp"},
        {"name": "ADDRESS", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
    ]);
    cluster.create(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": {
        "nodeSelector": {"kubernetes.io/hostname": format!("node-{node}")},
        "volumes": [
            {"name": "host", "hostPath": {"path": "/"}}, {"name": "data", "persistentVolumeClaim": {"claimName": "data"}},
        ],
        "containers": [{
            "name": "main", "image": "busybox", "imagePullPolicy": "Never", "env": env,
            "command": ENTER, "args": [format!("{SCRIPTS}/hosts.py"), "$(ADDRESS)"],
            "volumeMounts": [
                {"name": "host", "mountPath": ENTER[1]}, {"name": "data", "mountPath": format!("{}{MOUNT}", ENTER[1])},
            ],
        }],
    }}));
    cluster.kubectl(&["wait", "pod", &name, "--for=condition=Ready", "--timeout=5m"]).succeeds();
    let address = cluster.kubectl(&["get", "pod", &name, "--output=jsonpath={.status.podIP}"]).succeeds();
    format!("{address}:{MOUNT}")
}

pub fn run(bench: &mut Bench) {
    Command::new("python3").args(["-m", "pip", "install", "--quiet", CLOUDPICKLE]).succeeds();
    let (scripts, mut results) = (scripts(bench), Results::default());
    // Kubernetes keeps a part of the machine busy, so it starts only once the local figures are taken.
    for script in scripts.iter().cycle().take(bench.rounds() * scripts.len()) {
        let cluster = Cluster::builder().hosts(Topology::default()).lifetime(Duration::from_secs(3600)).start();
        let output = Command::new(&script.path).args(cluster.mounts::<3>()).args(&script.flags).feed(b"");
        results.record(bench, "drover", "", &output);
    }
    let (cluster, key) = (Kubernetes::start(), format!("{:x}", fastrand::u128(..)));
    cluster.claim("data");
    let [_, second, third] = [1, 2, 3].map(|node| start_pod(&cluster, node, &key));
    for script in scripts.iter().cycle().take(bench.rounds() * scripts.len()) {
        let mut exec = cluster.kubectl(&["exec", "bench-1", "--"]);
        let output = exec.args(ENTER).args([&script.path, MOUNT, &second, &third]).args(&script.flags).feed(b"");
        results.record(bench, "drover_in_pods", "", &output);
    }
    let mut worst = f64::INFINITY;
    for workload in &results.workloads {
        let share = bench.median(&format!("{workload}.drover_in_pods")) / bench.median(&format!("{workload}.drover"));
        bench.figure(&format!("{workload}_share_of_local"), share);
        worst = worst.min(share);
    }
    bench.figure("worst_share_of_local", worst);
}
