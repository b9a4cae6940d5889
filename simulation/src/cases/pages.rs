//! Nodes that share the pages of one file.

use std::thread::{sleep, spawn};
use std::time::Duration;

use anyhow::ensure;
use drover_proto::admin::UpdateVolume;

use super::waits::PAGE;
use crate::cluster::settings::VOLUME;
use crate::machine;
use crate::model::history::Key;
use crate::workload::client::{Client, Outcome};
use crate::workload::pages::cell_of;
use crate::world::{HISTORY, World};

/// Runs a program on each node, and `meanwhile` beside them.
pub fn on_each_node(
    world: &'static World,
    program: impl Fn(Client) -> Outcome<()> + Copy + Send + 'static,
    meanwhile: impl FnOnce(),
) -> Outcome<()> {
    let programs: Vec<_> = world.cluster.nodes.iter().map(|node| spawn(move || program(world.client(node)))).collect();
    meanwhile();
    programs.into_iter().try_for_each(|program| program.join().expect("no panic"))
}

fn fill_cells(client: Client) -> Outcome<()> {
    (0..20).try_for_each(|_| {
        let key = Key { item: cell_of(client.node, client.lane), ..PAGE };
        client.observe(key, Duration::ZERO).and_then(|()| client.put(key, true))
    })
}

/// Nodes keep what they store in one page, while their agents restart and when the volume is full.
pub fn shared_page(world: &'static World) -> anyhow::Result<()> {
    on_each_node(world, fill_cells, || {
        for node in world.cluster.nodes {
            sleep(Duration::from_millis(700));
            let agent = node.agent();
            machine::with(|machine| machine.kill(agent));
        }
    })?;
    let client = world.client(&world.cluster.nodes[0]);
    let size_bytes = Some(client.call("statfs", |volume, _| volume.usage())?.used_bytes);
    world.cluster.admin.call(UpdateVolume { name: VOLUME.into(), size_bytes, ..UpdateVolume::default() })?;
    Ok(on_each_node(world, fill_cells, || {})?)
}

/// Readers that keep a file open see each record before the header that tells of it.
pub fn followed_stream(world: &'static World) -> anyhow::Result<()> {
    for stream in 0..2 {
        world.client(&world.cluster.nodes[0]).lead(0, stream, 1)?;
        let program =
            move |it: Client| if it.node == 1 { it.lead(0, stream, 200) } else { it.follow(0, stream, 1, 2000) };
        on_each_node(world, program, || {})?;
    }
    ensure!(HISTORY.with(|history| history.followings.len()) == 2 * 3 * 201, "stale read: a record never came");
    Ok(())
}
