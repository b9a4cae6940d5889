//! Clients that stop talking, and operators that lose the lead.

use drover_catalog::engine::EngineError;
use drover_catalog::{Config, Error};
use drover_model::{Change, Ino, Kind};
use drover_proto::session::{Answer, Ended, FromCatalog, FromClient, Grant, Key, Level, OpenFiles, Query, REVISION};

use crate::client::{Client, ROOT, inode, want};
use crate::rig::{Rig, SIZE, eventually, impatient, paths, pause, request};

#[tokio::test]
async fn a_silent_reader_loses_its_lease_and_keeps_its_session() {
    let rig = Rig::with(impatient()).await;
    let (mut reader, mut writer) = (rig.client("a").await, rig.client("b").await);
    reader.acquire(ROOT, Level::Shared).await;
    reader.fall_silent();
    writer.acquire(ROOT, Level::Exclusive).await;
    reader.closed().await;
    tokio::time::sleep(impatient().patience).await;
    assert!(reader.resume(&rig.catalog, &[]).await);
}

#[tokio::test]
async fn a_silent_writer_lasts_until_it_is_needed_and_then_can_never_commit() {
    let rig = Rig::with(impatient()).await;
    let (mut writer, mut rival) = (rig.client("a").await, rig.client("b").await);
    let (block, (_, unsent)) = (writer.new_block(10).await, writer.making(Ino::ROOT, "late", Kind::File).await);
    writer.fall_silent();
    tokio::time::sleep(impatient().patience + impatient().lapse).await;
    assert_eq!(rig.catalog.volume("v").unwrap().nodes.len(), 2);
    assert!(!rig.catalog.block(block).unwrap().sealed);

    rival.acquire(ROOT, Level::Shared).await;
    assert!(rig.catalog.block(block).is_none_or(|block| block.sealed));
    assert!(!writer.resume(&rig.catalog, &[(ROOT, Level::Exclusive)]).await);
    writer.send_batch(vec![unsent]);
    writer.closed().await;
    assert_eq!(paths(&rig.tree("v")), ["/"]);
}

#[tokio::test]
async fn a_silent_holders_lock_ends_and_the_waiter_is_woken() {
    let rig = Rig::with(impatient()).await;
    let (mut holder, mut waiter) = (rig.client("a").await, rig.client("b").await);
    let file = holder.make(Ino::ROOT, "f", Kind::File).await;
    holder.apply(vec![holder.locking(file)]).await;
    holder.resume(&rig.catalog, &[]).await;
    let count = |grant| if let Grant::Locks { table, .. } = grant { table.0.len() } else { panic!("{grant:?}") };
    assert_eq!(count(waiter.acquire(Key::Locks(file), Level::Shared).await), 1);
    holder.fall_silent();
    assert_eq!(waiter.comply().await, [(Key::Locks(file), Level::Held)]);
    assert_eq!(count(waiter.acquire(Key::Locks(file), Level::Exclusive).await), 0);
    waiter.apply(vec![waiter.locking(file)]).await;
}

#[tokio::test]
async fn a_silent_sessions_space_goes_to_one_that_needs_it() {
    let rig = Rig::with(impatient()).await;
    let (mut hoarder, mut needy) = (rig.client("a").await, rig.client("b").await);
    hoarder.query(Query::Reserve { need: SIZE, want: SIZE }).await;
    hoarder.fall_silent();
    assert!(matches!(needy.query(Query::Reserve { need: 1, want: 1 }).await, Answer::Reserved(1)));
    assert!(!hoarder.resume(&rig.catalog, &[]).await);
}

#[tokio::test]
async fn a_session_that_nobody_needs_expires() {
    let rig = Rig::with(Config { expiry: impatient().patience, ..impatient() }).await;
    rig.client("a").await.acquire(ROOT, Level::Exclusive).await;
    eventually("it expires", async || rig.catalog.volume("v").unwrap().nodes.is_empty()).await;
}

#[tokio::test]
async fn a_stored_session_that_never_comes_back_delays_others_only_by_its_patience() {
    let mut rig = Rig::with(impatient()).await;
    let mut gone = rig.client("a").await;
    gone.make(Ino::ROOT, "f", Kind::File).await;
    rig.crash().await;
    let began = std::time::Instant::now();
    rig.client("b").await.acquire(ROOT, Level::Shared).await;
    assert!(began.elapsed() > impatient().lapse, "the session may have been using its leases");
    assert!(!gone.resume(&rig.catalog, &[]).await);
}

#[tokio::test]
async fn a_deposed_leader_commits_nothing_and_stops() {
    let old = Rig::new().await;
    let mut client = old.client("a").await;
    let (_, changes) = client.making(Ino::ROOT, "f", Kind::File).await;
    let mut new = old.successor().await;
    client.send_batch(vec![changes]);
    assert_eq!(client.try_applied().await, None);
    assert_eq!(old.catalog.stopped().await, Error::Engine(EngineError::Deposed));
    assert!(old.catalog.create_volume(request("w", None, false)).await.is_err());
    new.crash().await;
    assert_eq!((paths(&new.tree("v")).len(), new.catalog.volumes().len()), (1, 1));
}

