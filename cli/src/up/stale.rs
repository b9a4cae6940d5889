//! Clears what a run that was killed left behind.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use drover_csi::keeper;
use rustix::process::{Pid, Signal, kill_process};

use super::mounts::discard;

const KILL_PATIENCE: Duration = Duration::from_secs(30);

/// The caller must hold the directory's lock, so that none of this belongs to a run that is alive.
pub async fn clear(dir: &Path) -> anyhow::Result<()> {
    abort_mounts(dir)?;
    for home in fs::read_dir(dir)?.flatten().map(|entry| entry.path()) {
        let name = home.file_name().unwrap_or_default().as_bytes();
        if name == b"operator" || name.starts_with(b"node-") {
            end_process(&home).await?;
            fs::read_dir(home.join("mnt")).into_iter().flatten().flatten().for_each(|point| discard(&point.path()));
        }
    }
    Ok(())
}

/// A child ends with its supervisor, but may not have finished ending, and then still holds its ports and files.
async fn end_process(home: &Path) -> anyhow::Result<()> {
    let file = home.join("pid");
    let number = fs::read_to_string(&file).ok().and_then(|text| text.trim().parse::<i32>().ok());
    let Some(pid) = number.filter(|&number| number > 0).and_then(Pid::from_raw) else { return Ok(()) };
    let process = PathBuf::from(format!("/proc/{}", pid.as_raw_pid()));
    // The id may have gone to another process since. Ours has `--parent`, and its own directory, on its command line.
    let command = fs::read(process.join("cmdline")).unwrap_or_default();
    let words = || command.split(|&byte| byte == 0).map(|word| Path::new(OsStr::from_bytes(word)));
    let is_ours = words().any(|word| word == "--parent") && words().any(|word| word.starts_with(home));
    if is_ours {
        kill_process(pid, Signal::KILL).ok();
    }
    // One that is already dying has no command line, and is done once it is a zombie with no other thread.
    let is_dying = || {
        let status = fs::read_to_string(process.join("status")).unwrap_or_default();
        let has = |line: &str| status.lines().any(|seen| seen.starts_with(line));
        (is_ours && !status.is_empty() || command.is_empty() && has("Name:\tdrover"))
            && !(has("State:\tZ") && status.contains("Threads:\t1\n"))
    };
    let deadline = Instant::now() + KILL_PATIENCE;
    while is_dying() {
        ensure!(Instant::now() < deadline, "process {} of an earlier run does not end", pid.as_raw_pid());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    fs::remove_file(&file).with_context(|| format!("cannot remove {}", file.display()))
}

/// Detaches every volume of the cluster, and fails the calls that wait in them.
pub fn abort_mounts(dir: &Path) -> anyhow::Result<()> {
    let points = keeper::mount_table()?.ours();
    Ok(points
        .iter()
        .filter(|point| point.ancestors().nth(3) == Some(dir))
        .try_for_each(|point| keeper::unmount(point))?)
}
