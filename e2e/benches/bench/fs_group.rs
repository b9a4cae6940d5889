//! How long a pod with an `fsGroup` takes to start, on Kubernetes, on a volume of many files and on an empty one.

use std::path::Path;
use std::process::Command;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{CommandExt, drover_binary};
use serde_json::json;

/// The test cluster, with the binary that is measured.
struct Kubernetes;

impl Kubernetes {
    fn run(program: &str, args: &[&str]) -> Command {
        let repository = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
        let mut command = Command::new(program);
        command.args(args).current_dir(repository).env("KUBECONFIG", "target/cluster/kubeconfig");
        command
    }

    fn start() -> Self {
        let cluster = Self;
        Self::run("make", &["cluster", &format!("DROVER={}", drover_binary().display())]).succeeds();
        cluster
    }

    fn kubectl(&self, args: &[&str]) -> Command {
        Self::run("env", &[&["target/cluster/bin/kubectl"], args].concat())
    }

    fn create(&self, object: &serde_json::Value) {
        let output = self.kubectl(&["create", "--filename=-"]).feed(object.to_string().as_bytes());
        assert!(output.status.success(), "{output:?}");
    }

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

impl Drop for Kubernetes {
    fn drop(&mut self) {
        Self::run("make", &["cluster-down"]).feed(b"");
    }
}

pub fn run(bench: &mut Bench) {
    let (cluster, thousands) = (Kubernetes::start(), bench.size(1000, 2));
    for (name, thousands) in [("full", thousands), ("empty", 0)] {
        let size = json!({"requests": {"storage": "100Gi"}});
        let spec = json!({"storageClassName": "drover", "accessModes": ["ReadWriteMany"], "resources": size});
        cluster.create(
            &json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name}, "spec": spec}),
        );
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
