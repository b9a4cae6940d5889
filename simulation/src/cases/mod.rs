//! Runs that follow a script, with the product's own timeouts.

mod pages;
mod regressions;
mod sharing;
mod waits;

use std::thread::sleep;
use std::time::Duration;

use crate::cluster::settings::Settings;
use crate::model::history::Effect;
use crate::world::{self, World};

type Script = fn(&'static World) -> anyhow::Result<()>;

macro_rules! cases {
    ($($module:ident::$name:ident,)*) => {
        pub const CASES: &[(&str, Script)] = &[$((stringify!($name), $module::$name),)*];
    };
}

cases! {
    waits::dead_nodes,
    waits::slow_restart,
    waits::no_operator,
    waits::too_few_nodes,
    regressions::rebooted_holder,
    regressions::grown_block,
    regressions::late_stat,
    regressions::deposed_leader,
    regressions::close_while_reconnecting,
    regressions::brief_unmount,
    regressions::unmount_while_opening,
    regressions::repeated_open,
    regressions::unsent_space,
    regressions::slow_backup,
    sharing::crowded_failover,
    sharing::locked_directory,
    sharing::unconfirmed_sync,
    sharing::torn_sync,
    sharing::crashed_append,
    pages::shared_page,
    pages::followed_stream,
}

pub fn run(name: &str) -> anyhow::Result<&'static World> {
    let (_, script) = CASES.iter().find(|(known, _)| *known == name).expect("a name that was parsed");
    let world = World::start(Settings::usual(), None)?;
    // For all nodes to join.
    sleep(Duration::from_secs(10));
    world::begin_fault(None, &[Effect::Wait, Effect::SessionLoss]);
    script(world).map(|()| world)
}
