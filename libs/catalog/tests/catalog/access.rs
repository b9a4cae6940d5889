//! Volumes that one node writes, and pods' groups.

use drover_catalog::FsGroup;
use drover_model::{Ino, Kind};
use drover_proto::session::{Key, Level};

use crate::client::{Client, ROOT, inode};
use crate::rig::{Rig, assert_sound, paths};

#[tokio::test]
async fn a_node_that_a_volume_was_taken_from_commits_nothing_until_it_is_let_in() {
    let mut rig = Rig::new().await;
    let mut old = rig.client("a").await;
    let (_, unsent) = old.making(Ino::ROOT, "late", Kind::File).await;
    rig.catalog.set_writer(rig.volume, &"b".into(), &["a".into()]).await.unwrap();
    old.send_batch(vec![unsent]);
    old.closed().await;

    rig.crash().await;
    assert_eq!((rig.catalog.writer(rig.volume), paths(&rig.tree("v"))), (Some("b".into()), vec!["/".into()]));
    let refusal = Client::hello(&rig.catalog, rig.volume, "a", None).await.err().unwrap();
    assert!(refusal.to_string().contains("ReadWriteOnce"), "{refusal}");
    rig.catalog.let_in(rig.volume, &"a".into()).await.unwrap();
    rig.client("a").await.make(Ino::ROOT, "again", Kind::File).await;
}

#[tokio::test]
async fn a_group_gets_only_the_files_that_lack_it_and_no_other_lease_is_recalled() {
    let mut rig = Rig::new().await;
    let mut node = rig.client("a").await;
    let dir = node.make(Ino::ROOT, "dir", Kind::Directory).await;
    let file = node.make(dir, "file", Kind::File).await;
    let owners = |rig: &Rig| {
        ["/", "/dir", "/dir/file"].map(|path| {
            let attr = rig.tree("v").resolve(path.as_bytes()).unwrap().attr;
            (attr.gid, attr.mode & 0o2070)
        })
    };
    let always = FsGroup { group: 7, trusts_root: false, user: None };
    assert_eq!(node.complying(rig.catalog.apply_fs_group(rig.volume, always)).await.unwrap(), 3);
    assert_eq!(owners(&rig), [(7, 0o2070), (7, 0o2070), (7, 0o70)]);

    node.acquire(ROOT, Level::Exclusive).await;
    assert_eq!(inode(&node.acquire(Key::Inode(file), Level::Exclusive).await).attr.gid, 7);
    assert_eq!(rig.catalog.apply_fs_group(rig.volume, always).await.unwrap(), 0);
    node.assert_quiet().await;

    let private = node.touch(file, |attr| (attr.uid, attr.mode) = (5, 0o600));
    node.apply(vec![private]).await;
    for (wanted, changed) in
        [(FsGroup { trusts_root: true, ..always }, 0), (FsGroup { user: Some(5), ..always }, 0), (always, 1)]
    {
        assert_eq!(node.complying(rig.catalog.apply_fs_group(rig.volume, wanted)).await.unwrap(), changed);
    }
    let other = FsGroup { group: 8, trusts_root: true, user: Some(5) };
    assert_eq!(node.complying(rig.catalog.apply_fs_group(rig.volume, other)).await.unwrap(), 3);
    rig.crash().await;
    assert_eq!(owners(&rig), [(8, 0o2070), (8, 0o2070), (8, 0o60)]);
    assert_sound(&rig.catalog).await;
}
