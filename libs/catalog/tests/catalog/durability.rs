//! What is acknowledged lasts, through crashes and power loss, and nothing is acknowledged before it lasts.

use std::sync::Arc;

use drover_catalog::engine::{Embedded, WriteBatch};
use drover_catalog::{Catalog, Config, Engine, Error};
use drover_model::{Change, Ino, Kind};
use drover_proto::session::{FromClient, Level, Query};

use crate::client::{Client, ROOT, extent, inode, want};
use crate::disk::Disk;
use crate::rig::{Rig, assert_sound, config, eventually, paths, request};

#[tokio::test]
async fn nothing_is_acknowledged_before_it_is_durable_and_waiting_changes_share_a_commit() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    client.make(Ino::ROOT, "first", Kind::File).await;
    let before = *rig.gate.commits.lock();
    rig.gate.hold();
    for index in 0..50 {
        let (_, changes) = client.making(Ino::ROOT, &index.to_string(), Kind::File).await;
        client.send_batch(vec![changes]);
    }
    client.send(FromClient::Query { id: 1, query: Query::LeaseBlocks });
    client.round_trip().await;
    client.assert_quiet().await;
    rig.gate.release();
    client.answer().await;
    assert!(*rig.gate.commits.lock() - before <= 2);
    for sequence in 2..=51 {
        assert_eq!(client.try_applied().await, Some(sequence));
    }
}

#[tokio::test]
async fn an_acknowledgement_costs_one_sync() {
    let disk = Disk::default();
    let catalog = Catalog::open(Arc::new(Embedded::with_backend(disk.clone()).unwrap()), config()).await.unwrap();
    let volume = catalog.create_volume(request("v", None, false)).await.unwrap().id;
    let mut client = Client::start(&catalog, volume, "a").await;
    client.make(Ino::ROOT, "first", Kind::File).await;
    let before = disk.syncs();
    for index in 0..100 {
        client.make(Ino::ROOT, &index.to_string(), Kind::File).await;
    }
    // The file grows now and then, which takes another.
    assert!((100..105).contains(&(disk.syncs() - before)), "{}", disk.syncs() - before);
}

#[tokio::test]
async fn nobody_sees_a_sessions_last_changes_before_its_end_is_durable() {
    let mut rig = Rig::new().await;
    let (mut leaver, mut reader) = (rig.client("a").await, rig.client("b").await);
    let (_, changes) = leaver.making(Ino::ROOT, "f", Kind::File).await;
    reader.ask(&[want(ROOT, Level::Shared)]);
    rig.gate.hold();
    leaver.send_batch(vec![changes]);
    leaver.send(FromClient::Query { id: 1, query: Query::Goodbye });
    reader.assert_quiet().await;
    rig.crash().await;
    assert!(leaver.resume(&rig.catalog, &[]).await && reader.resume(&rig.catalog, &[]).await);
    assert_eq!(inode(&reader.acquire(ROOT, Level::Shared).await).attr.version, 1);
}

#[tokio::test]
async fn huge_operations_need_only_small_batches_and_images_keep_the_log_short() {
    // The engine refuses any batch that etcd would.
    let mut rig = Rig::with(Config { min_log_bytes: 1 << 16, ..config() }).await;
    let mut client = rig.client("a").await;
    let (file, block) = (client.make(Ino::ROOT, "f", Kind::File).await, client.new_block(100).await);
    for batch in 0..15 {
        let map = |at: u64| Change::Map { ino: file, extent: extent(at << 30, block, 0, 100) };
        let writes = (batch * 400..batch * 400 + 400)
            .map(|at| (0..20).map(|i| map(at * 20 + i)).chain([client.touch(file, |_| ())]).collect());
        let writes = writes.collect();
        client.send_batch(writes);
        client.applied().await;
    }
    client.complying(rig.create("s", Some("v"), true)).await;
    rig.catalog.delete_volume("v").await.unwrap();
    let stored = |keys| rig.gate.scan(keys, usize::MAX).unwrap().iter().map(|(_, value)| value.len()).sum::<usize>();
    eventually("an image replaces the log", async || stored("log/".."log0") < stored("image/".."image0")).await;
    rig.crash().await;
    assert_eq!(rig.extents("s", "f").len(), 120_000);
    assert_sound(&rig.catalog).await;
}

