//! A namespace for each test, and the few things that every test does in it.

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use drover_e2e::{CommandExt, drover_binary, wait_within};
use serde_json::{Value, json};

/// On what a test makes outside its namespace, with the namespace as its value.
const OWNER_LABEL: &str = "test.drover.dev/namespace";

static TURNS: RwLock<()> = RwLock::new(());
/// Poisoned once Drover has failed to settle for a test. The others then fail at once, and not each after minutes.
static SETTLES: Mutex<()> = Mutex::new(());

/// The namespace that Drover is installed in.
pub static SYSTEM: LazyLock<String> = LazyLock::new(|| {
    let driver = json_of(kubectl(&["get", "csidriver/csi.drover.dev"]));
    text(&driver["metadata"]["annotations"]["drover.dev/namespace"])
});

pub static NODES: LazyLock<[String; 3]> = LazyLock::new(|| {
    let mut nodes: Vec<String> = our_pods("agent").iter().map(node_of).collect();
    nodes.sort();
    nodes.first_chunk().expect("these tests need agents on three nodes").clone()
});

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().into()
}

pub fn kubectl(args: &[&str]) -> Command {
    assert!(env::var_os("KUBECONFIG").is_some(), "KUBECONFIG names no cluster: run `make test-kubernetes`");
    let mut command = Command::new("kubectl");
    command.args(args).current_dir(repository());
    command
}

/// `kubectl` in Drover's own namespace.
pub fn system(args: &[&str]) -> Command {
    kubectl(&[&["--namespace", &SYSTEM], args].concat())
}

pub fn helm(args: &[&str]) -> Command {
    let mut command = Command::new("helm");
    command.args(["--namespace", &SYSTEM]).args(args).current_dir(repository());
    command
}

/// Upgrades the release with these values changed, and waits for every pod.
pub fn upgrade(values: &str) {
    helm(&["upgrade", "drover", "charts/drover", "--reuse-values", "--wait", "--timeout=6m", "--set", values])
        .succeeds();
}

pub fn drover(args: &[&str]) -> Command {
    let mut command = Command::new(drover_binary());
    command.args(args);
    command
}

/// What a command prints, or else why it failed.
pub fn attempt(mut command: Command) -> Result<String, String> {
    let output = command.feed(b"");
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    if output.status.success() { Ok(stdout.into()) } else { Err(format!("{stdout}{stderr}")) }
}

/// What a command prints with `-o json`, whatever its exit status.
pub fn try_json(mut command: Command) -> Result<Value, String> {
    let output = command.args(["-o", "json"]).feed(b"");
    serde_json::from_slice(&output.stdout)
        .map_err(|_| format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr)))
}

#[track_caller]
pub fn json_of(command: Command) -> Value {
    try_json(command).unwrap()
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).into()
}

pub fn items(value: &Value) -> Vec<Value> {
    value.as_array().cloned().unwrap_or_default()
}

pub fn node_of(pod: &Value) -> String {
    text(&pod["spec"]["nodeName"])
}

pub fn name_of(object: &Value) -> String {
    text(&object["metadata"]["name"])
}

/// Each question costs a process, so it asks about once a second at first, and less often as the wait goes on.
#[track_caller]
pub fn eventually<T>(what: &str, mut ask: impl FnMut() -> Result<T, String>) -> T {
    let began = Instant::now();
    let pause = || (began.elapsed() / 8).clamp(Duration::from_millis(700), Duration::from_millis(2500));
    wait_within(Duration::from_secs(240), what, || ask().inspect_err(|_| thread::sleep(pause())))
}

/// Waits until what `look` returns passes `test`.
#[track_caller]
pub fn until<T: Debug>(what: &str, mut look: impl FnMut() -> Result<T, String>, test: impl Fn(&T) -> bool) -> T {
    eventually(what, || look().and_then(|seen| if test(&seen) { Ok(seen) } else { Err(format!("saw {seen:?}")) }))
}

