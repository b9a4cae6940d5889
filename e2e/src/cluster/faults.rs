//! Stopping, killing and pausing a cluster's processes.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::{Cluster, Member};
use crate::process::{is_running, is_stopped};
use crate::{CommandExt, Disk, Signal, signal, wait_for, wait_until};

impl Cluster {
    /// Stops the cluster as Ctrl-C does, and checks that it ended well.
    pub fn stop(&self) {
        self.stop_with(Signal::INT);
    }

    pub fn stop_with(&self, which: Signal) {
        let mut supervisor = self.take_supervisor();
        supervisor.signal(which);
        let status = supervisor.wait();
        assert!(status.success(), "`drover up` ended with {status}");
    }

    /// Kills every process at once, and leaves the dead mounts where they are.
    pub fn crash(&self) {
        let pids: Vec<u32> = self.members().filter_map(|member| self.try_pid(member)).collect();
        let mut supervisor = self.take_supervisor();
        supervisor.signal(Signal::KILL);
        pids.iter().for_each(|&pid| signal(pid, Signal::KILL));
        supervisor.wait();
        wait_until("the killed processes to end", || !pids.iter().any(|&pid| is_running(pid)));
    }

    /// The id of a process that runs.
    pub fn pid(&self, member: impl Into<Member>) -> u32 {
        let member = member.into();
        wait_for(&format!("{member} to run"), || self.try_pid(member).ok_or_else(|| "it does not".to_owned()))
    }

    pub fn try_pid(&self, member: impl Into<Member>) -> Option<u32> {
        fs::read_to_string(self.home(member).join("pid")).ok()?.trim().parse().ok().filter(|&pid| is_running(pid))
    }

    /// Sends `kill -9`, and returns once the process is gone. The supervisor starts it again.
    pub fn kill(&self, member: impl Into<Member>) {
        self.end(member, Signal::KILL);
    }

    /// Sends a signal that ends the process, and returns once it is gone.
    pub fn end(&self, member: impl Into<Member>, which: Signal) {
        let pid = self.pid(member);
        signal(pid, which);
        wait_until("the process to end", || !is_running(pid));
    }

    /// Kills a process, and keeps it from being started again until [`bring_up`](Self::bring_up).
    pub fn take_down(&self, member: impl Into<Member>) {
        let member = member.into();
        self.pid(member);
        fs::write(self.home(member).join("down"), "").unwrap();
        self.kill(member);
    }

    /// Returns when the process says that it is ready.
    pub fn bring_up(&self, member: impl Into<Member>) {
        let member = member.into();
        fs::remove_file(self.home(member).join("down")).unwrap();
        self.wait_ready(member);
    }

    /// Returns once every thread has stopped. Until then the process may still answer a call.
    pub fn pause(&self, member: impl Into<Member>) {
        let pid = self.pid(member);
        signal(pid, Signal::STOP);
        wait_until("the process to stop", || is_stopped(pid));
    }

    pub fn resume(&self, member: impl Into<Member>) {
        signal(self.pid(member), Signal::CONT);
    }

    /// Empties every device of a node whose agent is not running.
    pub fn wipe_devices(&self, node: usize) {
        assert_eq!(self.try_pid(node), None, "node {node} is running");
        for device in fs::read_dir(self.disks(node)).unwrap() {
            for entry in fs::read_dir(device.unwrap().path()).unwrap() {
                let path = entry.unwrap().path();
                if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
            }
        }
    }

    /// Unmounts a node's disk, even while it is in use, and keeps it for [`replug`](Self::replug).
    pub fn unplug(&self, node: usize, name: &str) {
        let (point, aside) = self.disk_places(node, name);
        Command::new("mount").arg("--bind").arg(&point).arg(aside).succeeds();
        Command::new("umount").arg("--lazy").arg(point).succeeds();
    }

    pub fn replug(&self, node: usize, name: &str) {
        let (point, aside) = self.disk_places(node, name);
        Command::new("mount").arg("--bind").arg(aside).arg(point).succeeds();
    }

    fn disk_places(&self, node: usize, name: &str) -> (PathBuf, PathBuf) {
        (self.disks(node).join(name), self.scratch.directory(&format!("unplugged-{node}-{name}")))
    }

    /// Changes the limits of a disk that had some from the start.
    pub fn throttle(&self, node: usize, name: &str, disk: Disk) {
        self.groups[&node].limit(&self.disks(node).join(name), &disk);
    }
}
