//! What the catalog refuses, and that a refusal leaves no trace.

use drover_model::limits::{BLOCK_BYTES, FILE_BYTES};
use drover_model::{Attr, BlockId, Change, Ino, Kind};
use drover_proto::frame;
use drover_proto::rpc::ErrorCode;
use drover_proto::session::{Batch, BlockCommit, FromCatalog, FromClient, Hello, Key, Level};
use tokio::io::AsyncWriteExt;

use crate::client::{Client, entry, extent};
use crate::rig::{Rig, assert_sound, paths};

/// `/d/e`, `/f` and `/released`, a block of the session's, and one of another volume's.
struct Scene {
    client: Client,
    d: Ino,
    e: Ino,
    f: Ino,
    released: Ino,
    fresh: Ino,
    block: BlockId,
    foreign: BlockId,
}

impl Scene {
    async fn new(rig: &Rig) -> Self {
        let other = rig.create("other", None, false).await.id;
        let foreign = Client::start(&rig.catalog, other, "b").await.new_block(100).await;
        let mut client = rig.client("a").await;
        let d = client.make(Ino::ROOT, "d", Kind::Directory).await;
        let e = client.make(d, "e", Kind::Directory).await;
        let f = client.make(Ino::ROOT, "f", Kind::File).await;
        let released = client.make(Ino::ROOT, "released", Kind::File).await;
        client.release(&[(Key::Inode(released), Level::Shared), (Key::Locks(released), Level::Shared)]);
        Self {
            fresh: client.new_ino(Kind::File).await,
            block: client.new_block(100).await,
            client,
            d,
            e,
            f,
            released,
            foreign,
        }
    }

    fn bump(&mut self, ino: Ino) -> Change {
        self.client.touch(ino, |_| ())
    }

    fn link(&mut self, name: &str) -> Vec<Change> {
        vec![entry(self.d, name, Some(self.f)), self.bump(self.d), self.client.touch(self.f, |attr| attr.nlink += 1)]
    }

    fn xattrs(&mut self, count: u8, len: usize) -> Vec<Change> {
        let (ino, bump) = (self.f, self.bump(self.f));
        let set = |index| Change::SetXattr { ino, name: vec![b'a' + index].into(), value: Some(vec![0; len].into()) };
        (0..count).map(set).chain([bump]).collect()
    }
}

fn create(ino: Ino) -> Change {
    Change::Create { ino, attr: Attr::default(), target: None }
}

