//! Grants, pages, recalls, and reclaiming after a break or a restart.

use drover_model::{Change, Ino, Kind, NameSeed};
use drover_proto::rpc::ErrorCode;
use drover_proto::session::{Answer, Fetch, FromClient, Grant, Key, Level, MAX_LEASES_PER_MESSAGE, Query, Want};

use crate::client::{Client, ROOT, extent, inode, want};
use crate::rig::{Rig, pause};

#[tokio::test]
async fn a_reader_waits_for_the_writer_and_sees_what_it_sent_meanwhile() {
    let rig = Rig::new().await;
    let (mut writer, mut reader) = (rig.client("a").await, rig.client("b").await);
    let (file, unsent) = writer.making(Ino::ROOT, "f", Kind::File).await;
    let fetch = Some(Fetch::Entry { hash: reader.welcome.name_seed.hash(b"f"), whole_up_to: 8 });
    reader.ask(&[Want { key: ROOT, level: Level::Shared, fetch }]);
    assert_eq!(writer.recall().await, [(ROOT, Level::Shared)]);
    reader.assert_quiet().await;
    writer.apply(unsent).await;
    writer.release(&[(ROOT, Level::Shared)]);
    let grants = reader.granted().await;
    let page = inode(&grants[0]).entries.as_ref().unwrap();
    assert_eq!((page.covers.clone(), &page.entries), (NameSeed::FIRST..NameSeed::END, &vec![(b"f"[..].into(), file)]));
    assert_eq!(grants.len(), 1, "the writer still holds the child");
}

#[tokio::test]
async fn extents_are_vouched_for_only_under_a_lease_or_at_their_version() {
    let rig = Rig::new().await;
    let (mut first, mut second) = (rig.client("a").await, rig.client("b").await);
    let (ino, block) = first.write_file("f", 10).await;
    let version = inode(&first.acquire(Key::Inode(ino), Level::Shared).await).attr.version;
    let is_told = async |client: &mut Client, version| {
        matches!(client.query(Query::Extents { ino, version, from: 0 }).await, Answer::Extents(_))
    };
    assert!(is_told(&mut first, 0).await);
    first.complying(second.acquire(Key::Inode(ino), Level::Exclusive)).await;
    assert!(is_told(&mut first, version).await && !is_told(&mut first, version - 1).await);
    second.map(ino, extent(10, block, 0, 5)).await;
    assert!(!is_told(&mut first, version).await);
}

#[tokio::test]
async fn a_holder_that_asks_again_waits_behind_an_earlier_rival() {
    let rig = Rig::new().await;
    let (mut first, mut second) = (rig.client("a").await, rig.client("b").await);
    first.acquire(ROOT, Level::Exclusive).await;
    second.ask(&[want(ROOT, Level::Shared)]);
    let recalled = first.recall().await;
    first.ask(&[want(ROOT, Level::Shared)]);
    first.assert_quiet().await;
    first.release(&recalled);
    assert_eq!(inode(&second.granted().await[0]).level, Level::Shared);
    assert_eq!(inode(&first.granted().await[0]).level, Level::Shared);
}

#[tokio::test]
async fn a_release_that_crossed_a_grant_is_passed_over() {
    let rig = Rig::new().await;
    let (mut holder, mut rival) = (rig.client("a").await, rig.client("b").await);
    holder.acquire(ROOT, Level::Shared).await;
    holder.acquire(ROOT, Level::Exclusive).await;
    holder.send(FromClient::Release { seen: 1, keep: vec![(ROOT, Level::None)] });
    holder.round_trip().await;
    rival.ask(&[want(ROOT, Level::Exclusive)]);
    assert_eq!(holder.comply().await, [(ROOT, Level::Held)]);
    rival.granted().await;
}

#[tokio::test]
async fn entry_pages_tile_a_directory_and_bring_its_children() {
    let rig = Rig::new().await;
    let (mut writer, mut reader) = (rig.client("a").await, rig.client("b").await);
    let mut made = Vec::new();
    for index in 0..700 {
        let kind = if index % 7 == 0 { Kind::Directory } else { Kind::File };
        made.push(writer.making(Ino::ROOT, &format!("name-{index}"), kind).await.1);
    }
    writer.send_batch(made);
    writer.applied().await;
    writer.resume(&rig.catalog, &[]).await;

    let (mut from, mut hashes, mut unasked) = (NameSeed::FIRST, Vec::new(), 0);
    while from < NameSeed::END {
        let grants = reader.fetch(Ino::ROOT, Fetch::Entries { from, limit: 300, leases_up_to: u64::MAX }).await;
        let page = inode(&grants[0]).entries.as_ref().unwrap();
        assert!(page.covers.start == from && page.entries.len() <= 300);
        hashes.extend(page.entries.iter().map(|(name, _)| reader.welcome.name_seed.hash(name)));
        (from, unasked) = (page.covers.end, unasked + grants.len() - 1);
    }
    assert!(hashes.len() == 700 && hashes.is_sorted_by(|a, b| a < b));
    assert_eq!(unasked, 700 + 100, "an inode for each, and a name for each directory");

    let grants = reader.fetch(Ino::ROOT, Fetch::Entry { hash: hashes[5], whole_up_to: 699 }).await;
    let page = inode(&grants[0]).entries.as_ref().unwrap();
    assert_eq!((page.covers.clone(), page.entries.len(), grants.len()), (hashes[5]..hashes[5] + 1, 1, 1));
}

