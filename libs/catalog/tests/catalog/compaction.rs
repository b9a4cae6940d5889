//! Compaction, with the test in the place of the agents. Each byte is known by the block and offset that it was first
//! written at, and every file must show the same bytes afterwards.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use drover_catalog::{Allowance, Compaction, Config, Error, Search, Shortage};
use drover_model::{BlockId, Change, Ino, Kind, Span};
use drover_proto::session::{Key, Level};

use crate::client::{Client, extent, inode};
use crate::rig::{Rig, assert_sound, config, eventually, impatient, pause};

/// All sizes here are multiples of this, so one stands for each byte in it.
const UNIT: u32 = 4096;

#[derive(Default)]
struct Agents(HashMap<BlockId, Vec<(BlockId, u32)>>);

impl Agents {
    fn read(&self, span: Span) -> impl Iterator<Item = (BlockId, u32)> + '_ {
        let rewritten = self.0.get(&span.block);
        (span.offset / UNIT..span.end() / UNIT)
            .map(move |at| rewritten.map_or((span.block, at), |units| units[at as usize]))
    }

    fn contents(&self, rig: &Rig) -> BTreeMap<(String, Ino, u64), (BlockId, u32)> {
        let mut contents = BTreeMap::new();
        for volume in rig.catalog.volumes() {
            let tree = rig.tree(&volume.name);
            for file in tree.walk(tree.resolve(b"/").unwrap()) {
                for extent in tree.extents(file.ino, 0) {
                    let places = extent.range().step_by(UNIT as usize).map(|at| (volume.name.clone(), file.ino, at));
                    contents.extend(places.zip(self.read(extent.span)));
                }
            }
        }
        contents
    }

    async fn write(&mut self, compaction: &Compaction) {
        let units: Vec<_> = compaction.parts.iter().flat_map(|&part| self.read(part)).collect();
        assert_eq!(units.len() as u32 * UNIT, compaction.len);
        self.0.insert(compaction.into, units);
        compaction.written("a".into()).await.unwrap();
    }

    /// Compacts until nothing is left to do, and says how many blocks that wrote.
    async fn settle(&mut self, rig: &Rig, client: &mut Client) -> usize {
        let before = self.contents(rig);
        for written in 0..10 {
            let Some(compaction) = plan(rig).await else { return written };
            self.write(&compaction).await;
            assert!(client.complying(compaction.finish()).await.unwrap() > 0);
            assert!(self.contents(rig) == before, "a file changed");
            assert_sound(&rig.catalog).await;
        }
        panic!("compaction does not come to an end");
    }
}

async fn plan(rig: &Rig) -> Option<Compaction> {
    // A look that finds nothing is followed by a rest.
    pause().await;
    rig.catalog.plan_compactions(1, HashSet::new()).await.unwrap().pop()
}

fn stored_bytes(rig: &Rig) -> u32 {
    rig.catalog.blocks().0.filter(|block| block.live_bytes > 0).map(|block| block.len).sum()
}

/// A file in a sealed block of 400 units, of which it keeps every fourth.
async fn sparse_file(client: &mut Client, name: &str) -> (Ino, BlockId) {
    let (ino, block) = client.write_file(name, 400 * UNIT).await;
    let unit = u64::from(UNIT);
    let holes = (0..100).map(|at| {
        vec![Change::Unmap { ino, start: (4 * at + 1) * unit, end: (4 * at + 4) * unit }, client.touch(ino, |_| ())]
    });
    let holes = holes.collect();
    client.send_batch(holes);
    client.applied().await;
    (ino, block)
}

