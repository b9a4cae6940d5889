//! The faults, and the seeded schedule of them. Each takes away at most one node's data, as the policy allows.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use drover_e2e::{Cluster, Member, files};
use fastrand::Rng;
use rustix::fs::FallocateFlags;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill(Member),
    /// Killed, and kept from starting.
    Outage(Member),
    KillEverything,
    Pause(Member),
    /// A host is cut off from all others. Host 0 is the operator's.
    Isolate(usize),
    Cut(usize, usize),
    /// The first host hears nothing from the second, which still hears it.
    Deafen(usize, usize),
    FlipBits(usize),
    FillDisk(usize),
    Wipe(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub fault: Fault,
    pub lasts: Duration,
    /// A process that is killed while the fault lasts.
    pub meanwhile: Option<Member>,
}

/// Every run of twelve has each kind of fault, in an order of its own.
pub fn schedule(seed: u64, count: usize, nodes: usize) -> Vec<Event> {
    let (mut random, mut events) = (Rng::with_seed(seed), Vec::new());
    let member = |host| if host == 0 { Member::Operator } else { Member::Agent(host) };
    while events.len() < count {
        let mut kinds: Vec<u8> = (0..12).collect();
        random.shuffle(&mut kinds);
        for kind in kinds {
            let (node, host) = (random.usize(1..=nodes), random.usize(..=nodes));
            let other = (host + random.usize(1..=nodes)) % (nodes + 1);
            let fault = match kind {
                0 | 1 => Fault::Kill(Member::Agent(node)),
                2 => Fault::Kill(Member::Operator),
                3 => Fault::Outage(member(host)),
                4 => Fault::KillEverything,
                5 => Fault::Pause(member(host)),
                6 => Fault::Isolate(host),
                7 => Fault::Cut(host, other),
                8 => Fault::Deafen(host, other),
                9 => Fault::FlipBits(node),
                10 => Fault::FillDisk(node),
                _ => Fault::Wipe(node),
            };
            // One in four outlasts every timeout, so that sessions end and repair begins.
            let millis = if random.u8(..4) == 0 { random.u64(6000..9000) } else { random.u64(200..2500) };
            let victim =
                if matches!(fault, Fault::FlipBits(_) | Fault::FillDisk(_) | Fault::Wipe(_)) { 0 } else { other };
            let meanwhile = (random.u8(..4) == 0).then(|| member(victim));
            events.push(Event { fault, lasts: Duration::from_millis(millis), meanwhile });
        }
    }
    events.truncate(count);
    events
}

pub struct Injector<'a> {
    pub cluster: &'a Cluster,
    pub random: Rng,
    /// The names of block files that were damaged, on whichever node. No other copy of those blocks is.
    pub flipped: BTreeSet<OsString>,
}

impl Injector<'_> {
    /// Returns when the fault is over, except that after `KillEverything` the caller must start the cluster.
    pub fn inject(&mut self, event: Event) {
        let (cluster, network) = (self.cluster, self.cluster.network());
        let last = || {
            sleep(event.lasts / 2);
            event.meanwhile.into_iter().for_each(|member| cluster.kill(member));
            sleep(event.lasts / 2);
        };
        match event.fault {
            Fault::Kill(member) => [Some(member), event.meanwhile].into_iter().flatten().for_each(|m| cluster.kill(m)),
            Fault::KillEverything => cluster.crash(),
            Fault::Outage(member) => {
                cluster.take_down(member);
                last();
                cluster.bring_up(member);
            }
            Fault::Pause(member) => {
                cluster.pause(member);
                last();
                cluster.resume(member);
            }
            Fault::Isolate(_) | Fault::Cut(..) | Fault::Deafen(..) => {
                match event.fault {
                    Fault::Cut(a, b) => network.cut(a, b),
                    Fault::Deafen(a, b) => network.deafen(a, &[b]),
                    Fault::Isolate(host) => network.isolate(host),
                    _ => unreachable!(),
                }
                last();
                network.heal();
            }
            Fault::FlipBits(node) => self.flip_bits(&cluster.disks(node)),
            Fault::FillDisk(node) => {
                let _ballast = fill(&cluster.disks(node).join("data"));
                last();
            }
            Fault::Wipe(node) => {
                cluster.take_down(node);
                cluster.wipe_devices(node);
                last();
                cluster.bring_up(node);
            }
        }
    }

    /// Flips bits anywhere in some block files: in data, checksums or headers.
    fn flip_bits(&mut self, disks: &Path) {
        let mut blocks = files::walk(disks);
        blocks.retain(|(path, metadata)| {
            let is_block = metadata.len() > 0 && path.parent().unwrap().ends_with("blocks");
            is_block && !self.flipped.contains(block_name(path))
        });
        self.random.shuffle(&mut blocks);
        for (path, metadata) in blocks.into_iter().take(6) {
            // The agent may have removed or renamed it since.
            let Ok(file) = File::options().read(true).write(true).open(&path) else { continue };
            self.flipped.insert(block_name(&path).to_owned());
            for _ in 0..8 {
                let (offset, mut byte) = (self.random.u64(..metadata.len()), [0]);
                if file.read_exact_at(&mut byte, offset).is_ok() {
                    file.write_all_at(&[byte[0] ^ 1 << self.random.u8(..8)], offset).unwrap();
                }
            }
        }
    }
}

fn block_name(path: &Path) -> &std::ffi::OsStr {
    path.file_stem().unwrap()
}

/// Takes all free space of a filesystem, until the file is dropped.
fn fill(dir: &Path) -> File {
    let (ballast, mut len) = (tempfile::tempfile_in(dir).unwrap(), 0);
    for step in [256 << 20, 1 << 20, 4096] {
        while rustix::fs::fallocate(&ballast, FallocateFlags::empty(), len, step).is_ok() {
            len += step;
        }
    }
    ballast
}
