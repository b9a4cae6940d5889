//! A test's directory, and the promise that nothing of the test outlives it.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::process::{self, Process};

/// A directory under `TMPDIR`. It is removed, with the mounts below it and all that was registered, when this is
/// dropped or the test process dies. With `DROVER_KEEP` set the files stay.
pub struct Scratch {
    path: PathBuf,
    cleanup: Child,
}

impl Default for Scratch {
    fn default() -> Self {
        assert!(rustix::process::geteuid().is_root(), "the end-to-end tests mount filesystems, so they need root");
        let path = tempfile::Builder::new().prefix("drover-").tempdir().unwrap().keep().canonicalize().unwrap();
        // Some tests act as other users.
        fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
        let mut command = Command::new("bash");
        command.args(["-c", include_str!("cleanup.sh"), "cleanup"]).arg(&path).stdin(Stdio::piped()).process_group(0);
        Self { cleanup: command.spawn().expect("bash"), path }
    }
}

impl Scratch {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A new directory in this one.
    pub fn directory(&self, name: &str) -> PathBuf {
        let path = self.path.join(name);
        fs::create_dir_all(&path).unwrap();
        path
    }

    /// Starts a program that ends with the test at the latest.
    #[track_caller]
    pub fn spawn(&self, command: &mut Command) -> Process {
        let child = command.process_group(0).spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let started = &process::stat(child.id()).expect("a child that was not waited for")[19];
        self.register("process", &format!("{} {started}", child.id()));
        Process { child }
    }

    pub(crate) fn register(&self, kind: &str, name: &str) {
        self.cleanup.stdin.as_ref().unwrap().write_all(format!("{kind} {name}\n").as_bytes()).unwrap();
    }

    /// Differs from that of every other test on this machine.
    pub(crate) fn name(&self) -> &str {
        self.path.file_name().unwrap().to_str().unwrap()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the cleanup script's input first.
        self.cleanup.wait().ok();
    }
}