type Case = (&'static str, fn(&mut Scene) -> Vec<Change>);

const CASES: &[Case] = &[
    ("no exclusive lease on Inode", |s| vec![s.bump(s.released)]),
    ("no exclusive lease on Locks", |s| vec![s.client.locking(s.released)]),
    ("no new version", |s| vec![Change::Unmap { ino: s.f, start: 0, end: 1 }]),
    ("would go back", |s| vec![s.client.touch(s.f, |attr| attr.version = 0)]),
    ("is not this session's", |_| vec![create(Ino::new(1 << 40, Kind::File))]),
    ("exists", |s| vec![create(Ino::new(s.f.serial(), Kind::Fifo))]),
    ("no known kind", |s| vec![create(Ino(s.fresh.0 | 7))]),
    ("link target", |s| vec![create(Ino::new(s.fresh.serial(), Kind::Symlink))]),
    ("does not exist", |s| vec![entry(s.d, "x", Some(s.fresh)), s.bump(s.d)]),
    ("link count", |s| vec![entry(s.d, "x", Some(s.f)), s.bump(s.d)]),
    ("link count", |s| vec![s.client.touch(s.f, |attr| attr.nlink = 0)]),
    ("not one that a file can have", |s| s.link("a/b")),
    ("not one that a file can have", |s| s.link("..")),
    ("not one that a file can have", |s| s.link(&"n".repeat(256))),
    ("is not empty", |s| s.client.unlinking("d", s.d)),
    ("inside itself", |s| {
        let moved = s.client.touch(s.d, |attr| attr.link = s.e.0);
        vec![entry(Ino::ROOT, "d", None), entry(s.e, "d", Some(s.d)), s.bump(Ino::ROOT), s.bump(s.e), moved]
    }),
    ("its entry stay", |s| vec![s.client.touch(s.e, |attr| attr.link = Ino::ROOT.0)]),
    ("only 100 bytes", |s| s.client.mapping(s.f, extent(0, s.block, 50, 51))),
    ("only 100 bytes", |s| s.client.mapping(s.f, extent(0, s.block, u32::MAX, 2))),
    ("this volume has no block", |s| s.client.mapping(s.f, extent(0, s.foreign, 0, 1))),
    ("larger than a file", |s| s.client.mapping(s.f, extent(FILE_BYTES, s.block, 0, 1))),
    ("not a regular file", |s| s.client.mapping(s.d, extent(0, s.block, 0, 1))),
    ("another session's", |s| vec![Change::Seal { block: s.foreign }]),
    ("is too large", |s| s.xattrs(1, 65_537)),
    ("would be too large", |s| s.xattrs(3, 50_000)),
    ("more than 24 changes", |s| s.xattrs(24, 1)),
];

#[tokio::test]
async fn a_mutation_that_is_not_valid_ends_the_session_after_those_before_it() {
    for (cause, bad) in CASES {
        let rig = Rig::new().await;
        let mut scene = Scene::new(&rig).await;
        let (good, last_good) = (scene.client.making(Ino::ROOT, "good", Kind::File).await.1, scene.client.sequence + 1);
        // The mutation starts with something sound, which must not stay either.
        let trace = Change::SetXattr { ino: Ino::ROOT, name: b"trace"[..].into(), value: Some(b"x"[..].into()) };
        let changes = [vec![trace, scene.bump(Ino::ROOT)], bad(&mut scene)].concat();
        scene.client.send_batch(vec![good, changes]);
        assert_eq!(scene.client.try_applied().await, Some(last_good), "{cause}");
        let error = scene.client.closed().await;
        assert!(error.code == ErrorCode::Invalid && error.message.contains(cause), "{cause}: {error}");
        assert_eq!(paths(&rig.tree("v")), ["/", "/d", "/d/e", "/f", "/good", "/released"], "{cause}");
        assert_eq!(rig.used(), 5 * 512, "{cause}");
        assert!(!scene.client.resume(&rig.catalog, &[]).await, "{cause}");
        assert_sound(&rig.catalog).await;
    }
}

#[tokio::test]
async fn a_commit_must_be_of_the_sessions_own_block() {
    for foreign in [true, false] {
        let rig = Rig::new().await;
        let mut scene = Scene::new(&rig).await;
        let (block, len) = if foreign { (scene.foreign, 200) } else { (scene.block, BLOCK_BYTES + 1) };
        let blocks = vec![BlockCommit { block, len, holders: vec![] }];
        scene.client.send(FromClient::Apply(Batch { blocks, mutations: vec![] }));
        assert_eq!(scene.client.closed().await.code, ErrorCode::Invalid);
        assert_eq!(rig.catalog.block(block).unwrap().len, 100);
    }
}

#[tokio::test]
async fn a_batch_that_is_sent_twice_applies_once_and_a_gap_is_refused() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    let (block, (file, mut changes)) = (client.new_block_id().await, client.making(Ino::ROOT, "f", Kind::File).await);
    changes.extend(client.mapping(file, extent(0, block, 0, 10)).into_iter().chain([Change::Seal { block }]));
    let batch = Batch {
        blocks: vec![BlockCommit { block, len: 10, holders: vec![] }],
        mutations: vec![client.mutation(changes)],
    };
    for _ in 0..2 {
        client.send(FromClient::Apply(batch.clone()));
        client.applied().await;
        assert_eq!((rig.used(), rig.catalog.block(block).unwrap().live_bytes), (512 + 10, 10));
    }
    client.sequence += 1;
    client.send_batch(vec![vec![]]);
    assert!(client.closed().await.message.contains("does not follow 1"));
}

#[tokio::test]
async fn a_malformed_frame_gets_its_cause_and_costs_only_the_connection() {
    let rig = Rig::new().await;
    for (bytes, cause) in
        [(&[1, 0, 0, 0, 1, 0, 0xc1][..], "malformed"), (&[255, 255, 255, 255, 1, 0], "over the limit")]
    {
        let (mut ours, theirs) = tokio::io::duplex(1 << 16);
        let hello = Hello { volume: rig.volume, node: "a".into(), resume: None };
        frame::write(&mut ours, &FromClient::Hello(hello)).await.unwrap();
        ours.write_all(bytes).await.unwrap();
        rig.catalog.serve_session(theirs).await.unwrap();
        let FromCatalog::Welcome(welcome) = frame::read(&mut ours).await.unwrap() else { panic!("no welcome") };
        let FromCatalog::Closed(error) = frame::read(&mut ours).await.unwrap() else { panic!("not closed") };
        assert!(error.message.contains(cause), "{error}");
        let again = Client::hello(&rig.catalog, rig.volume, "a", Some(welcome.client)).await.unwrap();
        assert_eq!(again.welcome.client, welcome.client);
    }
}