pub fn our_pods(component: &str) -> Vec<Value> {
    let selector = format!("app.kubernetes.io/name=drover,app.kubernetes.io/component={component}");
    items(&json_of(system(&["get", "pods", "--selector", &selector]))["items"])
}

pub fn leader() -> Value {
    let holder = text(&json_of(system(&["get", "lease/drover-operator"]))["spec"]["holderIdentity"]);
    json_of(system(&["get", "pod", &holder]))
}

/// Waits until each of Drover's workloads has all its pods, new and ready, and every agent reports.
#[track_caller]
pub fn settle() {
    let unsettled = || {
        let all = try_json(system(&[
            "get",
            "deployments,daemonsets,statefulsets,pods",
            "-l",
            "app.kubernetes.io/name=drover",
        ]))?;
        let behind = |object: &Value| {
            let status = &object["status"];
            match object["kind"].as_str() {
                Some("Pod") => {
                    let ready =
                        items(&status["conditions"]).iter().any(|c| c["type"] == "Ready" && c["status"] == "True");
                    !ready || object["metadata"]["deletionTimestamp"].is_string()
                }
                Some("DaemonSet") => status["numberReady"].as_u64() < Some(3),
                _ => status["readyReplicas"] != object["spec"]["replicas"],
            }
        };
        Ok(items(&all["items"]).iter().filter(|object| behind(object)).map(name_of).collect::<Vec<_>>())
    };
    until("Drover's pods to be ready", unsettled, Vec::is_empty);
    let all_up = |status: &Value| items(&status["nodes"]).iter().filter(|node| node["up"] == true).count() >= 3;
    until("every agent to report", || try_json(drover(&["status"])), all_up);
}

/// Waits until what earlier tests deleted is gone.
pub fn wait_for_no_volumes() {
    until("earlier tests' volumes to go", || Ok(items(&try_json(drover(&["status"]))?["volumes"])), Vec::is_empty);
    // A call fails while the operators change places, as they may on a busy machine or after an earlier test.
    eventually("the trash to be emptied", || {
        let deleted = items(&try_json(drover(&["trash", "list"]))?);
        deleted.iter().try_for_each(|volume| attempt(drover(&["trash", "empty", &text(&volume["name"])])).map(drop))
    });
}

/// Adds `more` to `value`: field by field in objects, at the end of lists, and item by item in a list of containers.
pub fn merged(mut value: Value, more: Value) -> Value {
    match (&mut value, more) {
        (Value::Object(fields), Value::Object(more)) => {
            for (key, more) in more {
                let slot = fields.entry(key.clone()).or_insert(Value::Null);
                match key.as_str() {
                    "containers" => slot[0] = merged(slot[0].take(), more[0].clone()),
                    _ => *slot = merged(slot.take(), more),
                }
            }
        }
        (Value::Array(list), Value::Array(more)) => list.extend(more),
        (_, more) => value = more,
    }
    value
}

pub fn claim(name: &str, mode: &str) -> Value {
    let spec =
        json!({"storageClassName": "drover", "accessModes": [mode], "resources": {"requests": {"storage": "2Gi"}}});
    json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name}, "spec": spec})
}

pub fn shared_claim(name: &str) -> Value {
    claim(name, "ReadWriteMany")
}

pub fn with_policy(claim: Value, policy: &str) -> Value {
    merged(claim, json!({"metadata": {"annotations": {"drover.dev/policy": policy}}}))
}

/// An idle pod with no volume.
pub fn bare_pod(name: &str, node: &str) -> Value {
    let container =
        json!({"name": "main", "image": "busybox", "imagePullPolicy": "IfNotPresent", "command": ["sleep", "1800"]});
    let here = json!({"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": {
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [here]}}},
        "restartPolicy": "Never", "terminationGracePeriodSeconds": 1, "containers": [container],
    }})
}

/// Gives a pod a volume, mounted at `/NAME`. `mount` holds further fields of the mount.
pub fn mounting(pod: Value, name: &str, source: Value, mount: Value) -> Value {
    let mount = merged(json!({"name": name, "mountPath": format!("/{name}")}), mount);
    merged(
        pod,
        json!({"spec": {"volumes": [merged(json!({"name": name}), source)], "containers": [{"volumeMounts": [mount]}]}}),
    )
}

