//! Runs the lease table against clients whose messages take their time, in both directions.

use std::collections::{HashMap, VecDeque};

use drover_model::Kind;

use super::*;

const CLIENTS: usize = 4;
const LEVELS: [Level; 4] = [Level::None, Level::Held, Level::Shared, Level::Exclusive];

type Wants = Vec<(Key, Level)>;

enum Up {
    Acquire(Wants),
    Release(u64, Wants),
}

enum Down {
    Granted(u64, Wants),
    Recall(Wants),
}

#[derive(Default)]
struct Peer {
    believes: HashMap<Key, Level>,
    seen: u64,
    serial: u64,
    up: VecDeque<Up>,
    down: VecDeque<Down>,
}

#[derive(Default)]
struct World {
    leases: Leases,
    peers: [Peer; CLIENTS],
    waiting: BTreeMap<Ticket, (usize, Wants)>,
    served: usize,
}

fn id(peer: usize) -> ClientId {
    ClientId(peer as u64 + 1)
}

const FILE: Ino = Ino::new(1, Kind::File);

fn all_keys() -> impl Iterator<Item = Key> {
    let parts = [(0, 4), (2, 6), (4, 8)].map(|(start, end)| Key::Part(FILE, start, end));
    let whole = [FILE, Ino::new(2, Kind::Directory)].into_iter().flat_map(|ino| KEYS.map(|key| key(ino)));
    whole.chain([Key::Joint(FILE), Key::Tail(FILE)]).chain(parts)
}

/// Whether two leases cannot both stand. It is written apart from the table's own rule.
fn conflict((a, a_level): (Key, Level), (b, b_level): (Key, Level), is_one_client: bool) -> bool {
    let one_writes = !is_one_client && a_level.max(b_level) == Level::Exclusive;
    a_level.min(b_level) >= Level::Shared
        && a.ino() == b.ino()
        && match (a, b) {
            (Key::Part(_, start, end), Key::Part(_, from, to)) => one_writes && start.max(from) < end.min(to),
            (Key::Joint(_), Key::Joint(_)) | (Key::Tail(_), Key::Tail(_)) => false,
            _ if a == b => one_writes,
            (Key::Inode(_) | Key::Joint(_) | Key::Tail(_), Key::Inode(_) | Key::Joint(_) | Key::Tail(_)) => true,
            _ => false,
        }
}

/// Makes of any leases a request that the catalog would take.
fn request(mut wants: Wants) -> Wants {
    let Some(&(key, level)) = wants.iter().find(|(key, _)| key.is_joint()) else { return wants };
    wants.retain(|&(other, _)| !other.is_joint() && other != Key::Inode(FILE));
    match key {
        Key::Part(..) => wants.extend([(Key::Joint(FILE), Level::Exclusive), (key, level.max(Level::Shared))]),
        _ => wants.push((key, Level::Exclusive)),
    }
    wants
}

impl Peer {
    fn lower(&mut self, mut keys: Wants) {
        for (key, level) in &mut keys {
            if key.is_joint() && (*level < Level::Shared || key.is_content()) {
                *level = Level::None;
            }
            self.believes.entry(*key).and_modify(|held| *held = (*level).min(*held));
            if matches!(key, Key::Joint(_)) {
                self.believes.retain(|key, _| !matches!(key, Key::Part(..)));
            }
        }
        self.up.push_back(Up::Release(self.seen, keys));
    }

    fn receive(&mut self) {
        match self.down.pop_front() {
            Some(Down::Granted(serial, levels)) => {
                self.seen = serial;
                self.believes.extend(levels);
            }
            Some(Down::Recall(keys)) => self.lower(keys),
            None => {}
        }
    }
}

impl World {
    fn receive(&mut self, peer: usize) {
        match self.peers[peer].up.pop_front() {
            Some(Up::Acquire(wants)) => {
                self.waiting.insert(self.leases.enqueue(id(peer), wants.clone()), (peer, wants));
            }
            Some(Up::Release(seen, keys)) => {
                keys.into_iter().for_each(|(key, keep)| self.leases.release(id(peer), key, keep, seen));
            }
            None => {}
        }
    }

    fn serve(&mut self, rng: &mut fastrand::Rng) {
        while let Some(ticket) = self.leases.poll_ready() {
            let (peer, wants) = self.waiting.remove(&ticket).unwrap();
            let serial = self.peers[peer].serial + 1;
            wants.iter().for_each(|&(key, level)| self.leases.grant(id(peer), key, level, serial));
            let extra = all_keys().nth(rng.usize(..12)).filter(|key| !key.is_joint());
            let extra = extra.filter(|&key| self.leases.offer(id(peer), key, Level::Shared, serial));
            let keys = wants.iter().map(|&(key, _)| key).chain(extra);
            let levels: Wants = keys.map(|key| (key, self.leases.level(id(peer), key))).collect();
            assert!(wants.iter().zip(&levels).all(|(want, got)| got.1 >= want.1), "a grant was not whole");
            for (_, (other, earlier)) in self.waiting.range(..ticket) {
                let passed = earlier.iter().any(|&a| levels.iter().any(|&b| conflict(a, b, *other == peer)));
                assert!(!passed, "{levels:?} passed {earlier:?}");
            }
            self.peers[peer].serial = serial;
            self.peers[peer].down.push_back(Down::Granted(serial, levels));
            self.served += 1;
        }
        for (client, keys) in self.leases.poll_recalls() {
            self.peers[client.0 as usize - 1].down.push_back(Down::Recall(keys));
        }
    }

