//! Volumes, snapshots, clones and settings.

use drover_catalog::Error;
use drover_model::{Ino, Kind};
use drover_proto::admin::{CreateVolume, UpdateVolume};
use drover_proto::rpc::ErrorCode;
use drover_proto::session::{Key, Level};

use crate::client::{Client, ROOT, extent, want};
use crate::rig::{Rig, assert_sound, eventually, paths, pause, request};

#[tokio::test]
async fn a_repeated_create_returns_the_volume_and_a_conflicting_one_is_refused() {
    let mut rig = Rig::new().await;
    let (cluster, first) = (rig.catalog.cluster(), rig.catalog.volume("v").unwrap());
    rig.crash().await;
    assert_eq!((rig.catalog.cluster(), rig.create("v", None, false).await), (cluster, first));
    let root = rig.tree("v").resolve(b"").unwrap().attr;
    assert_eq!((root.mode, root.uid, root.gid, root.nlink, root.link), (0o777, 0, 0, 2, Ino::ROOT.0));
    for (bad, code) in [
        (CreateVolume { size_bytes: 5, ..request("v", None, false) }, ErrorCode::AlreadyExists),
        (request("v", Some("v"), true), ErrorCode::AlreadyExists),
        (CreateVolume { size_bytes: 0, ..request("w", None, false) }, ErrorCode::Invalid),
        (request("", None, false), ErrorCode::Invalid),
        (request("w", None, true), ErrorCode::Invalid),
        (request("w", Some("none"), false), ErrorCode::NotFound),
    ] {
        let error = rig.catalog.create_volume(bad.clone()).await.unwrap_err();
        assert_eq!(drover_proto::rpc::CallError::from(error).code, code, "{bad:?}");
    }
    assert_eq!(rig.catalog.volumes().len(), 1);
}

#[tokio::test]
async fn neither_a_volume_nor_its_clone_is_smaller_than_its_files() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    client.write_file("f", 5000).await;
    let resize = |size| {
        rig.catalog.update_volume(UpdateVolume { name: "v".into(), size_bytes: Some(size), ..Default::default() })
    };
    assert!(matches!(resize(5000).await, Err(Error::Precondition(_))));
    assert_eq!(resize(6000).await.unwrap().size_bytes, 6000);
    let small = CreateVolume { size_bytes: 5000, ..request("clone", Some("v"), false) };
    assert!(matches!(client.complying(rig.catalog.create_volume(small)).await, Err(Error::Precondition(_))));
    client.acquire(ROOT, Level::Exclusive).await;
}

#[tokio::test]
async fn deleting_a_volume_ends_its_sessions_and_frees_its_blocks() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (sealed, open) = (client.write_file("f", 10).await.1, client.new_block(10).await);
    for _ in 0..2 {
        rig.catalog.delete_volume("v").await.unwrap();
    }
    assert_eq!(client.closed().await.code, ErrorCode::NotFound);
    assert_eq!(Client::hello(&rig.catalog, rig.volume, "a", None).await.err().unwrap().code, ErrorCode::NotFound);
    eventually("its blocks are garbage", async || [sealed, open].iter().all(|&id| rig.catalog.is_garbage(id))).await;
    assert_ne!(rig.create("v", None, false).await.id, rig.volume);
}

#[tokio::test]
async fn a_snapshot_holds_what_clients_had_not_sent_and_nothing_later() {
    let rig = Rig::new().await;
    let (mut writer, mut other) = (rig.client("a").await, rig.client("b").await);
    let (dir, unsent) = writer.making(Ino::ROOT, "d", Kind::Directory).await;
    let clients = async {
        assert_eq!(writer.recall().await, [(ROOT, Level::Shared)]);
        other.ask(&[want(ROOT, Level::Exclusive)]);
        writer.apply(unsent).await;
        writer.release(&[(ROOT, Level::None)]);
        assert_eq!(writer.recall().await, [(Key::Inode(dir), Level::Shared)]);
        other.assert_quiet().await;
        let file = writer.make(dir, "f", Kind::File).await;
        writer.release(&[(Key::Inode(dir), Level::Shared), (Key::Inode(file), Level::Shared)]);
        other.granted().await;
        other.make(Ino::ROOT, "later", Kind::File).await;
    };
    let (snapshot, ()) = tokio::join!(rig.create("s", Some("v"), true), clients);
    assert_eq!(paths(&rig.tree("s")), ["/", "/d", "/d/f"]);
    assert_eq!(paths(&rig.tree("v")), ["/", "/d", "/d/f", "/later"]);
    assert_eq!(Client::hello(&rig.catalog, snapshot.id, "a", None).await.err().unwrap().code, ErrorCode::Precondition);
}

#[tokio::test]
async fn a_clone_shares_blocks_outlives_its_source_and_reaches_nothing_newer() {
    let mut rig = Rig::new().await;
    let mut writer = rig.client("a").await;
    let ((file, shared), (unnamed, unshared)) =
        (writer.write_file("f", 100).await, writer.write_file("gone", 100).await);
    let changes = writer.unlinking("gone", unnamed);
    writer.apply(changes).await;
    writer.complying(rig.create("s", Some("v"), true)).await;
    writer.acquire(ROOT, Level::Exclusive).await;
    let (_, newer) = writer.write_file("newer", 100).await;
    let clone = rig.create("c", Some("s"), false).await;
    assert_eq!((clone.used_bytes, rig.catalog.block(shared).unwrap().shared_with.len()), (612, 2));

    let mut user = Client::start(&rig.catalog, clone.id, "a").await;
    user.acquire(Key::Inode(file), Level::Exclusive).await;
    user.map(file, extent(200, shared, 0, 50)).await;
    let trespass = user.mapping(file, extent(0, newer, 0, 1));
    user.send_batch(vec![trespass]);
    assert!(user.closed().await.message.contains("has no block"));
    assert_eq!((rig.extents("v", "f").len(), rig.extents("c", "f").len()), (1, 2));

    for name in ["v", "s"] {
        rig.catalog.delete_volume(name).await.unwrap();
    }
    rig.crash().await;
    eventually("the source's own blocks go", async || [newer, unshared].iter().all(|&id| rig.catalog.is_garbage(id)))
        .await;
    pause().await;
    assert_eq!(rig.catalog.block(shared).unwrap().volume, clone.id);
    assert_eq!(paths(&rig.tree("c")), ["/", "/f"]);
    assert_sound(&rig.catalog).await;
}

#[tokio::test]
async fn settings_change_together_and_last() {
    let mut rig = Rig::new().await;
    let set = |key: &str, len| (key.to_owned(), Some(vec![7; len]));
    rig.catalog.put_settings(vec![set("a/1", 1), set("a/2", 1 << 20), set("b", 3)]).await.unwrap();
    rig.catalog.put_settings(vec![("a/2".into(), None)]).await.unwrap();
    assert!(matches!(rig.catalog.put_settings(vec![set("a/3", 1), set("c", 2 << 20)]).await, Err(Error::Invalid(_))));
    rig.crash().await;
    assert_eq!(
        (rig.catalog.settings("a/"), rig.catalog.setting("b")),
        (vec![("a/1".into(), vec![7])], Some(vec![7; 3]))
    );
}
