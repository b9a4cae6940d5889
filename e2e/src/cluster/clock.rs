//! Wall clocks that are wrong, through libfaketime. The monotonic clock stays right.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use super::{Cluster, Member};
use crate::CommandExt;

/// The loader expands `$LIB`. The `faketime` command is not asked for this path: it fails if its process id is that of
/// an earlier user of the library, which may have left a semaphore under that id.
const LIBRARY: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";

/// The variables that give a program a clock which is off by `offset`, such as `+8h`, `-30d` or `+5y`.
fn shifted_clock(offset: &str) -> Vec<(String, String)> {
    with_library([("FAKETIME", offset)])
}

fn with_library<const N: usize>(settings: [(&str, &str); N]) -> Vec<(String, String)> {
    // The loader only warns of a library that is missing.
    let mut date = Command::new("date");
    let year = date.arg("+%Y").env("LD_PRELOAD", LIBRARY).env("FAKETIME", "2001-06-01 00:00:00").succeeds();
    assert_eq!(year.trim(), "2001", "{LIBRARY} is not installed");
    let common = [("LD_PRELOAD", LIBRARY), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")];
    common.into_iter().chain(settings).map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

impl Cluster {
    /// Gives each of `members` a clock of its own, for [`Self::set_clock`]. The cluster must have run before, and be
    /// stopped.
    pub fn detach_clocks(&self, members: impl IntoIterator<Item = Member>) {
        let path = self.dir.join("cluster.json");
        let mut plan: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        for member in members {
            self.set_clock(member, "+0");
            let file = self.clock_file(member).display().to_string();
            let variables = with_library([("FAKETIME_TIMESTAMP_FILE", &file), ("FAKETIME_CACHE_DURATION", "1")]);
            let process = match member {
                Member::Operator => &mut plan["operator"],
                Member::Agent(node) => &mut plan["nodes"][node - 1],
            };
            let mut launcher = process["launcher"].as_array().cloned().unwrap_or_default();
            launcher.push(json!("env"));
            launcher.extend(variables.iter().map(|(name, value)| json!(format!("{name}={value}"))));
            process["launcher"] = launcher.into();
        }
        fs::write(path, plan.to_string()).unwrap();
    }

    /// Steps a detached clock to `offset` from the right time. A process that runs sees it within two seconds.
    pub fn set_clock(&self, member: impl Into<Member>, offset: &str) {
        let file = self.clock_file(member.into());
        fs::write(file.with_extension("new"), offset)
            .and_then(|()| fs::rename(file.with_extension("new"), file))
            .unwrap();
    }

    fn clock_file(&self, member: Member) -> PathBuf {
        self.scratch.path().join(format!("clock-{member}"))
    }

    /// As [`Self::start_again`], with the clock of every process off by `offset`.
    pub fn start_again_at(&self, offset: &str) {
        self.start_with(self.up().envs(shifted_clock(offset)));
    }

    /// As [`Self::drover`], with a clock that is off by `offset`.
    pub fn drover_at(&self, offset: &str, args: &[&str]) -> Command {
        let mut command = self.drover(args);
        command.envs(shifted_clock(offset));
        command
    }
}