#[tokio::test]
async fn a_leader_that_cannot_reach_its_engine_answers_nothing_and_blames_nobody() {
    let rig = Rig::with(impatient()).await;
    let (mut holder, mut rival) = (rig.client("a").await, rig.client("b").await);
    holder.acquire(ROOT, Level::Exclusive).await;
    rival.ask(&[want(ROOT, Level::Shared)]);
    let recalled = holder.recall().await;
    rig.gate.hold();
    // An answer after this could be trusted beyond the time when a successor gives the leases away.
    tokio::time::sleep(impatient().patience - impatient().lapse).await;
    holder.send(FromClient::Ping(1));
    tokio::time::sleep(impatient().patience).await;
    holder.assert_quiet().await;
    rig.gate.release();
    holder.make(Ino::ROOT, "f", Kind::File).await;
    holder.release(&recalled);
    assert_eq!(inode(&rival.granted().await[0]).attr.version, 2);
}

#[tokio::test]
async fn a_snapshot_waits_for_an_agent_that_is_away_and_holds_no_writer_back_meanwhile() {
    let rig = Rig::new().await;
    let (mut agent, mut other) = (rig.client("a").await, rig.client("b").await);
    let file = Key::Inode(agent.make(Ino::ROOT, "f", Kind::File).await);
    let mut keeper = agent.stand_in(&rig.catalog, &[(file, Level::Exclusive)]).await;
    let catalog = rig.catalog.clone();
    let snapshot = tokio::spawn(async move { catalog.create_volume(request("s", Some("v"), true)).await });
    pause().await;
    other.make(Ino::ROOT, "g", Kind::File).await;
    assert!(!snapshot.is_finished());
    assert!(keeper.resume(&rig.catalog, &[]).await);
    other.complying(snapshot).await.unwrap().unwrap();
    assert_eq!(paths(&rig.tree("s")), ["/", "/f", "/g"]);
}

#[tokio::test]
async fn how_far_a_session_had_come_is_known_after_a_restart() {
    let mut rig = Rig::with(Config { expiry: impatient().patience, ..impatient() }).await;
    let mut node = rig.client("a").await;
    let file = node.make(Ino::ROOT, "f", Kind::File).await;
    node.apply(vec![node.locking(file)]).await;
    let ended = Ended { client: node.welcome.client, applied: node.sequence, had_locks: true };
    node.fall_silent();
    eventually("it expires", async || rig.catalog.volume("v").unwrap().nodes.is_empty()).await;
    rig.create("so that the end is durable", None, false).await;
    rig.crash().await;
    assert!(!node.resume(&rig.catalog, &[]).await);
    assert_eq!(node.welcome.ended, Some(ended));
}

#[tokio::test]
async fn a_node_uses_a_volume_while_it_opens_files_or_cannot_say_and_may_have_changes() {
    let rig = Rig::new().await;
    let (mut idle, mut writer, mut asked) =
        (rig.client("idle").await, rig.client("old").await, rig.client("new").await);
    writer.acquire(ROOT, Level::Exclusive).await;
    asked.send(FromClient::Revision(REVISION));
    asked.round_trip().await;
    let answer = async |client: &mut Client, counts: [(u64, u64); 2]| {
        for (count, opened) in counts {
            client.expect(|message| matches!(message, FromCatalog::CountOpenFiles).then_some(())).await;
            client.send(FromClient::OpenFiles(OpenFiles { count, opened }));
        }
    };
    for (counts, uses) in [([(1, 1), (1, 1)], true), ([(1, 1), (0, 1)], false), ([(0, 1), (0, 9)], true)] {
        let (nodes, ()) = tokio::join!(rig.catalog.nodes_with_open_files(rig.volume), answer(&mut asked, counts));
        assert_eq!(nodes, [uses.then(|| "new".into()), Some("old".into())].into_iter().flatten().collect::<Vec<_>>());
    }
    idle.assert_quiet().await;
}

#[tokio::test]
async fn a_block_that_was_kept_for_long_still_waits_for_its_agent_to_connect() {
    let rig = Rig::with(impatient()).await;
    let (mut agent, mut other) = (rig.client("a").await, rig.client("b").await);
    let (file, block) = other.write_file("f", 10).await;
    agent.round_trip().await;
    let mut keeper = agent.stand_in(&rig.catalog, &[]).await;
    keeper.send(FromClient::Keep(vec![block]));
    keeper.round_trip().await;
    let emptied = vec![Change::Unmap { ino: file, start: 0, end: 10 }, other.touch(file, |_| ())];
    other.apply(emptied).await;
    tokio::time::sleep(impatient().patience * 2 + impatient().lapse).await;
    keeper.round_trip().await;
    drop(keeper);
    pause().await;
    assert!(rig.catalog.block(block).is_some());
    eventually("it is freed", async || rig.catalog.block(block).is_none()).await;
}
