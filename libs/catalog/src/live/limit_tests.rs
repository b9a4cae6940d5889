//! The catalog at the sizes that its limits allow, with an engine that commits at once and a clock that is turned by hand.

use drover_model::{Attr, Change, Extent, Kind, Mutation, Span, Timestamp};
use drover_proto::session::{BlockCommit, Hello};

use super::*;
use crate::db::image;
use crate::db::trash::NAME_WEIGHT;

const VOLUME: VolumeId = VolumeId(1);
const CLIENT: ClientId = ClientId(1);

fn add(live: &mut Live, id: u64, source: Option<VolumeId>) {
    let (name, policy, created) = (format!("v{id}"), "default".into(), Timestamp::default());
    let spec = VolumeSpec {
        name,
        size_bytes: 1 << 40,
        policy,
        claim: None,
        source: None,
        snapshot: source.is_some(),
        created,
    };
    live.add_volume(VolumeId(id), spec, source, NameSeed(id, 0)).unwrap();
}

fn started() -> Live {
    let mut live = Live::new(Db::default(), Config::default()).unwrap();
    add(&mut live, VOLUME.0, None);
    live
}

fn pass(live: &mut Live, seconds: u64) {
    for _ in 0..4 * seconds {
        live.poll_log().iter().for_each(|entry| live.handle_durable(entry));
        live.now += Duration::from_millis(250);
        live.handle_tick();
    }
}

/// Logs `changes` in a session of their own.
fn write(live: &mut Live, volume: VolumeId, changes: impl FnOnce(&mut Live) -> Vec<Change>) {
    live.log(Record::Begin { client: CLIENT, volume, node: "node".into() }).unwrap();
    for (sequence, changes) in (1..).zip(changes(live).chunks(2)) {
        let mutation = Mutation { sequence, charged_bytes: 0, changes: changes.to_vec() };
        live.log(Record::Mutate { client: CLIENT, mutation }).unwrap();
    }
    live.log(Record::End { client: CLIENT }).unwrap();
    live.review_all_orphans(volume);
}

fn create(serial: u64) -> (Ino, [Change; 2]) {
    let (ino, attr) = (Ino::new(serial, Kind::File), Attr { nlink: 1, ..Attr::default() });
    let name = serial.to_string().as_bytes().into();
    (ino, [Change::Create { ino, attr, target: None }, Change::SetEntry { dir: Ino::ROOT, name, ino: Some(ino) }])
}

fn remove(serial: u64) -> [Change; 2] {
    let (ino, name) = (Ino::new(serial, Kind::File), serial.to_string().as_bytes().into());
    [Change::SetEntry { dir: Ino::ROOT, name, ino: None }, Change::SetAttr { ino, attr: Attr::default() }]
}

fn image_bytes(db: &Db) -> usize {
    let mut bytes = 0;
    image::write(db, 1 << 16, |chunk| Ok::<_, Error>(chunk.len()).map(|len| bytes += len)).unwrap();
    bytes
}

#[test]
fn a_snapshot_of_many_blocks_changes_no_record_and_its_deletion_frees_them_in_steps() {
    const BLOCKS: u64 = 40_000;
    let mut live = started();
    write(&mut live, VOLUME, |live| {
        let (ino, made) = create(1);
        let map = |start| {
            let block = BlockId(live.lease_blocks(CLIENT, 1).unwrap().start);
            live.log(Record::Commit { volume: VOLUME, commit: BlockCommit { block, len: 1, holders: vec![] } })
                .unwrap();
            Change::Map { ino, extent: Extent { start, span: Span { block, offset: 0, len: 1 } } }
        };
        made.into_iter().chain((0..BLOCKS).map(map)).collect()
    });
    pass(&mut live, 1);
    let (table, alone, cursor) = (live.db.blocks.clone(), image_bytes(&live.db), live.feed.end());
    (2..5).for_each(|id| add(&mut live, id, Some(VOLUME)));
    live.poll_log().iter().for_each(|entry| live.handle_durable(entry));
    assert!(table.pages().zip(live.db.blocks.pages()).all(|(before, after)| std::sync::Arc::ptr_eq(before, after)));
    assert!(live.feed.end() == cursor && image_bytes(&live.db) < alone + alone / 50);

    pass(&mut live, 3);
    let told = live.block_changes(cursor).unwrap().changed;
    assert!(told.len() == BLOCKS as usize && told.iter().all(|block| block.shared_with.len() == 3));
    (1..4).for_each(|id| live.delete_volume(VolumeId(id), true).unwrap());
    pass(&mut live, 10);
    assert_eq!(live.db.blocks.len(), BLOCKS as usize);
    live.log(Record::Retention { policy: "default".into(), seconds: 1000 }).unwrap();
    live.delete_volume(VolumeId(4), false).unwrap();
    assert!(live.give_up_oldest(&[VolumeId(4)], 1).bytes >= BLOCKS && live.is_freeing_space());
    pass(&mut live, 10);
    assert!(!live.is_freeing_space() && table.iter().all(|&(id, _)| live.is_garbage(id)));
}

