//! Keeps one process running.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::local::replace;
use crate::output::{FAILURE_PREFIX, note};

/// A process that fails after running this long is not failing in a loop.
const SETTLED: Duration = Duration::from_secs(10);
const LONGEST_BACKOFF: Duration = Duration::from_secs(4);
const DOWN_POLL: Duration = Duration::from_millis(200);
const STOP_PATIENCE: Duration = Duration::from_secs(60);
const LOG_LIMIT_BYTES: u64 = 16 << 20;
const LOG_POLL: Duration = Duration::from_secs(5);

/// While a file `down` is in a process's directory, the process is not started.
pub fn is_held_down(home: &Path) -> bool {
    home.join("down").exists()
}

pub struct Program {
    pub name: String,
    /// Holds its `pid` and its `log`.
    pub home: PathBuf,
    pub words: Vec<OsString>,
}

pub struct Child {
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Child {
    /// Each time the process fails by itself, the cause is offered to `failures`.
    pub fn start(program: Program, failures: mpsc::Sender<String>) -> Self {
        let stop = CancellationToken::new();
        Self { stop: stop.clone(), task: tokio::spawn(async move { program.supervise(&stop, &failures).await }) }
    }

    /// Sends SIGTERM, and returns when the process has ended.
    pub async fn stop(self) {
        self.stop.cancel();
        self.task.await.ok();
    }
}

impl Program {
    async fn supervise(&self, stop: &CancellationToken, failures: &mpsc::Sender<String>) {
        let mut backoff = Duration::ZERO;
        while !stop.is_cancelled() {
            if is_held_down(&self.home) {
                stop.run_until_cancelled(sleep(DOWN_POLL)).await;
                continue;
            }
            let started = Instant::now();
            let outcome = self.run(stop).await;
            fs::remove_file(self.home.join("pid")).ok();
            let failure = match outcome {
                Ok(status) if status.success() || status.signal() == Some(Signal::KILL.as_raw()) => None,
                Ok(status) if status.signal() == Some(Signal::TERM.as_raw()) => None,
                Ok(status) => Some(self.last_words(status)),
                Err(error) => Some(format!("{error:#}")),
            };
            let Some(cause) = failure else {
                if !stop.is_cancelled() {
                    note(&format!("{} was stopped", self.name));
                }
                backoff = Duration::ZERO;
                continue;
            };
            let failure = format!("{} failed: {cause}", self.name);
            if failures.try_send(failure.clone()).is_err_and(|_| failures.is_closed()) {
                note(&failure);
            }
            if started.elapsed() >= SETTLED {
                backoff = Duration::ZERO;
            }
            stop.run_until_cancelled(sleep(backoff)).await;
            backoff = (backoff * 2).clamp(Duration::from_millis(250), LONGEST_BACKOFF);
        }
    }

    async fn run(&self, stop: &CancellationToken) -> anyhow::Result<ExitStatus> {
        let path = self.home.join("log");
        let open =
            || fs::create_dir_all(&self.home).and_then(|()| File::options().append(true).create(true).open(&path));
        let log = open().with_context(|| format!("cannot write {}", path.display()))?;
        self.trim_log(&log);
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
        // In a group of its own it is out of reach of Ctrl-C, and goes on serving until the volumes are unmounted.
        command.process_group(0).kill_on_drop(true);
        let mut child = command.spawn().with_context(|| format!("cannot run {}", self.words[0].display()))?;
        let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed())).context("it has no process id")?;
        // On a full disk the process must run all the same, or nothing could be deleted.
        if let Err(error) = replace(&self.home.join("pid"), &format!("{}\n", pid.as_raw_pid()), false) {
            note(&format!("{error:#}"));
        }
        loop {
            tokio::select! {
                status = child.wait() => return Ok(status?),
                () = sleep(LOG_POLL) => self.trim_log(&log),
                () = stop.cancelled() => break,
            }
        }
        kill_process(pid, Signal::TERM).and_then(|()| kill_process(pid, Signal::CONT)).ok();
        let late = || format!("it had not stopped after {STOP_PATIENCE:?}, and was killed");
        Ok(timeout(STOP_PATIENCE, child.wait()).await.ok().with_context(late)??)
    }

    fn trim_log(&self, log: &File) {
        if log.metadata().is_ok_and(|metadata| metadata.len() > LOG_LIMIT_BYTES) {
            fs::copy(self.home.join("log"), self.home.join("log.old")).ok();
            log.set_len(0).ok();
        }
    }

    /// The sentence with which the process gave up.
    fn last_words(&self, status: ExitStatus) -> String {
        let (path, mut tail) = (self.home.join("log"), Vec::new());
        if let Ok(mut log) = File::open(&path) {
            // A shorter log is read from its start.
            log.seek(SeekFrom::End(-4096)).ok();
            log.read_to_end(&mut tail).ok();
        }
        let tail = String::from_utf8_lossy(&tail);
        let mut lines = tail.lines().rev();
        let sentence = match status.code() {
            Some(1) => lines.take(8).find_map(|line| line.strip_prefix(FAILURE_PREFIX)),
            Some(2) => lines.find_map(|line| line.strip_prefix("error: ")),
            _ => None,
        };
        sentence.map_or_else(|| format!("it ended with {status}; see {}", path.display()), str::to_owned)
    }
}
