//! Sessions that say anything at any time, with a slow engine, silence, snapshots and crashes between.

use drover_model::{Attr, Change, Extent, Kind, Mutation, Span, Timestamp};
use drover_proto::frame;
use drover_proto::session::{Batch, BlockCommit, Fetch, FromClient, Hello, Level, Query, Want};
use fastrand::Rng;

use super::*;
use crate::store::replay;

const VOLUME: VolumeId = VolumeId(1);

struct World {
    live: Live,
    rng: Rng,
    stored: Db,
    peers: [Option<(Link, OutboxReader)>; 3],
    garbage: BTreeSet<BlockId>,
    applied: usize,
}

fn spec(name: String) -> VolumeSpec {
    let (policy, created) = ("default".into(), Timestamp::default());
    VolumeSpec { name, size_bytes: 20_000, policy, claim: None, source: None, snapshot: false, created }
}

fn open(db: &Db) -> Live {
    Live::new(db.clone(), Config::default()).unwrap()
}

impl World {
    fn new(seed: u64) -> Self {
        let (stored, rng) = (Db::default(), Rng::with_seed(seed));
        let mut world =
            Self { live: open(&stored), rng, stored, peers: Default::default(), garbage: BTreeSet::new(), applied: 0 };
        world.live.add_volume(VOLUME, spec("v".into()), None, NameSeed(seed, 0)).unwrap();
        world.commit();
        world
    }

    fn commit(&mut self) {
        for entry in self.live.poll_log() {
            replay(&mut self.stored, &entry.records).unwrap();
            self.live.handle_durable(&entry);
        }
    }

    fn number(&mut self) -> u64 {
        [0, 1, self.rng.u64(..10_000), u64::from(u32::MAX), u64::MAX - 1, u64::MAX][self.rng.usize(..6)]
    }

    fn lease(&mut self) -> (Key, Level) {
        let inos = self.live.db.volumes[&VOLUME].files.inodes.keys_where(|_, _| true);
        let ino = [Ino(self.number()), Ino::ROOT, inos[self.rng.usize(..inos.len())]][self.rng.usize(..3)];
        let key = [Key::Inode, Key::Inode, Key::Name, Key::Locks][self.rng.usize(..4)](ino);
        (key, [Level::None, Level::Held, Level::Shared, Level::Exclusive][self.rng.usize(..4)])
    }

    /// Makes an unnamed file with data, which needs no lease.
    fn batch(&mut self, client: ClientId) -> Option<Batch> {
        let session = self.live.db.sessions.get(&client)?;
        let (sequence, serials) = (session.applied + 1, session.serials.last()?.clone());
        let block = *self.live.db.leased.keys_where(|_, &holder| holder == client).first()?;
        let (ino, attr) = (Ino::new(self.rng.u64(serials), Kind::File), Attr::default());
        let extent = Extent { start: 0, span: Span { block, offset: 0, len: 100 } };
        let mut changes = vec![Change::Create { ino, attr, target: None }, Change::Map { ino, extent }];
        changes.extend(self.rng.bool().then_some(Change::Seal { block }));
        let mutation =
            Mutation { sequence: sequence + u64::from(self.rng.u32(..20) == 0), charged_bytes: self.number(), changes };
        Some(Batch { blocks: vec![BlockCommit { block, len: 100, holders: vec![] }], mutations: vec![mutation] })
    }

    fn message(&mut self, client: ClientId) -> FromClient {
        let (a, b, (key, level)) = (self.number(), self.number(), self.lease());
        let query = |query| FromClient::Query { id: a, query };
        match self.rng.u32(..40) {
            0..10 => {
                let fetches = [
                    Fetch::Entry { hash: a, whole_up_to: b as u32 },
                    Fetch::Entries { from: a, limit: b as u32, leases_up_to: a },
                    Fetch::Extents { from: a, until: b, limit: b as u32 },
                ];
                let (first, (key, level)) = (Want { key, level, fetch: self.rng.choice(fetches) }, self.lease());
                FromClient::Acquire(Acquire { id: b, wants: vec![first, Want { key, level, fetch: None }] })
            }
            10..20 => FromClient::Release { seen: a, keep: vec![(key, level), self.lease()] },
            20..30 => self
                .batch(client)
                .map_or(query(if a < b { Query::LeaseInodes } else { Query::LeaseBlocks }), FromClient::Apply),
            30..34 => query(Query::Reserve { need: a, want: b }),
            34..37 => FromClient::ReturnSpace(a),
            37 => query(Query::Abandon),
            38 => query(Query::Goodbye),
            _ => FromClient::Ready,
        }
    }

    fn connect(&mut self, peer: usize) {
        let (outbox, reader) = Outbox::new();
        let resume = self.peers[peer].as_ref().map(|(link, _)| link.client).filter(|_| self.rng.u32(..8) > 0);
        let hello = Hello { volume: VOLUME, node: peer.to_string().into(), resume };
        let link = Link { client: self.live.handle_hello(hello, outbox.clone()).unwrap().client, outbox };
        self.commit();
        let claims = FromClient::Reclaim(vec![self.lease(), self.lease()]);
        self.live.handle_message(&link, claims);
        if self.rng.u32(..8) > 0 {
            self.live.handle_message(&link, FromClient::Ready);
        }
        self.peers[peer] = Some((link, reader));
    }