pub fn from_claim(claim: &str) -> Value {
    json!({"persistentVolumeClaim": {"claimName": claim}})
}

/// An idle pod with the claim at `/data`.
pub fn pod(name: &str, node: &str, claim: &str) -> Value {
    mounting(bare_pod(name, node), "data", from_claim(claim), json!({}))
}

enum Turn {
    Shared(#[expect(dead_code)] RwLockReadGuard<'static, ()>),
    Alone(#[expect(dead_code)] RwLockWriteGuard<'static, ()>),
}

pub struct Test {
    pub namespace: String,
    turn: Turn,
    started: Instant,
}

impl Test {
    pub fn beside_others(name: &str) -> Self {
        Self::start(name, Turn::Shared(TURNS.read().unwrap_or_else(PoisonError::into_inner)))
    }

    pub fn alone(name: &str) -> Self {
        Self::start(name, Turn::Alone(TURNS.write().unwrap_or_else(PoisonError::into_inner)))
    }

    fn start(name: &str, turn: Turn) -> Self {
        let test = Self { namespace: format!("test-{name}-{:04x}", fastrand::u16(..)), turn, started: Instant::now() };
        let settling = SETTLES.lock().expect("an earlier test left Drover broken");
        settle();
        drop(settling);
        kubectl(&["create", "namespace", &test.namespace]).succeeds();
        eventually("the namespace's account", || attempt(test.kubectl(&["get", "serviceaccount/default"])));
        test
    }

    pub fn kubectl(&self, args: &[&str]) -> Command {
        kubectl(&[&["--namespace", &self.namespace], args].concat())
    }

    pub fn try_apply(&self, objects: &[Value]) -> Result<(), String> {
        let owned =
            |object: &Value| merged(object.clone(), json!({"metadata": {"labels": {OWNER_LABEL: self.namespace}}}));
        let list = json!({"apiVersion": "v1", "kind": "List", "items": objects.iter().map(owned).collect::<Vec<_>>()});
        let output = self.kubectl(&["apply", "--filename=-"]).feed(list.to_string().as_bytes());
        if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
    }

    /// Applies the objects, and waits until the pods among them run.
    #[track_caller]
    pub fn apply(&self, objects: &[Value]) {
        self.try_apply(objects).unwrap();
        for pod in objects.iter().filter(|object| object["kind"] == "Pod") {
            self.wait(&format!("pod/{}", name_of(pod)), "/status/phase", "Running");
        }
    }

    /// Applies a file of `examples/`, as it is.
    pub fn apply_example(&self, name: &str) {
        let file = format!("--filename=examples/{name}.yaml");
        self.kubectl(&["apply", &file]).succeeds();
        self.kubectl(&["label", "--overwrite", &file, &format!("{OWNER_LABEL}={}", self.namespace)]).succeeds();
    }

    /// One of Drover's resources, named as the namespace is.
    pub fn resource(&self, kind: &str, spec: Value) -> Value {
        json!({"apiVersion": "storage.drover.dev/v1alpha1", "kind": kind, "metadata": {"name": self.namespace}, "spec": spec})
    }

    #[track_caller]
    pub fn patch(&self, object: &str, patch: Value) {
        self.kubectl(&["patch", object, "--type=merge", "--patch", &patch.to_string()]).succeeds();
    }

    #[track_caller]
    pub fn delete(&self, objects: &[&str]) {
        self.kubectl(&["delete", "--timeout=4m"]).args(objects).succeeds();
    }

    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        json_of(self.kubectl(&["get", object]))
    }

    /// Waits until the field at the JSON pointer `field` has the value, and returns the object.
    #[track_caller]
    pub fn wait(&self, object: &str, field: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually(&format!("{field} of {object} to be {value}"), || {
            let seen = try_json(self.kubectl(&["get", object]))?;
            if seen.pointer(field) == Some(&value) { Ok(seen) } else { Err(seen["status"].to_string()) }
        })
    }

    /// Waits for an Event, in any namespace, and returns what all with that reason say.
    #[track_caller]
    pub fn event(&self, object: &str, reason: &str) -> String {
        let selector = format!("involvedObject.uid={},reason={reason}", text(&self.get(object)["metadata"]["uid"]));
        eventually(&format!("the Event {reason} of {object}"), || {
            let events = try_json(kubectl(&["get", "events", "--all-namespaces", "--field-selector", &selector]))?;
            let said = items(&events["items"]).into_iter().map(|event| text(&event["message"]));
            said.reduce(|all, next| all + "\n" + &next).ok_or("there is none".into())
        })
    }

    pub fn exec(&self, pod: &str, script: &str) -> Command {
        self.kubectl(&["exec", pod, "--", "timeout", "600", "sh", "-ec", script])
    }

    #[track_caller]
    pub fn sh(&self, pod: &str, script: &str) -> String {
        self.exec(pod, script).succeeds().trim().into()
    }

    /// Copies a static program that `kube build` made into the pod's `/tmp`.
    pub fn install(&self, pod: &str, program: &str) {
        let found = env::split_paths(&env::var_os("PATH").unwrap()).find_map(|dir| fs::read(dir.join(program)).ok());
        let bytes = found.unwrap_or_else(|| panic!("{program} is not on PATH: `make cluster-tools` builds it"));
        let script = r#"cat > /tmp/draft && chmod +x /tmp/draft && mv /tmp/draft "/tmp/$0""#;
        let output = self.kubectl(&["exec", "--stdin", pod, "--", "sh", "-c", script, program]).feed(&bytes);
        assert!(output.status.success(), "{output:?}");
    }

    /// Each block's copies, as `kubectl drover where` tells them. The block with most of the file comes first.
    pub fn copies(&self, claim: &str, path: &str) -> Result<Vec<Vec<Value>>, String> {
        let placement = try_json(drover(&["where", &format!("{}/{claim}", self.namespace), path]))?;
        let mut blocks = items(&placement["blocks"]);
        blocks.sort_by_key(|block| std::cmp::Reverse(block["bytes"].as_u64()));
        Ok(blocks.iter().map(|block| items(&block["copies"])).collect())
    }

    /// Waits until every block of the file has copies that pass `test`.
    #[track_caller]
    pub fn wait_copies(&self, claim: &str, path: &str, what: &str, test: impl Fn(&[Value]) -> bool) -> Vec<Vec<Value>> {
        until(
            what,
            || self.copies(claim, path),
            |blocks| !blocks.is_empty() && blocks.iter().all(|copies| test(copies)),
        )
    }
}

impl Drop for Test {
    fn drop(&mut self) {
        println!("{} took {:.0?}", self.namespace, self.started.elapsed());
        if thread::panicking() {
            let commands = [
                self.kubectl(&["get", "pods,pvc,events,drover", "--output=wide"]),
                system(&["get", "pods", "--output=wide"]),
                system(&[
                    "logs",
                    "--selector=app.kubernetes.io/name=drover",
                    "--prefix",
                    "--tail=12",
                    "--ignore-errors",
                ]),
            ];
            commands.into_iter().for_each(|command| println!("{}", attempt(command).unwrap_or_else(|error| error)));
        }
        // Pods go first and at once: a namespace takes its time, and the next test may take Drover away.
        let wait = format!("--wait={}", matches!(self.turn, Turn::Alone(_)));
        let selector = format!("--selector={OWNER_LABEL}={}", self.namespace);
        let _ = attempt(self.kubectl(&["delete", "jobs,statefulsets,pods,pvc", "--all", "--timeout=2m", &wait]));
        let _ =
            attempt(kubectl(&["delete", "storagepools,storagepolicies,replicationbudgets,storageclasses", &selector]));
        let _ = attempt(kubectl(&["delete", "namespace", &self.namespace, "--wait=false"]));
    }
}