#[test]
fn scratch_files_do_not_grow_the_catalog_for_ever_and_push_out_only_their_own() {
    let (mut live, scratch) = (started(), VolumeId(2));
    add(&mut live, scratch.0, None);
    live.log(Record::Retention { policy: "default".into(), seconds: 1000 }).unwrap();
    live.trash.spare_weight = 100 * NAME_WEIGHT;
    write(&mut live, VOLUME, |_| (1..=500).flat_map(|serial| create(serial).1).collect());
    pass(&mut live, 2);
    write(&mut live, VOLUME, |_| (1..=50).flat_map(remove).collect());
    write(&mut live, scratch, |_| (1..=900).flat_map(|serial| [create(serial).1, remove(serial)]).flatten().collect());
    pass(&mut live, 5);
    let kept = |live: &Live| [VOLUME, scratch].map(|id| live.db.volumes[&id].trash.removals.len());
    assert_eq!(kept(&live), [50, 100]);
    // What was there before may all be deleted, as that takes no more memory.
    write(&mut live, VOLUME, |_| (51..=500).flat_map(remove).collect());
    pass(&mut live, 5);
    assert_eq!(kept(&live), [500, 100]);
    pass(&mut live, 980);
    assert_eq!(kept(&live), [500, 100]);
    pass(&mut live, 20);
    assert_eq!((kept(&live), live.trash_bytes(VOLUME)), ([0, 0], 0));
}

#[test]
fn large_attributes_weigh_in_the_trash_also_after_a_restart() {
    let mut live = started();
    live.log(Record::Retention { policy: "default".into(), seconds: 1000 }).unwrap();
    let labelled = |serial| {
        let (ino, made) = create(serial);
        let set = |name: &[u8]| Change::SetXattr { ino, name: name.into(), value: Some(vec![0; 16_000].into()) };
        [made, [set(b"user.a"), set(b"user.b")], remove(serial)]
    };
    write(&mut live, VOLUME, |_| (1..=50).flat_map(labelled).flatten().collect());
    pass(&mut live, 5);
    let mut reader = image::Reader::default();
    image::write(&live.db, 1 << 16, |chunk| reader.feed(chunk)).unwrap();
    let mut live = Live::new(reader.finish().unwrap(), Config::default()).unwrap();
    live.trash.spare_weight = 1050 * NAME_WEIGHT;
    pass(&mut live, 2);
    assert_eq!(live.db.volumes[&VOLUME].trash.removals.len(), 10);
}

#[test]
fn the_trash_ages_only_while_the_catalog_serves_and_keeps_its_age_across_a_restart() {
    let mut live = started();
    live.log(Record::Retention { policy: "default".into(), seconds: 200 }).unwrap();
    live.delete_volume(VOLUME, false).unwrap();
    pass(&mut live, 130);
    let mut live = Live::new(live.db.clone(), Config::default()).unwrap();
    pass(&mut live, 70);
    assert_eq!(live.deleted_volumes(), [(0, VOLUME)]);
    pass(&mut live, 15);
    assert!(live.db.volumes.is_empty());
}

#[test]
fn the_trash_keeps_the_last_ten_thousand_volumes() {
    let mut live = started();
    live.log(Record::Retention { policy: "default".into(), seconds: 200 }).unwrap();
    for id in 2..10_102 {
        add(&mut live, id, None);
        live.delete_volume(VolumeId(id), false).unwrap();
    }
    pass(&mut live, 2);
    assert!(live.deleted_volumes().into_iter().map(|(_, id)| id.0).eq((102..10_102).rev()));
}

#[test]
fn a_volume_takes_8192_nodes_and_tells_the_next_why_not() {
    let mut live = started();
    let mut hello = |node: u32| {
        let hello = Hello { volume: VOLUME, node: node.to_string().into(), resume: None };
        live.handle_hello(hello, Outbox::new().0).map(drop).map_err(|error| error.to_string())
    };
    (0..8192).for_each(|node| hello(node).unwrap());
    assert_eq!(hello(8192).unwrap_err(), "a volume is mounted on at most 8192 nodes");
}

#[test]
fn settings_of_one_kind_do_not_crowd_out_those_of_another() {
    let mut live = started();
    let full: std::sync::Arc<[u8]> = vec![0; (1 << 20) - 10].into();
    live.db.settings.extend((100..356).map(|number| (format!("hints/{number}"), full.clone())));
    let mut put = |key: &str, len| live.put_settings(vec![(key.into(), Some(vec![1; len]))]);
    assert!(put("hints/new", 1000).unwrap_err().to_string().contains("256 MiB of settings under \"hints/\""));
    put("roster/node", 1000).unwrap();
    put("hints/100", 1000).unwrap();
}