    fn step(&mut self, step: u64) {
        let peer = self.rng.usize(..self.peers.len());
        match (self.rng.u32(..200), self.peers[peer].as_ref().map(|(link, _)| link.clone())) {
            (0..16, _) | (_, None) => self.connect(peer),
            (16..50, _) => self.commit(),
            (50..70, _) => {
                self.live.now += Duration::from_secs(self.rng.u64(..4));
                self.live.handle_tick();
            }
            (70, _) => self.live = open(&self.stored),
            (71, _) => self
                .live
                .add_volume(VolumeId(step + 2), spec(step.to_string()), Some(VOLUME), NameSeed::default())
                .unwrap(),
            (72..74, Some(link)) => self.live.handle_hangup(&link),
            (_, Some(link)) => {
                let message = self.message(link.client);
                self.live.handle_message(&link, message);
            }
        }
    }

    fn check(&mut self) {
        for (link, reader) in self.peers.iter_mut().flatten() {
            while let Some(message) = reader.poll() {
                frame::encode(&message).unwrap();
                if let (FromCatalog::Applied(sequence), Some(stored)) =
                    (message, self.stored.sessions.get(&link.client))
                {
                    assert!(sequence <= stored.applied, "an acknowledgement came before the commit");
                    self.applied += 1;
                }
            }
        }
        let (state, files) = (&self.live.volumes[&VOLUME], &self.live.db.volumes[&VOLUME].files);
        assert_eq!(state.reclaimable_bytes, state.reclaimable.keys().map(|&ino| files.charge(ino)).sum::<u64>());
        for key in files.inodes.iter().flat_map(|&(ino, _)| [Key::Inode(ino), Key::Name(ino), Key::Locks(ino)]) {
            assert!(
                state
                    .leases
                    .holders(key)
                    .all(|(client, level)| state.leases.conflicts(client, key, level).count() == 0)
            );
        }
        assert!(state.reclaimable.keys().all(|&ino| state.leases.holders(Key::Inode(ino)).count() == 0));
        // The first few ids of each lease are the only ones that are used.
        let ids = self
            .live
            .db
            .issued
            .ranges()
            .iter()
            .flat_map(|ids| ids.clone().step_by(64))
            .flat_map(|id| id..id + 4)
            .map(BlockId);
        self.garbage.extend(ids.filter(|&id| self.live.is_garbage(id)));
        assert!(self.garbage.iter().all(|&id| !self.stored.blocks.contains(id) && !self.stored.leased.contains(id)));
    }
}

#[test]
fn no_order_of_messages_and_faults_breaks_the_catalog_or_leaves_anything_behind() {
    let mut applied = 0;
    for seed in 0..20 {
        let mut world = World::new(seed);
        for step in 0..1000 {
            world.step(step);
            world.check();
        }
        for _ in 0..4 {
            world.live.now += Config::default().expiry;
            world.live.handle_tick();
            world.commit();
        }
        world.stored.verify().unwrap();
        let (state, db) = (&world.live.volumes[&VOLUME], &world.stored);
        assert!(state.may_grant() && state.requests.is_empty() && state.reserving.is_empty(), "seed {seed}");
        assert_eq!(
            [state.leases.holdings(), db.sessions.len(), db.blocks.len(), db.leased.len()],
            [0; 4],
            "seed {seed}"
        );
        assert_eq!(world.live.usage(VOLUME).used_bytes, 0, "seed {seed}");
        applied += world.applied;
    }
    assert!(applied > 500, "only {applied} batches were applied");
}

#[test]
fn a_dead_block_waits_for_a_returning_writers_replay_and_not_for_ever() {
    let mut world = World::new(0);
    let Config { block_grace, patience, .. } = Config::default();
    let hello = |world: &mut World, resume| {
        let (outbox, _) = Outbox::new();
        let hello = Hello { volume: VOLUME, node: "a".into(), resume };
        Link { client: world.live.handle_hello(hello, outbox.clone()).unwrap().client, outbox }
    };
    let client = hello(&mut world, None).client;
    let block = BlockId(world.live.lease_blocks(client, 1).unwrap().start);
    world.live.log_own(Record::Commit { volume: VOLUME, commit: BlockCommit { block, len: 1, holders: vec![] } });
    world.live.log_own(Record::Abandon { client });
    world.commit();
    while world.live.db.blocks.contains(block) {
        assert!(world.live.now < 3 * patience, "it is kept for ever");
        world.live.now += block_grace;
        let link = hello(&mut world, Some(client));
        world.live.handle_message(&link, FromClient::Reclaim(vec![(Key::Inode(Ino::ROOT), Level::Exclusive)]));
        world.live.handle_message(&link, FromClient::Ready);
        world.live.handle_tick();
    }
    assert!(world.live.now > patience);
}
