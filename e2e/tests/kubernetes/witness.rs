//! A checking writer in a pod, with open files, locks and a mapping on a subPath. Its source is in `e2e/cluster`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::*;

pub struct Witness<'a> {
    test: &'a Test,
    /// The lines of its log that have been looked at.
    seen: usize,
}

impl<'a> Witness<'a> {
    /// The writer is the pod's main process, so any error ends the pod.
    pub fn start(test: &'a Test, node: &str) -> Self {
        Self::start_as(test, bare_pod("witness", node))
    }

    pub fn start_as(test: &'a Test, pod: Value) -> Self {
        let mut writer = mounting(pod, "data", from_claim("data"), json!({"subPath": "part"}));
        let script = "for _ in $(seq 120); do [ -x /tmp/witness ] && exec /tmp/witness write /data; sleep 1; done";
        writer["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
        test.apply(&[shared_claim("data"), writer]);
        test.install("witness", "witness");
        let mut witness = Self { test, seen: 0 };
        witness.goes_on("starting");
        witness
    }

    /// Each line is the records that are durable, and the longest that one took, in milliseconds.
    fn log(&self) -> Result<Vec<(u64, u64)>, String> {
        let log = attempt(self.test.kubectl(&["logs", "witness"]))?;
        let parse =
            |line: &str| line.split_once(' ').and_then(|(count, took)| count.parse().ok().zip(took.parse().ok()));
        Ok(log.lines().map(|line| parse(line).unwrap_or_else(|| panic!("the writer failed: {line}"))).collect())
    }

    /// Waits for records that were begun after now. Returns the longest pause since the last call.
    pub fn goes_on(&mut self, after: &str) -> Duration {
        let now = eventually("the writer's log", || self.log()).len();
        let log = until(&format!("the writer to go on after {after}"), || self.log(), |log| log.len() > now + 1);
        let pause = Duration::from_millis(log[self.seen..].iter().map(|(_, took)| *took).max().unwrap());
        self.seen = log.len();
        println!("{after}: the writer paused for {pause:.1?}");
        pause
    }

    /// Checks from `node` that the writer still has its locks, stops it, and checks every record that it wrote.
    pub fn finish(self, node: &str) {
        self.test.apply(&[pod("checker", node, "data")]);
        self.test.install("checker", "witness");
        self.test.sh("checker", "/tmp/witness locked /data/part; touch /data/part/stop");
        self.test.wait("pod/witness", "/status/phase", "Succeeded");
        let (records, _) = *self.log().unwrap().last().unwrap();
        let latest =
            self.test.sh("checker", &format!("/tmp/witness check /data/part {records}; cat /data/part/latest"));
        assert_eq!(latest, records.to_string());
    }
}
