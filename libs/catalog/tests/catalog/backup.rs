//! Backup and restore.

use std::time::Duration;

use drover_catalog::{Backup, Error};
use drover_model::{Ino, Kind};
use drover_proto::session::Query;

use crate::client::extent;
use crate::rig::{Rig, assert_sound, backup_bytes, eventually, paths, pause};

#[tokio::test]
async fn a_restored_catalog_has_the_files_and_deletes_nothing_that_came_later() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (old_file, old) = client.write_file("old", 10).await;
    let (file, open) = (client.make(Ino::ROOT, "open", Kind::File).await, client.new_block(10).await);
    let bytes = backup_bytes(&rig.catalog).await;
    client.map(file, extent(0, open, 0, 10)).await;
    // One from the ids that the session had at the backup, and one from a later lease.
    let mut later = vec![open, client.write_file("later", 10).await.1];
    later.push(rig.client("b").await.new_block(10).await);

    let mut target = Rig::new().await;
    target.catalog.restore(Backup::read(&mut bytes.as_slice()).unwrap()).await.unwrap();
    assert_eq!(target.catalog.stopped().await, Error::Restored);
    target.volume = rig.volume;
    target.crash().await;
    assert_eq!(target.catalog.cluster(), rig.catalog.cluster());
    assert_eq!(paths(&target.tree("v")), ["/", "/old", "/open"]);
    assert!(!client.resume(&target.catalog, &[]).await);
    client.acquire(drover_proto::session::Key::Inode(old_file), drover_proto::session::Level::Exclusive).await;
    let (new_file, new) = client.write_file("new", 10).await;
    assert!(new_file > file && later.iter().all(|&id| id != new));
    client.remove("old", old_file).await;
    client.query(Query::Goodbye).await;
    eventually("what is deleted now is freed", async || target.catalog.is_garbage(old)).await;
    pause().await;
    assert!(later.iter().all(|&id| !target.catalog.is_garbage(id)));
    assert_sound(&target.catalog).await;

    target.catalog.disown_unknown_blocks().await.unwrap();
    assert!(later.iter().all(|&id| target.catalog.is_garbage(id)) && !target.catalog.is_garbage(new));
}

#[tokio::test]
async fn a_backup_with_any_flaw_is_refused() {
    let rig = Rig::new().await;
    rig.client("a").await.write_file("f", 10).await;
    let bytes = backup_bytes(&rig.catalog).await;
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(
            Backup::read(&mut flipped.as_slice()).is_err() && Backup::read(&mut &bytes[..at]).is_err(),
            "byte {at}"
        );
    }
    let newer = [&bytes[..8], &[4, 0, 0, 0], &bytes[12..]].concat();
    assert!(matches!(Backup::read(&mut newer.as_slice()), Err(Error::NewerFormat { found: 4, known: 3 })));
}

#[tokio::test]
async fn the_blocks_of_a_saved_catalog_outlast_later_restores_until_they_are_released() {
    let mut rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (file, block) = client.write_file("f", 10).await;
    let saved = rig.catalog.backup().await.unwrap();
    let name = rig.catalog.name_backup("", Duration::from_secs(9), true).await.unwrap();
    client.remove("f", file).await;
    client.query(Query::Goodbye).await;
    eventually("the block goes", async || rig.catalog.is_garbage(block)).await;
    let bytes = backup_bytes(&rig.catalog).await;
    for first in [true, false] {
        let mut backup = Backup::read(&mut bytes.as_slice()).unwrap();
        if first {
            backup.keep_blocks_of(&name, &saved).unwrap();
        }
        let last = rig.catalog.name_backup("", Duration::from_secs(9), false).await.unwrap();
        rig.catalog.restore(backup).await.unwrap();
        rig.crash().await;
        assert!(!rig.catalog.is_garbage(block) && rig.catalog.keeps_blocks_for().as_ref() == Some(&name));
        assert!(rig.catalog.name_backup("", Duration::ZERO, false).await.unwrap() > last);
    }
    rig.catalog.release_kept_blocks().await.unwrap();
    assert!(rig.catalog.is_garbage(block));
}