    fn check(&self) {
        let leases = (0..CLIENTS).flat_map(|peer| all_keys().map(move |key| (peer, key)));
        let leases: Vec<_> = leases.map(|(peer, key)| (peer, (key, self.leases.level(id(peer), key)))).collect();
        for (index, &(peer, lease @ (key, level))) in leases.iter().enumerate() {
            assert!(leases[..index].iter().all(|&(other, its)| !conflict(lease, its, other == peer)), "{leases:?}");
            assert!(self.peers[peer].believes.get(&key).is_none_or(|&believed| believed <= level));
            let is_part = matches!(key, Key::Part(..)) && level > Level::None;
            assert!(!is_part || self.leases.level(id(peer), Key::Joint(FILE)) == Level::Exclusive);
        }
    }

    /// Delivers everything, until all is quiet.
    fn drain(&mut self, rng: &mut fastrand::Rng) {
        for _ in 0..10_000 {
            self.serve(rng);
            if self.peers.iter().all(|peer| peer.up.is_empty() && peer.down.is_empty()) {
                return;
            }
            for peer in 0..CLIENTS {
                self.peers[peer].receive();
                self.receive(peer);
            }
        }
        panic!("messages keep going round");
    }

    fn step(&mut self, rng: &mut fastrand::Rng) {
        let at = rng.usize(..CLIENTS);
        let mut some = || -> Wants {
            (0..rng.usize(1..4)).map(|_| (all_keys().nth(rng.usize(..11)).unwrap(), LEVELS[rng.usize(..4)])).collect()
        };
        let keys = some();
        match rng.u32(..100) {
            0..15 => self.peers[at].up.push_back(Up::Acquire(request(keys))),
            15..20 => self.peers[at].lower(keys),
            20..59 => self.peers[at].receive(),
            59..98 => self.receive(at),
            _ => self.reconnect(at, rng.bool()),
        }
        self.serve(rng);
        self.check();
    }

    /// What was on its way is lost. The client keeps only its exclusive leases.
    fn reconnect(&mut self, at: usize, lapsed: bool) {
        for (ticket, _) in self.waiting.extract_if(.., |_, (peer, _)| *peer == at) {
            self.leases.cancel(ticket);
        }
        if lapsed {
            self.leases.lapse(id(at));
        }
        let mut believes = std::mem::take(&mut self.peers[at]).believes;
        believes.retain(|_, level| *level == Level::Exclusive);
        self.leases.connect(id(at));
        believes.iter().for_each(|(&key, &level)| self.leases.reclaim(id(at), key, level));
        self.leases.ready(id(at));
        assert!(
            all_keys().all(|key| self.leases.level(id(at), key) == believes.get(&key).copied().unwrap_or_default())
        );
        self.peers[at].believes = believes;
    }
}

#[test]
fn leases_never_conflict_and_every_waiter_is_served_in_turn() {
    for seed in 0..60 {
        let (mut rng, mut world) = (fastrand::Rng::with_seed(seed), World::default());
        (0..400).for_each(|_| world.step(&mut rng));
        world.drain(&mut rng);
        assert!(world.waiting.is_empty() && world.served > 10, "seed {seed}: {:?} starve", world.waiting);
        (0..CLIENTS).for_each(|peer| world.leases.remove_client(id(peer)));
        assert!(world.leases.holdings() == 0 && world.leases.wanted.is_empty() && world.leases.is_quiesced());
    }
}

#[test]
fn a_freeze_drains_every_writer_and_a_thaw_serves_them_again() {
    for seed in 0..60 {
        let (mut rng, mut world) = (fastrand::Rng::with_seed(seed), World::default());
        (0..100).for_each(|_| world.step(&mut rng));
        world.leases.freeze();
        (0..100).for_each(|_| world.step(&mut rng));
        world.leases.create(id(0), Ino::new(9, Kind::File));
        world.drain(&mut rng);
        let is_written = |key: Key| {
            (key.is_content() || key.is_joint()) && world.leases.holders(key).any(|held| held.1 == Level::Exclusive)
        };
        assert!(world.leases.is_quiesced() && !all_keys().any(is_written), "seed {seed}");
        world.leases.thaw();
        world.drain(&mut rng);
        assert!(world.waiting.is_empty(), "seed {seed}");
    }
}