#[tokio::test]
async fn extent_pages_cover_the_byte_asked_for_and_the_holes_around() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (file, block) = (client.make(Ino::ROOT, "f", Kind::File).await, client.new_block(1000).await);
    for index in 1..=9 {
        let unasked = inode(&client.acquire(Key::Inode(file), Level::Shared).await).extents.clone().unwrap();
        assert_eq!((unasked.covers, unasked.extents.len() as u64), (0..u64::MAX, index - 1));
        client.map(file, extent(index * 100, block, 0, 10)).await;
    }
    assert!(inode(&client.acquire(Key::Inode(file), Level::Shared).await).extents.is_none());
    for (from, covers, count) in
        [(0, 0..300, 2), (205, 110..400, 2), (250, 210..500, 2), (905, 810..u64::MAX, 1), (5000, 910..u64::MAX, 0)]
    {
        let grants = client.fetch(file, Fetch::Extents { from, until: u64::MAX, limit: 2 }).await;
        let page = inode(&grants[0]).extents.as_ref().unwrap();
        assert_eq!((page.covers.clone(), page.extents.len()), (covers, count), "from {from}");
    }
}

#[tokio::test]
async fn the_largest_request_still_fits_a_frame() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let mut made = Vec::new();
    for index in 0..200 {
        made.push(client.making(Ino::ROOT, &format!("{index:0>255}"), Kind::File).await.1);
    }
    client.send_batch(made);
    client.applied().await;
    let page = Want {
        key: ROOT,
        level: Level::Shared,
        fetch: Some(Fetch::Entries { from: 0, limit: 1024, leases_up_to: u64::MAX }),
    };
    client.ask(&vec![page; MAX_LEASES_PER_MESSAGE]);
    let grants = client.granted().await;
    assert_eq!(grants.len(), MAX_LEASES_PER_MESSAGE);
    assert!(grants.iter().all(|grant| !inode(grant).entries.as_ref().unwrap().entries.is_empty()));

    let xattr = Change::SetXattr { ino: Ino::ROOT, name: b"user.a"[..].into(), value: Some(vec![0; 60_000].into()) };
    let changes = vec![xattr, client.touch(Ino::ROOT, |_| ())];
    client.apply(changes).await;
    client.ask(&[want(ROOT, Level::Shared); 200]);
    assert_eq!(client.closed().await.code, ErrorCode::Invalid);
    assert!(client.resume(&rig.catalog, &[]).await);
}

#[tokio::test]
async fn an_inode_that_does_not_exist_is_gone() {
    let rig = Rig::new().await;
    let ino = Ino::new(77, Kind::File);
    let grant = rig.client("a").await.acquire(Key::Locks(ino), Level::Exclusive).await;
    assert!(matches!(grant, Grant::Gone(gone) if gone == ino));
}

#[tokio::test]
async fn leases_outlive_a_connection_and_ready_gives_up_the_unclaimed() {
    let rig = Rig::new().await;
    let (mut holder, mut rival) = (rig.client("a").await, rig.client("b").await);
    let file = Key::Inode(holder.make(Ino::ROOT, "f", Kind::File).await);
    let mut again = Client::hello(&rig.catalog, rig.volume, "a", Some(holder.welcome.client)).await.unwrap();
    assert_eq!((holder.closed().await.code, again.welcome.applied), (ErrorCode::Unavailable, 1));
    rival.ask(&[want(ROOT, Level::Exclusive)]);
    rival.ask(&[want(file, Level::Exclusive)]);
    tokio::join!(again.assert_quiet(), rival.assert_quiet());
    again.send(FromClient::Reclaim(vec![(file, Level::Exclusive)]));
    again.send(FromClient::Ready);
    assert_eq!(inode(&rival.granted().await[0]).ino, Ino::ROOT);
    assert_eq!(again.comply().await, [(file, Level::Held)]);
    rival.granted().await;
}

#[tokio::test]
async fn after_a_restart_nothing_is_granted_or_freed_until_every_session_is_back() {
    let mut rig = Rig::new().await;
    let (mut late, mut early) = (rig.client("a").await, rig.client("b").await);
    let (open, _) = late.write_file("open", 100).await;
    let changes = [late.unlinking("open", open), vec![late.locking(Ino::ROOT)]];
    late.acquire(Key::Locks(Ino::ROOT), Level::Exclusive).await;
    late.send_batch(changes.into());
    late.applied().await;
    let (_, unsent) = late.making(Ino::ROOT, "unsent", Kind::File).await;
    rig.crash().await;

    assert!(early.resume(&rig.catalog, &[]).await);
    early.ask(&[want(ROOT, Level::Shared), want(Key::Inode(open), Level::Held)]);
    early.assert_quiet().await;
    assert!(late.resume(&rig.catalog, &[(ROOT, Level::Exclusive), (Key::Inode(open), Level::Held)]).await);
    assert_eq!(late.welcome.applied, 3);
    late.apply(unsent).await;
    late.comply().await;
    pause().await;
    let grants = early.granted().await;
    assert_eq!((inode(&grants[0]).attr, inode(&grants[1]).attr.allocated), (late.attrs[&Ino::ROOT], 100));
}

#[tokio::test]
async fn a_claim_that_another_holds_is_taken_back() {
    let rig = Rig::new().await;
    let (mut holder, mut claimant) = (rig.client("a").await, rig.client("b").await);
    holder.acquire(ROOT, Level::Exclusive).await;
    claimant.resume(&rig.catalog, &[(ROOT, Level::Exclusive)]).await;
    assert_eq!(claimant.recall().await, [(ROOT, Level::Held)]);
    holder.make(Ino::ROOT, "f", Kind::File).await;
}
