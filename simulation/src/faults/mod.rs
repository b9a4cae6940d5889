//! What goes wrong in a run. A fault is a function that does its harm, waits, and undoes what an administrator would.
//! Each runs in a thread of its own, so that they overlap.

mod backups;
mod disks;
mod edits;
mod network;
mod processes;
mod strike;

use std::thread::sleep;
use std::time::Duration;

use self::strike::{Board, Strike};
use crate::machine::{self, Watched, draw, one_in};
use crate::trace::note;
use crate::world::{HISTORY, World};

const MOST_AT_ONCE: usize = 3;
const GAP: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(1)];
const CALM_ONE_IN: u32 = 100;
/// Longer than changes take to become durable by themselves.
const CALM: Duration = Duration::from_secs(8);

/// It gives `None` if another fault has what it needs.
type Kind = fn(&mut Strike) -> Option<()>;

macro_rules! kinds {
    ($($weight:literal $module:ident::$name:ident,)*) => {
        /// Each with its name, and how often it comes.
        const KINDS: &[(&str, Kind, u32)] = &[$((stringify!($name), $module::$name, $weight),)*];
    };
}

kinds! {
    8 processes::agent_crash,
    4 processes::agent_pause,
    2 processes::mount_death,
    6 processes::power_loss,
    1 processes::blackout,
    3 processes::operator_crash,
    2 processes::operator_pause,
    2 processes::failover,
    3 processes::clock_step,
    6 network::partition,
    3 network::isolation,
    3 network::delay,
    3 disks::full_disk,
    1 disks::full_pool,
    2 disks::failing_disk,
    2 disks::hung_disk,
    2 disks::unmounted_disk,
    1 disks::shared_disk,
    4 disks::bit_rot,
    2 disks::wiped_disk,
    3 edits::drain,
    3 edits::pool_edit,
    1 edits::small_pool,
    4 edits::policy_edit,
    2 edits::budget_edit,
    2 edits::lineage_edit,
    1 edits::volume_growth,
    1 edits::trash_emptying,
    3 backups::snapshot,
    2 backups::restore,
    2 backups::undone_restore,
}

/// Each run leaves some kinds out and favours others, so that rare pairs come together.
fn draw_mix(rng: &mut fastrand::Rng) -> Vec<(&'static str, Kind)> {
    let mut share =
        |&(name, kind, weight): &(_, _, u32)| vec![(name, kind); (weight * [0, 1, 1, 4][rng.usize(..4)]) as usize];
    // The first kind is never left out, so the mix is never empty.
    KINDS.iter().flat_map(&mut share).chain([(KINDS[0].0, KINDS[0].1)]).collect()
}

/// Lets the cluster recover, and then run with no fault.
fn calm(world: &World, board: &Watched<Board>) {
    board.wait(|board| (board.running == 0).then_some(()));
    let (catalog, operator) = (&world.cluster.settings.catalog, &world.cluster.settings.operator);
    sleep(catalog.patience + Duration::from_secs(operator.node_timeout.into()));
    let Ok(status) = world.cluster.check_all_in_use() else { return };
    if status.hazards.iter().all(|hazard| hazard.kind == "WritesSetAside") {
        let began = machine::now();
        note!("CALM");
        sleep(CALM);
        let lasted = began..machine::now();
        HISTORY.with(|history| history.calms.push(lasted));
    }
}

/// Returns when `count` faults have come and gone.
pub fn inject(world: &'static World, count: u32) {
    let (mix, board): (_, &Watched<Board>) = (draw(draw_mix), Box::leak(Box::default()));
    while board.with(|board| board.struck) < count {
        sleep(machine::between(GAP[0], GAP[1]));
        if one_in(CALM_ONE_IN) {
            calm(world, board);
        }
        let (name, kind) = mix[draw(|rng| rng.usize(..mix.len()))];
        let struck = board.wait(|board| (board.running < MOST_AT_ONCE).then_some(board.struck));
        let mut strike = Strike::new(world, board, name);
        let running = std::thread::spawn(move || kind(&mut strike));
        while board.with(|board| board.struck) == struck && !running.is_finished() {
            sleep(GAP[0]);
        }
    }
    board.wait(|board| (board.running == 0).then_some(()));
}
