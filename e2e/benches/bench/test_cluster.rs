//! The test cluster of real Kubernetes, with the binary that is measured.

use std::path::Path;
use std::process::Command;

use drover_e2e::{CommandExt, drover_binary};
use serde_json::{Value, json};

pub struct Kubernetes;

impl Kubernetes {
    fn run(program: &str, args: &[&str]) -> Command {
        let repository = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
        let mut command = Command::new(program);
        command.args(args).current_dir(repository).env("KUBECONFIG", "target/cluster/kubeconfig");
        command
    }

    pub fn start() -> Self {
        let cluster = Self;
        Self::run("make", &["cluster", &format!("DROVER={}", drover_binary().display())]).succeeds();
        cluster
    }

    pub fn kubectl(&self, args: &[&str]) -> Command {
        Self::run("env", &[&["target/cluster/bin/kubectl"], args].concat())
    }

    pub fn create(&self, object: &Value) {
        let output = self.kubectl(&["create", "--filename=-"]).feed(object.to_string().as_bytes());
        assert!(output.status.success(), "{output:?}");
    }

    pub fn claim(&self, name: &str) {
        let size = json!({"requests": {"storage": "100Gi"}});
        let spec = json!({"storageClassName": "drover", "accessModes": ["ReadWriteMany"], "resources": size});
        self.create(
            &json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name}, "spec": spec}),
        );
    }
}

impl Drop for Kubernetes {
    fn drop(&mut self) {
        Self::run("make", &["cluster-down"]).feed(b"");
    }
}
