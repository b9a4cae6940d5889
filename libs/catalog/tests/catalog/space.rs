//! Usage, unnamed inodes and reserved space.

use drover_model::{Change, Ino, Kind};
use drover_proto::admin::UpdateVolume;
use drover_proto::session::{Answer, Batch, FromCatalog, FromClient, Grant, Key, Level, Query};

use crate::client::{Client, entry, extent};
use crate::rig::{Rig, SIZE, eventually, pause};

async fn reserved(client: &mut Client) -> u64 {
    let Answer::Reserved(bytes) = client.answer().await else { panic!("not a reservation") };
    bytes
}

fn reserve(client: &Client, need: u64, want: u64) {
    client.send(FromClient::Query { id: 1, query: Query::Reserve { need, want } });
}

async fn space_recall(client: &mut Client) {
    client.expect(|message| matches!(message, FromCatalog::RecallSpace).then_some(())).await;
}

#[tokio::test]
async fn usage_counts_mapped_bytes_attributes_inodes_and_entries() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (file, block) = client.write_file("f", 1000).await;
    client.map(file, extent(900, block, 0, 300)).await;
    let changes = vec![
        Change::Unmap { ino: file, start: 10, end: 60 },
        Change::SetXattr { ino: file, name: b"user.a"[..].into(), value: Some(b"1234"[..].into()) },
        entry(Ino::ROOT, "again", Some(file)),
        client.touch(Ino::ROOT, |_| ()),
        client.touch(file, |attr| (attr.nlink, attr.allocated) = (2, 1)),
    ];
    client.apply(changes).await;
    let Answer::Usage(usage) = client.query(Query::Usage).await else { panic!("no usage") };
    assert_eq!((usage.size_bytes, usage.used_bytes, usage.inodes), (SIZE, 1150 + 10 + 256 + 2 * 256, 2));
    assert_eq!(rig.tree("v").resolve(b"again").unwrap().attr.allocated, 1150);
}

#[tokio::test]
async fn an_unnamed_inode_lives_and_counts_while_anybody_holds_it() {
    let rig = Rig::new().await;
    let (mut remover, mut reader) = (rig.client("a").await, rig.client("b").await);
    let (file, block) = remover.write_file("f", 1000).await;
    reader.acquire(Key::Inode(file), Level::Held).await;
    remover.remove("f", file).await;
    pause().await;
    assert_eq!((rig.used(), rig.catalog.block(block).unwrap().live_bytes), (1256, 1000));
    reader.release(&[(Key::Inode(file), Level::None)]);
    reader.round_trip().await;
    assert_eq!(rig.used(), 0);
    eventually("its block is garbage", async || rig.catalog.is_garbage(block)).await;
    assert!(matches!(reader.acquire(Key::Inode(file), Level::Held).await, Grant::Gone(_)));
    assert_eq!(rig.used(), 0);
}

#[tokio::test]
async fn space_is_taken_back_from_others_before_it_is_refused() {
    let rig = Rig::new().await;
    let (mut first, mut second) = (rig.client("a").await, rig.client("b").await);
    reserve(&first, 10, SIZE);
    let held = reserved(&mut first).await;
    assert!((10..SIZE / 2).contains(&held));

    reserve(&second, SIZE, SIZE);
    space_recall(&mut first).await;
    second.assert_quiet().await;
    first.send(FromClient::ReturnSpace(held));
    assert_eq!(reserved(&mut second).await, SIZE);

    // All of it is used, so there is nothing to give back.
    let (_, changes) = second.making(Ino::ROOT, "f", Kind::File).await;
    let mutations = vec![drover_model::Mutation { charged_bytes: SIZE, ..second.mutation(changes) }];
    second.send(FromClient::Apply(Batch { blocks: vec![], mutations }));
    second.applied().await;
    reserve(&first, SIZE, SIZE);
    space_recall(&mut second).await;
    second.send(FromClient::ReturnSpace(0));
    assert_eq!(reserved(&mut first).await, 0);
    reserve(&first, SIZE - 512, SIZE);
    assert_eq!(reserved(&mut first).await, SIZE - 512);
}

#[tokio::test]
async fn a_full_volume_takes_every_mutation_and_sees_deletions_that_were_unsent() {
    let rig = Rig::new().await;
    rig.catalog
        .update_volume(UpdateVolume { name: "v".into(), size_bytes: Some(1000), ..Default::default() })
        .await
        .unwrap();
    let (mut filler, mut needy) = (rig.client("a").await, rig.client("b").await);
    let (file, _) = filler.write_file("f", 5000).await;
    reserve(&needy, 1000, 1000);
    space_recall(&mut filler).await;
    filler.remove("f", file).await;
    filler.send(FromClient::ReturnSpace(0));
    assert_eq!(reserved(&mut needy).await, 1000);
}

#[tokio::test]
async fn the_space_of_unsent_changes_stays_reserved_across_a_reconnection() {
    let mut rig = Rig::new().await;
    let (mut writer, mut other) = (rig.client("a").await, rig.client("b").await);
    rig.crash().await;
    other.resume(&rig.catalog, &[]).await;
    let (volume, session) = (rig.catalog.volume("v").unwrap().id, writer.welcome.client);
    writer = Client::hello(&rig.catalog, volume, "a", Some(session)).await.unwrap();
    writer.send(FromClient::UnsentCharge(1000));
    writer.send(FromClient::Ready);
    reserve(&other, SIZE - 1000, SIZE);
    assert_eq!(reserved(&mut other).await, SIZE - 1000);
    reserve(&other, 1, 1);
    space_recall(&mut writer).await;

    let (_, changes) = writer.making(Ino::ROOT, "f", Kind::File).await;
    let mutations = vec![drover_model::Mutation { charged_bytes: 1000, ..writer.mutation(changes) }];
    writer.send(FromClient::Apply(Batch { blocks: vec![], mutations }));
    writer.applied().await;
    assert_eq!(reserved(&mut other).await, 1, "the file took less than was charged for it");
}

#[tokio::test]
async fn removed_files_do_not_count_again_while_a_new_catalog_waits_for_its_clients() {
    let mut rig = Rig::new().await;
    let (mut remover, mut reader) = (rig.client("a").await, rig.client("b").await);
    let (file, _) = remover.write_file("f", 1000).await;
    reader.acquire(Key::Inode(file), Level::Held).await;
    remover.remove("f", file).await;
    rig.crash().await;
    assert_eq!(rig.used(), 0);
    reader.resume(&rig.catalog, &[(Key::Inode(file), Level::Held)]).await;
    assert_eq!(rig.used(), 1256);
}
