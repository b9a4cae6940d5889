//! Hosts and their processes, and the faults that stop them.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Machine;
use super::disk::{Disk, DiskId};
use super::scheduler::{Channel, ThreadId};

const ROOT_DISK_BYTES: u64 = 256 << 20;
/// What wall clocks show as a run begins.
const FIRST_WALL_TIME: Duration = Duration::from_secs(1_800_000_000);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub(super) usize);

impl HostId {
    /// On the loopback range, though no packet leaves this process.
    pub fn address(self) -> Ipv4Addr {
        Ipv4Addr::new(127, 77, 0, self.0 as u8)
    }

    pub fn name(self) -> String {
        super::with(|machine| machine.hosts[self.0].name.clone())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pid(pub(super) usize);

pub struct Host {
    pub name: String,
    pub is_on: bool,
    /// What its wall clock is ahead of the run's.
    pub wall_clock: Duration,
    /// Each mount point, with its disk. A later one covers an earlier.
    pub mounts: Vec<(String, DiskId)>,
}

pub enum State {
    Running,
    /// With the threads that would have run.
    Paused(Vec<ThreadId>),
    Dead,
}

pub struct Process {
    pub host: HostId,
    pub state: State,
    /// It is paused just before its effect on a disk or the network with this number.
    pub steps_left: Option<u32>,
}

impl Machine {
    pub fn add_host(&mut self, name: &str) -> HostId {
        let mounts = vec![(String::new(), self.add_disk(ROOT_DISK_BYTES))];
        self.hosts.push(Host { name: name.into(), is_on: false, wall_clock: FIRST_WALL_TIME, mounts });
        let host = HostId(self.hosts.len() - 1);
        self.power_on(host);
        host
    }

    pub fn add_disk(&mut self, capacity_bytes: u64) -> DiskId {
        self.disks.push(Disk::new(capacity_bytes));
        self.disks.len() - 1
    }

    pub fn root_disk(&self, host: HostId) -> DiskId {
        self.hosts[host.0].mounts[0].1
    }

    /// With no disk, it unmounts what is there.
    pub fn mount(&mut self, host: HostId, point: &str, disk: Option<DiskId>) {
        let mounts = &mut self.hosts[host.0].mounts;
        mounts.retain(|(taken, _)| taken != point);
        mounts.extend(disk.map(|disk| (point.into(), disk)));
        let line = |(point, disk): &(String, DiskId)| {
            format!("{disk} 0 8:{disk} / /{} rw - ext4 /dev/disk{disk} rw\n", point.trim_start_matches('/'))
        };
        let (table, root): (String, _) = (mounts.iter().map(line).collect(), mounts[0].1);
        self.disks[root].install(point, None);
        self.disks[root].install("/proc/self/mountinfo", Some(table.as_bytes()));
    }

    pub fn power_on(&mut self, host: HostId) {
        let (root, boot) = (self.root_disk(host), format!("{:032x}\n", self.rng.u128(..)));
        self.disks[root].install("/proc/sys/kernel/random/boot_id", Some(boot.as_bytes()));
        self.hosts[host.0].is_on = true;
        self.answer_probes(host);
    }

    /// Its peers are told nothing, and its disks keep only some of what was not synced.
    pub fn power_off(&mut self, host: HostId) {
        self.hosts[host.0].is_on = false;
        self.kill_all(host);
        self.drop_packets_of(host);
        for &(_, disk) in &self.hosts[host.0].mounts {
            // A disk that two hosts see has its own power.
            if self.hosts.iter().all(|other| !other.is_on || other.mounts.iter().all(|mount| mount.1 != disk)) {
                self.disks[disk].lose_power(&mut self.rng, self.scheduler.now);
            }
        }
    }

    /// Sets the wall clock to be this far from the true time.
    pub fn step_clock(&mut self, host: HostId, seconds: i64) {
        self.hosts[host.0].wall_clock = Duration::from_secs(FIRST_WALL_TIME.as_secs().saturating_add_signed(seconds));
    }

    pub(super) fn add_process(&mut self, host: HostId) -> Pid {
        self.processes.push(Process { host, state: State::Running, steps_left: None });
        Pid(self.processes.len() - 1)
    }

    pub fn is_alive(&self, pid: Pid) -> bool {
        !matches!(self.processes[pid.0].state, State::Dead)
    }

    pub fn kill(&mut self, pid: Pid) {
        self.processes[pid.0].state = State::Dead;
        self.close_all(pid);
        self.scheduler.wake(Channel::Process(pid), usize::MAX);
    }

    pub fn kill_all(&mut self, host: HostId) {
        for pid in (0..self.processes.len()).map(Pid) {
            if self.processes[pid.0].host == host && self.is_alive(pid) {
                self.kill(pid);
            }
        }
    }

    pub fn pause(&mut self, pid: Pid) {
        if let state @ State::Running = &mut self.processes[pid.0].state {
            *state = State::Paused(Vec::new());
        }
    }

    pub fn resume(&mut self, pid: Pid) {
        if let State::Paused(held) = &mut self.processes[pid.0].state {
            for id in std::mem::take(held) {
                self.scheduler.unblock(id, self.scheduler.threads[id].timed_out);
            }
            self.processes[pid.0].state = State::Running;
        }
    }
}
