//! What the trash keeps of blocks, and which ids a catalog gives out.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use drover_catalog::{Backup, Error};
use drover_model::{BlockId, Change, Ino, Kind};
use drover_proto::session::Query;

use crate::client::{Client, extent};
use crate::rig::{Rig, assert_sound, backup_bytes, eventually, paths, pause};

async fn keeping() -> Rig {
    let rig = Rig::new().await;
    rig.catalog.set_retention(&BTreeMap::from([("default".into(), Duration::from_secs(3600))])).await.unwrap();
    rig
}

async fn wait_binned(rig: &Rig, block: BlockId) {
    eventually("the file is in the bin", async || rig.catalog.block(block).unwrap().live_bytes == 0).await;
}

#[tokio::test]
async fn a_deleted_file_keeps_its_block_across_a_crash_and_is_in_no_later_snapshot() {
    let mut rig = keeping().await;
    let mut client = rig.client("a").await;
    let (ino, block) = client.write_file("file", 5000).await;
    client.remove("file", ino).await;
    wait_binned(&rig, block).await;
    let snapshot = rig.create("after", Some("v"), true);
    assert_eq!(client.complying(snapshot).await.used_bytes, 0);
    rig.crash().await;
    client.resume(&rig.catalog, &[]).await;
    pause().await;
    let record = rig.catalog.block(block).unwrap();
    assert_eq!((record.volume, record.shared_with, rig.used()), (rig.volume, vec![], 0));
    assert_eq!(rig.catalog.trash_bytes(), BTreeMap::from([(rig.volume, 5256)]));

    let restored = client.complying(rig.catalog.restore_trash("v", b"file", false)).await.unwrap();
    assert_eq!((restored.restored, restored.bytes, rig.used()), (1, 5512, 5512));
    assert_eq!(rig.extents("v", "/file"), [extent(0, block, 0, 5000)]);
    assert!(paths(&rig.tree("after")) == ["/"] && rig.catalog.trash_bytes().is_empty());
    assert_sound(&rig.catalog).await;
}

#[tokio::test]
async fn files_and_volumes_are_given_up_oldest_first_and_no_more_than_is_asked() {
    let rig = keeping().await;
    let other = rig.create("other", None, false).await.id;
    let (mut client, mut second) = (rig.client("a").await, Client::start(&rig.catalog, other, "a").await);
    let (first, last) = (client.write_file("first", 5000).await, client.write_file("last", 5000).await);
    let whole = second.write_file("file", 5000).await.1;
    // The catalog's clock counts seconds.
    let later = || tokio::time::sleep(Duration::from_millis(1500));
    client.remove("first", first.0).await;
    later().await;
    second.query(Query::Goodbye).await;
    rig.catalog.delete_volume("other").await.unwrap();
    later().await;
    client.remove("last", last.0).await;
    wait_binned(&rig, last.1).await;

    let order = [first.1, whole, last.1];
    for (done, block) in order.into_iter().enumerate() {
        assert!(rig.catalog.give_up_trash(&[rig.volume, other], 1).await.unwrap() >= 5000);
        eventually("its block goes", async || rig.catalog.is_garbage(block)).await;
        assert!(order[done + 1..].iter().all(|&kept| rig.catalog.block(kept).is_some()));
    }
    assert_eq!(rig.catalog.give_up_trash(&[rig.volume, other], 1).await, Ok(0));
    assert!(matches!(rig.catalog.undelete_volume(other, "other").await, Err(Error::NotFound(_))));
    assert_sound(&rig.catalog).await;
}

#[tokio::test]
async fn compaction_moves_what_is_in_the_trash_so_that_it_pins_no_dead_bytes() {
    let rig = keeping().await;
    let mut client = rig.client("a").await;
    let (block, ino) = (client.new_block(1 << 20).await, client.make(Ino::ROOT, "file", Kind::File).await);
    client.map(ino, extent(0, block, 7000, 100)).await;
    client.apply(vec![Change::Seal { block }]).await;
    client.remove("file", ino).await;
    wait_binned(&rig, block).await;

    let compaction = rig.catalog.plan_compactions(1, HashSet::new()).await.unwrap().pop().unwrap();
    let into = compaction.into;
    assert_eq!((compaction.volume, compaction.len), (rig.volume, 100));
    compaction.written("a".into()).await.unwrap();
    assert_eq!(compaction.finish().await, Ok(100));
    eventually("the old block goes", async || rig.catalog.is_garbage(block)).await;
    client.complying(rig.catalog.restore_trash("v", b"/", false)).await.unwrap();
    assert_eq!(rig.extents("v", "/file"), [extent(0, into, 0, 100)]);
    assert_sound(&rig.catalog).await;
}

#[tokio::test]
async fn no_block_id_or_inode_number_comes_twice_however_often_one_backup_is_restored() {
    let source = Rig::new().await;
    source.client("a").await.write_file("file", 10).await;
    let backup = backup_bytes(&source.catalog).await;
    let (mut blocks, mut inos) = (BTreeSet::new(), BTreeSet::new());
    let mut rig = Rig::new().await;
    for round in 0..6 {
        // Half of the time, the catalog that it replaces was lost.
        if round % 2 == 0 {
            rig = Rig::new().await;
        }
        rig.catalog.restore(Backup::read(&mut backup.as_slice()).unwrap()).await.unwrap();
        rig.volume = source.volume;
        rig.crash().await;
        let (ino, block) = rig.client("a").await.write_file("new", 10).await;
        assert!(blocks.iter().all(|&earlier| !rig.catalog.is_garbage(earlier)));
        assert!(inos.insert(ino) && blocks.insert(block));
    }
    let found: Vec<_> = blocks.into_iter().collect();
    rig.catalog.disown_blocks(&found).await.unwrap();
    rig.crash().await;
    assert_eq!(found.iter().filter(|&&id| rig.catalog.is_garbage(id)).count(), 5);
}