#[tokio::test]
async fn power_loss_at_any_point_keeps_every_acknowledged_mutation_whole() {
    for seed in 0..12 {
        let (mut rng, mut disk) = (fastrand::Rng::with_seed(seed), Disk::default());
        let (mut session, mut acknowledged) = (None, 0);
        for life in 0.. {
            // How far a life gets depends on how its writes interleave, so there are as many as it takes.
            if life >= 6 && acknowledged > 20 {
                break;
            }
            assert!(life < 100, "seed {seed} tested little");
            let engine = Arc::new(Embedded::with_backend(disk.clone()).unwrap());
            // Images are written all the time, so the power goes in the middle of them too.
            let catalog = Catalog::open(engine, Config { min_log_bytes: 0, ..config() }).await.unwrap();
            let volume = catalog.create_volume(request("v", None, false)).await.unwrap().id;
            let mut client = Client::hello(&catalog, volume, "a", session).await.unwrap();
            let applied = client.welcome.applied;
            assert!(applied >= acknowledged && session.is_none_or(|id| id == client.welcome.client), "seed {seed}");
            let expected = std::iter::once("/".to_owned()).chain((1..=applied).map(|index| format!("/{index:04}")));
            assert_eq!(paths(&catalog.tree(volume).unwrap()), expected.collect::<Vec<_>>(), "seed {seed}");
            assert_sound(&catalog).await;

            client.send(FromClient::Ready);
            session = Some(client.welcome.client);
            client.making(Ino::ROOT, "never sent", Kind::File).await;
            disk.fail_after(rng.usize(..150));
            loop {
                for _ in 0..rng.usize(1..4) {
                    let (_, changes) =
                        client.making(Ino::ROOT, &format!("{:04}", client.sequence + 1), Kind::File).await;
                    client.send_batch(vec![changes]);
                }
                while let Some(sequence) = client.try_applied().await {
                    acknowledged = sequence;
                    if sequence == client.sequence {
                        break;
                    }
                }
                if acknowledged != client.sequence {
                    break;
                }
            }
            assert!(matches!(catalog.stopped().await, Error::Engine(_)));
            catalog.close().await;
            disk = disk.after_power_loss(&mut rng);
        }
    }
}

async fn open_dir(dir: &std::path::Path) -> Result<Catalog, Error> {
    Catalog::open(Arc::new(Embedded::open(dir)?), config()).await
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Embedded::open(dir.path()).unwrap();
    assert!(open_dir(dir.path()).await.err().unwrap().to_string().contains("another operator has it open"));
    engine.take_over().unwrap();
    engine.commit(&WriteBatch::put("format", b"5".into())).unwrap();
    assert_eq!(
        Catalog::open(Arc::new(engine.handle()), config()).await.err(),
        Some(Error::NewerFormat { found: 5, known: 4 })
    );
    engine.confirm().expect("its owner is not deposed");
    drop(engine);
    let read = || std::fs::read(dir.path().join("catalog.redb")).unwrap();
    let before = read();
    assert_eq!(open_dir(dir.path()).await.err(), Some(Error::NewerFormat { found: 5, known: 4 }));
    assert!(read() == before);
}

#[tokio::test]
async fn a_catalog_that_lacks_a_key_or_has_a_bad_one_does_not_open_as_an_older_one() {
    for (key, value) in [
        ("log/0000000000000000", None),
        ("log/0000000000000001", Some("bent")),
        ("head", None),
        ("image/0000000000000001/00000000", None),
    ] {
        let engine = Embedded::with_backend(Disk::default()).unwrap();
        let catalog = Catalog::open(Arc::new(engine.handle()), config()).await.unwrap();
        for name in ["a", "b"] {
            catalog.create_volume(request(name, None, false)).await.unwrap();
        }
        catalog.close().await;
        engine.take_over().unwrap();
        let batch =
            value.map_or(WriteBatch::delete(key.into()..format!("{key}~")), |value| WriteBatch::put(key, value.into()));
        engine.commit(&batch).unwrap();
        assert!(matches!(Catalog::open(Arc::new(engine), config()).await, Err(Error::Damaged(_))), "{key}");
    }
}
