//! The block table, its feed, and what counts as garbage.

use std::collections::BTreeMap;

use drover_model::{BlockId, Ino, Kind};
use drover_proto::session::{FromClient, Query};

use crate::client::{Client, extent};
use crate::rig::{Rig, eventually, pause};

#[tokio::test]
async fn an_id_is_garbage_only_once_nobody_can_commit_it() {
    let mut rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (unused, open) = (client.new_block_id().await, client.new_block(10).await);
    rig.crash().await;
    pause().await;
    for id in [unused, open, BlockId(0), BlockId(unused.0 - 1), BlockId(unused.0 + 64), BlockId(u64::MAX)] {
        assert!(!rig.catalog.is_garbage(id), "{id}");
    }
    client.resume(&rig.catalog, &[]).await;
    rig.gate.hold();
    client.send(FromClient::Query { id: 1, query: Query::Abandon });
    client.assert_quiet().await;
    assert!(!rig.catalog.is_garbage(unused), "a crash would give it back to the session");
    rig.gate.release();
    client.answer().await;
    assert!(rig.catalog.is_garbage(unused));
    eventually("the open block goes too", async || rig.catalog.is_garbage(open)).await;
    assert!(!rig.catalog.is_garbage(BlockId(unused.0 + 64)));
}

#[tokio::test]
async fn an_empty_catalog_calls_nothing_garbage() {
    let (rigs, mut ids) = ([Rig::new().await, Rig::new().await], Vec::new());
    for rig in &rigs {
        let mut client = rig.client("a").await;
        ids.push(client.new_block_id().await);
        client.query(Query::Goodbye).await;
    }
    // One of the two has given out greater ids than the other.
    assert!(!rigs[0].catalog.is_garbage(ids[1]) && !rigs[1].catalog.is_garbage(ids[0]));
    assert!(rigs[0].catalog.is_garbage(ids[0]) && rigs[1].catalog.is_garbage(ids[1]));
}

#[tokio::test]
async fn a_dead_block_waits_for_a_client_that_is_cut_off() {
    let rig = Rig::new().await;
    let (mut writer, copier) = (rig.client("a").await, rig.client("b").await);
    let (file, block) = writer.write_file("f", 10).await;
    let away = Client::hello(&rig.catalog, rig.volume, "b", Some(copier.welcome.client)).await.unwrap();
    writer.remove("f", file).await;
    eventually("the block is dead", async || rig.catalog.block(block).unwrap().live_bytes == 0).await;
    pause().await;
    assert!(rig.catalog.block(block).is_some(), "the client may yet send a copy of the file's extent");
    away.send(FromClient::Ready);
    eventually("it goes", async || rig.catalog.is_garbage(block)).await;
}

#[tokio::test]
async fn the_feed_keeps_a_followers_copy_right() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (first, doomed) = client.write_file("first", 10).await;
    let (blocks, mut cursor) = rig.catalog.blocks();
    let mut copy: BTreeMap<_, _> = blocks.map(|block| (block.id, block)).collect();
    let (file, open) = (client.make(Ino::ROOT, "f", Kind::File).await, client.new_block(100).await);
    client.map(file, extent(0, open, 0, 40)).await;
    client.remove("first", first).await;
    eventually("the follower sees the removal", async || {
        let changes = rig.catalog.block_changes(cursor).unwrap();
        assert!(changes.removed.iter().all(|&id| rig.catalog.is_garbage(id)));
        copy.retain(|id, _| !changes.removed.contains(id));
        copy.extend(changes.changed.into_iter().map(|block| (block.id, block)));
        cursor = changes.next;
        !copy.contains_key(&doomed)
    })
    .await;
    assert!(copy.values().cloned().eq(rig.catalog.blocks().0));
    let block = &copy[&open];
    assert_eq!((block.volume, block.len, block.live_bytes, block.sealed), (rig.volume, 100, 40, false));
    assert_eq!(*block.holders, ["a".into()]);
    assert!(rig.catalog.block_changes(cursor).unwrap().changed.is_empty());
}
