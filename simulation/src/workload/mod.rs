//! The programs on each node. They all use the same few files and directories, so that leases keep changing hands.

mod cached;
mod changes;
pub mod client;
mod content;
pub mod items;
pub mod pages;
mod rush;

use std::thread::sleep;
use std::time::Duration;

use self::client::{Client, Outcome};
use self::items::{DOCUMENTS, PAGES};
use crate::cluster::settings::LEAST_NODES;
use crate::machine::{self, Watched, draw, one_in};
use crate::model::history::{Item, Key, Time};

/// Between a program's rounds.
const PAUSE: [Duration; 2] = [Duration::from_millis(8), Duration::from_secs(4)];
/// With no new fault for this long, programs pause as long again. A fault that lasts minutes then costs little.
const LULL: Duration = Duration::from_secs(16);
const LONGEST_LINGER: Duration = Duration::from_secs(8);
/// Programs go on to a new log and a new directory of names this often. The old ones go cold, and are compacted.
const ROTATION: Duration = Duration::from_secs(8);

/// How a run's programs differ from those of others.
#[derive(Clone, Copy, Debug)]
pub struct Habits {
    /// A node that loses a lock applies none of its unsent changes, so runs with no lock reach other code.
    pub takes_locks: bool,
    pub syncs_one_in: u32,
    /// Each rotation begins with a rush, in which nodes change one thing jointly.
    pub rushes: bool,
    /// Half of what they do goes through the kernel's pages.
    pub shares_pages: bool,
}

impl Habits {
    pub fn draw(rng: &mut fastrand::Rng) -> Self {
        let (takes_locks, syncs_one_in) = (rng.bool(), [2, 5, 20][rng.usize(..3)]);
        Self { takes_locks, syncs_one_in, rushes: rng.u8(..3) == 0, shares_pages: rng.u8(..3) == 0 }
    }
}

#[derive(Default)]
pub struct Control {
    pub era: u32,
    pub is_over: bool,
    /// When the last fault began.
    pub last_fault: Time,
}

pub fn rotation() -> u32 {
    (machine::now().as_secs() / ROTATION.as_secs()) as u32
}

fn any_item(habits: Habits, is_read: bool) -> Item {
    let latest = rotation();
    draw(|rng| {
        let number = if is_read && rng.bool() { rng.u32(..=latest) } else { latest };
        match rng.u8(..16) {
            0..4 => Item::Document(rng.u32(..DOCUMENTS)),
            4..8 => Item::Page(rng.u32(..PAGES)),
            8 => Item::Xattr,
            9 => Item::Mtime,
            10 if habits.takes_locks => Item::Guarded,
            10..14 => Item::Log(number),
            _ => Item::Names(number),
        }
    })
}

fn share_pages(client: &Client, era: u32, habits: Habits) -> Outcome<()> {
    let (stream, cell) = (rotation(), |node, lane| Key { era, item: pages::cell_of(node, lane) });
    let writer = 1 + stream as usize % LEAST_NODES;
    match draw(|rng| rng.u8(..4)) {
        _ if (client.node, client.lane) == (writer, 0) && one_in(2) => client.lead(era, stream, 4),
        0 => client.follow(era, stream, writer, 50),
        1 => {
            let (node, lane) = draw(|rng| (rng.usize(1..=LEAST_NODES), rng.usize(..2)));
            client.observe(cell(node, lane), Duration::ZERO)
        }
        _ => client.put(cell(client.node, client.lane), one_in(habits.syncs_one_in)),
    }
}

/// One program, until the run is over. It carries on after any error.
pub fn run(client: &Client, habits: Habits, control: &Watched<Control>) {
    let mut is_rush = false;
    while let Some(era) = control.with(|control| (!control.is_over).then_some(control.era)) {
        let key = |is_read| Key { era, item: any_item(habits, is_read) };
        let _ = match draw(|rng| rng.u8(..20)) {
            _ if is_rush => client.rush(era, rotation(), habits.syncs_one_in),
            _ if habits.shares_pages && one_in(2) => share_pages(client, era, habits),
            0 => client.rearrange(era),
            1 => client.observe(key(true), machine::between(PAUSE[0], LONGEST_LINGER)),
            2..9 => client.observe(key(true), Duration::ZERO),
            _ => client.put(key(false), one_in(habits.syncs_one_in)),
        };
        let is_lull = machine::now() > control.with(|control| control.last_fault) + LULL;
        let pause = if is_lull { LULL } else { machine::between(PAUSE[0], PAUSE[1]) };
        let next_rotation = (ROTATION * (rotation() + 1)).saturating_sub(machine::now());
        is_rush = habits.rushes && !is_lull && next_rotation <= pause;
        sleep(if is_rush { next_rotation } else { pause });
    }
}