#[tokio::test]
async fn dead_bytes_are_squeezed_out_of_a_volume_and_its_snapshot() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let ((file, first), (_, second)) = (sparse_file(&mut client, "a").await, sparse_file(&mut client, "b").await);
    let (_, full) = client.write_file("full", 300 * UNIT).await;
    client.complying(rig.create("s", Some("v"), true)).await;
    let (before, used) = (rig.tree("v").resolve(b"a").unwrap().attr, rig.used());

    assert_eq!(Agents::default().settle(&rig, &mut client).await, 1);
    assert_eq!((stored_bytes(&rig), rig.used()), (500 * UNIT, used));
    let after = inode(&client.acquire(Key::Inode(file), Level::Shared).await).attr;
    assert!(after.version > before.version && after == drover_model::Attr { version: after.version, ..before });
    eventually("the old blocks go", async || [first, second].iter().all(|&id| rig.catalog.is_garbage(id))).await;
    assert!(rig.catalog.block(full).is_some());
}

#[tokio::test]
async fn copies_of_one_range_hide_no_dead_bytes_and_stay_shared() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (file, block) = (client.make(Ino::ROOT, "f", Kind::File).await, client.new_block(400 * UNIT).await);
    for copy in 0..50 {
        client.map(file, extent(copy * 100 * u64::from(UNIT), block, (copy as u32 % 3) * UNIT, 10 * UNIT)).await;
    }
    client.apply(vec![Change::Seal { block }]).await;
    assert_eq!(Agents::default().settle(&rig, &mut client).await, 1);
    assert_eq!(stored_bytes(&rig), 12 * UNIT);
}

#[tokio::test]
async fn a_scattered_file_becomes_one_extent_and_tiny_blocks_become_one() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (file, block) = (client.make(Ino::ROOT, "f", Kind::File).await, client.new_block(600 * UNIT).await);
    let writes =
        (0..600).map(|at| client.mapping(file, extent(u64::from(at * 7 % 600 * UNIT), block, at * UNIT, UNIT)));
    let writes = writes.chain([vec![Change::Seal { block }]]).collect();
    client.send_batch(writes);
    client.applied().await;
    for index in 0..20 {
        client.write_file(&format!("tiny-{index}"), UNIT).await;
    }
    assert_eq!(Agents::default().settle(&rig, &mut client).await, 2);
    assert_eq!(rig.extents("v", "f").len(), 1);
    assert_eq!(rig.catalog.blocks().0.filter(|block| block.live_bytes > 0).count(), 2);
}

#[tokio::test]
async fn a_write_during_compaction_is_kept() {
    let rig = Rig::new().await;
    let (mut client, mut agents) = (rig.client("a").await, Agents::default());
    let (file, _) = sparse_file(&mut client, "f").await;
    let compaction = plan(&rig).await.unwrap();
    assert!(plan(&rig).await.is_none(), "its blocks are taken");
    agents.write(&compaction).await;
    let newer = client.new_block(UNIT).await;
    let writer = async {
        let recalled = client.recall().await;
        client.map(file, extent(0, newer, 0, UNIT)).await;
        let expected = agents.contents(&rig);
        client.release(&recalled);
        expected
    };
    let (moved, expected) = tokio::join!(compaction.finish(), writer);
    assert_eq!(moved.unwrap(), u64::from(99 * UNIT));
    assert!(agents.contents(&rig) == expected && rig.extents("v", "f")[0].span.block == newer);
}

#[tokio::test]
async fn compaction_passes_over_the_files_of_an_absent_client_and_ends_no_session() {
    let rig = Rig::with(impatient()).await;
    let mut client = rig.client("a").await;
    let ((held, old), (released, _)) = (sparse_file(&mut client, "held").await, sparse_file(&mut client, "free").await);
    client.release(&[(Key::Inode(released), Level::None)]);
    client.fall_silent();
    client.closed().await;
    let compaction = plan(&rig).await.unwrap();
    let into = compaction.into;
    Agents::default().write(&compaction).await;
    assert!(matches!(compaction.finish().await, Err(Error::Busy(_))));
    assert_eq!(["held", "free"].map(|name| rig.extents("v", name)[0].span.block), [old, into]);
    assert!(client.resume(&rig.catalog, &[(Key::Inode(held), Level::Exclusive)]).await);
    client.map(held, extent(0, old, 0, UNIT)).await;
}

