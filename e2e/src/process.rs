//! Running programs, and looking at processes.

use std::env;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::wait_for;

/// `DROVER_BIN`, or the `drover` that cargo built in the same profile as this test.
pub fn drover_binary() -> PathBuf {
    let beside = || env::current_exe().unwrap().ancestors().nth(2).unwrap().join("drover");
    let path = env::var_os("DROVER_BIN").map_or_else(beside, PathBuf::from);
    assert!(path.is_file(), "{} is missing: run `cargo build` first", path.display());
    path
}

pub trait CommandExt {
    /// Runs to the end, whatever the exit status, with `input` on its standard input.
    fn feed(&mut self, input: &[u8]) -> Output;
    /// Runs a command that must succeed, and returns its standard output.
    fn succeeds(&mut self) -> String;
    /// Runs a command that must fail, and returns its standard error.
    fn fails(&mut self) -> String;
}

impl CommandExt for Command {
    #[track_caller]
    fn feed(&mut self, input: &[u8]) -> Output {
        let spawned = self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|error| panic!("cannot run {self:?} (`make tools` installs it): {error}"));
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            // A program may end without reading its input.
            scope.spawn(move || stdin.write_all(input).ok());
            child.wait_with_output().unwrap()
        })
    }

    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.feed(b"");
        let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success(), "{self:?} ended with {}:\n{stdout}{stderr}", output.status);
        stdout.into_owned()
    }

    #[track_caller]
    fn fails(&mut self) -> String {
        let output = self.feed(b"");
        assert!(!output.status.success(), "{self:?} succeeded:\n{}", String::from_utf8_lossy(&output.stdout));
        String::from_utf8_lossy(&output.stderr).into_owned()
    }
}

/// A program in the background, in a process group of its own, which is killed when this is dropped.
pub struct Process {
    pub child: Child,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, which: Signal) {
        signal(self.pid(), which);
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.child.try_wait().unwrap().ok_or_else(|| "it still runs".to_owned()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // No waiting here: a process that is stuck in a mount ends only when the cleanup removes the mount.
        if let Ok(None) = self.child.try_wait() {
            kill_process_group(Pid::from_child(&self.child), Signal::KILL).ok();
        }
    }
}

/// Does nothing to a process that has ended.
pub fn signal(pid: u32, which: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), which).ok();
}

/// A size from `/proc/PID/status`, such as `VmRSS`, or `VmHWM` for its peak.
pub fn memory_bytes(pid: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

/// The processor time that a process has used, in user and system mode.
pub fn cpu_seconds(pid: u32) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    stat(pid).unwrap()[11..13].iter().map(|ticks| ticks.parse::<f64>().unwrap() / TICKS_PER_SECOND).sum()
}

/// The fields of `/proc/PID/stat` that follow the name: the state comes first.
pub(crate) fn stat(pid: u32) -> Option<Vec<String>> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(text.rsplit_once(") ")?.1.split(' ').map(str::to_owned).collect())
}

fn thread_states(pid: u32) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.filter_map(|thread| stat(thread.file_name().to_str()?.parse().ok()?)?.into_iter().next())
}

pub(crate) fn is_running(pid: u32) -> bool {
    stat(pid).is_some_and(|fields| fields[0] != "Z")
}

/// A thread that waits for a disk stops before it runs another instruction of the program, if any other has stopped.
pub(crate) fn is_stopped(pid: u32) -> bool {
    let states: Vec<_> = thread_states(pid).collect();
    states.iter().all(|state| !matches!(&**state, "R" | "S")) && states.iter().any(|state| state != "D")
        || states.is_empty()
}
