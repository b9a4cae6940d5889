//! How long a pod with an `fsGroup` takes to start, on Kubernetes, on a volume of many files and on an empty one.

use drover_e2e::CommandExt;
use drover_e2e::bench::{Bench, seconds};
use serde_json::json;

use crate::test_cluster::Kubernetes;

impl Kubernetes {
    /// The seconds from making a pod to the end of its script.
    fn pod(&self, claim: &str, group: u32, script: &str) -> f64 {
        let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "user"}, "spec": {
            "restartPolicy": "Never", "securityContext": {"fsGroup": group, "fsGroupChangePolicy": "Always"},
            "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": claim}}],
            "containers": [{
                "name": "main", "image": "busybox", "imagePullPolicy": "Never", "command": ["sh", "-ec", script],
                "volumeMounts": [{"name": "data", "mountPath": "/data"}],
            }],
        }});
        let took = seconds(|| {
            self.create(&pod);
            let ended = "--for=jsonpath={.status.containerStatuses[0].state.terminated.exitCode}=0";
            self.kubectl(&["wait", "pod/user", ended, "--timeout=30m"]).succeeds();
        });
        self.kubectl(&["delete", "pod/user"]).succeeds();
        took
    }
}

pub fn run(bench: &mut Bench) {
    let (cluster, thousands) = (Kubernetes::start(), bench.size(1000, 2));
    for (name, thousands) in [("full", thousands), ("empty", 0)] {
        cluster.claim(name);
        let fill =
            format!("umask 002; for n in $(seq {thousands}); do mkdir /data/$n; cd /data/$n; touch $(seq 1000); done");
        cluster.pod(name, 2000, &fill);
    }
    let (full, empty) =
        bench.on_and_off("seconds to start", |is_full| cluster.pod(if is_full { "full" } else { "empty" }, 2000, ":"));
    bench.figure("start_ratio", full / empty);
    let check = format!("[ $(stat -c %g /data/{thousands}/1000) = 3000 ]");
    bench.figure("changed_group_start_seconds", cluster.pod("full", 3000, &check));
}