#[tokio::test]
async fn a_compaction_that_is_given_up_or_cut_short_leaves_only_garbage() {
    let mut rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (_, old) = sparse_file(&mut client, "f").await;
    for crash in [false, true] {
        let compaction = plan(&rig).await.unwrap();
        let into = compaction.into;
        Agents::default().write(&compaction).await;
        pause().await;
        assert!(rig.catalog.block(into).is_some_and(|block| block.sealed), "it waits for its copies");
        if crash {
            rig.crash().await;
            client.resume(&rig.catalog, &[]).await;
            assert!(compaction.finish().await.is_err());
        } else {
            drop(compaction);
        }
        eventually("the new block goes", async || rig.catalog.is_garbage(into)).await;
        assert!(rig.extents("v", "f").iter().all(|extent| extent.span.block == old));
    }
}

#[tokio::test]
async fn a_replaced_block_stays_until_the_next_backup_even_if_space_is_short() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    for short in [false, true] {
        client.attrs.clear();
        rig.catalog.set_space_short(short);
        let (_, old) = sparse_file(&mut client, &short.to_string()).await;
        let stale = rig.catalog.backup().await.unwrap();
        rig.catalog.backed_up(&stale).await.unwrap();
        Agents::default().settle(&rig, &mut client).await;
        rig.catalog.backed_up(&stale).await.unwrap();
        pause().await;
        assert!(rig.catalog.block(old).is_some() && rig.catalog.backup_state().retained_bytes >= u64::from(400 * UNIT));
        rig.catalog.backed_up(&rig.catalog.backup().await.unwrap()).await.unwrap();
        eventually("it goes", async || rig.catalog.is_garbage(old)).await;
    }
}

#[tokio::test]
async fn a_shortage_takes_blocks_that_have_just_changed_as_far_as_there_is_room() {
    let rig = Rig::with(Config { compaction_quiet: Duration::from_secs(3600), ..config() }).await;
    let mut client = rig.client("a").await;
    for name in ["a", "b", "c"] {
        sparse_file(&mut client, name).await;
    }
    assert!(plan(&rig).await.is_none());
    let unit = u64::from(UNIT);
    // Each block has 100 live units and 300 dead ones.
    for (room, wanted, may_overdraw, taken) in
        [(1000, 0, true, 0), (1000, 301, false, 2), (150, 900, false, 1), (50, 900, false, 0), (0, 900, true, 1)]
    {
        let shortage = Some(Shortage { wanted_bytes: wanted * unit, may_overdraw, ..Shortage::default() });
        let allowances = vec![Allowance { policies: ["default".into()].into(), room_bytes: room * unit, shortage }];
        let found = rig.catalog.search_compactions(Search { max: 8, allowances, ..Search::default() }).await.unwrap();
        assert_eq!((found.compactions.len() as u64, found.dead_bytes), (taken, vec![(3 - taken) * 300 * unit]));
    }
}

#[tokio::test]
async fn a_shortage_leaves_the_blocks_of_a_silent_writer_alone_and_then_gives_it_up() {
    let rig = Rig::with(impatient()).await;
    let mut writer = rig.client("a").await;
    sparse_file(&mut writer, "a").await;
    writer.fall_silent();
    tokio::time::sleep(impatient().patience + impatient().lapse).await;
    let search = async || {
        let shortage = Some(Shortage { wanted_bytes: u64::MAX, ..Shortage::default() });
        let allowances = vec![Allowance { policies: ["default".into()].into(), room_bytes: u64::MAX, shortage }];
        rig.catalog.search_compactions(Search { max: 8, allowances, ..Search::default() }).await.unwrap()
    };
    let found = search().await;
    assert_eq!((found.compactions.len(), found.dead_bytes), (0, vec![300 * u64::from(UNIT)]));
    rig.catalog.set_space_short(true);
    eventually("its block is compacted", async || search().await.compactions.len() == 1).await;
}
