//! Chunks of remote blocks in bounded memory: for read-ahead, for the neighbours of small files, and for the nodes
//! that read the same block just behind this one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::BlockId;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

pub const CHUNK_BYTES: u32 = 1 << 20;
/// Read-ahead that has gone unread for this long may be pushed out by other read-ahead.
const PROTECTED_FOR: Duration = Duration::from_secs(1);
const KEPT_FOR: Duration = Duration::from_secs(5);
const LONGEST_LOAN_WAIT: Duration = Duration::from_secs(4);
/// Read-ahead is taken to be about to reach a chunk that is this near.
const NEAR_CHUNKS: u32 = 8;
const REMEMBERED_MISSES: usize = 16;
const MAX_SPARE_BUFFERS: usize = 8;

/// A block, and the offset of one of its chunks.
pub type Key = (BlockId, u32);

pub struct Chunk {
    buffer: Vec<u8>,
    len: usize,
}

impl Chunk {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

enum Content {
    Queued,
    Fetching,
    Ready(Arc<Chunk>),
}

struct Entry {
    content: Content,
    used: Instant,
    /// For read-ahead, how much has been read. Once all has, the kernel has it, and it gives way to any other.
    consumed: Option<usize>,
}

#[derive(Default)]
struct State {
    entries: FxHashMap<Key, Entry>,
    misses: VecDeque<Key>,
    spare: Vec<Vec<u8>>,
}

impl State {
    fn is_fetching(&self, key: Key) -> bool {
        matches!(self.entries.get(&key), Some(Entry { content: Content::Fetching, .. }))
    }

    fn remove(&mut self, key: &Key) {
        if let Some(Entry { content: Content::Ready(chunk), .. }) = self.entries.remove(key)
            && self.spare.len() < MAX_SPARE_BUFFERS
        {
            self.spare.extend(Arc::into_inner(chunk).map(|chunk| chunk.buffer));
        }
    }

    fn insert(&mut self, capacity: usize, key: Key, consumed: Option<usize>, now: Instant) -> bool {
        if self.entries.len() >= capacity {
            let expendable = self.entries.iter().filter(|(_, entry)| {
                let Content::Ready(chunk) = &entry.content else { return false };
                entry.consumed.is_none_or(|consumed| consumed >= chunk.len) || now - entry.used >= PROTECTED_FOR
            });
            let Some((&oldest, _)) = expendable.min_by_key(|(_, entry)| entry.used) else { return false };
            self.remove(&oldest);
        }
        self.entries.insert(key, Entry { content: Content::Queued, used: now, consumed });
        true
    }

    fn expire(&mut self, now: Instant) {
        self.entries.retain(|_, entry| !matches!(entry.content, Content::Ready(_)) || now - entry.used < KEPT_FOR);
        if self.entries.is_empty() {
            self.spare.clear();
        }
    }
}

pub enum Lookup {
    Hit(Arc<Chunk>),
    /// The caller should `fill` the chunk, and look again.
    Wanted,
    Miss,
}

pub struct Chunks {
    capacity: usize,
    state: Mutex<State>,
    filled: Condvar,
}

impl Chunks {
    pub fn new(bytes: u64) -> Self {
        Self { capacity: (bytes / u64::from(CHUNK_BYTES)) as usize, state: Mutex::default(), filled: Condvar::new() }
    }

    /// Makes room for a chunk of read-ahead. If this is true, the caller must see that it is filled.
    pub fn reserve(&self, key: Key) -> bool {
        let mut state = self.state.lock();
        let is_reserved =
            !state.entries.contains_key(&key) && state.insert(self.capacity, key, Some(0), Instant::now());
        is_reserved.then(|| self.filled.notify_all()).is_some()
    }

    /// Whether the chunk is here, or on its way.
    pub fn has(&self, key: Key) -> bool {
        self.state.lock().entries.contains_key(&key)
    }

    /// Looks for a chunk on behalf of another node. It waits for one that is being fetched, and for `patience` for
    /// one that read-ahead is about to reach.
    pub fn lend(&self, key @ (block, offset): Key, patience: Duration) -> Lookup {
        let mut state = self.state.lock();
        let is_near = |state: &mut State| {
            let before = (1..=NEAR_CHUNKS).filter_map(|back| offset.checked_sub(back * CHUNK_BYTES));
            let is_ahead = |offset| state.entries.get(&(block, offset)).is_some_and(|entry| entry.consumed.is_some());
            !state.entries.contains_key(&key) && before.into_iter().any(is_ahead)
        };
        self.filled.wait_while_for(&mut state, is_near, patience);
        self.filled.wait_while_for(&mut state, |state| state.is_fetching(key), LONGEST_LOAN_WAIT);
        match state.entries.get(&key).map(|entry| &entry.content) {
            Some(Content::Ready(chunk)) => Lookup::Hit(chunk.clone()),
            Some(Content::Queued) => Lookup::Wanted,
            Some(Content::Fetching) | None => Lookup::Miss,
        }
    }

    /// Fetches a queued chunk, unless another thread has taken it. `fetch` is told whether it is read-ahead.
    pub fn fill(&self, key: Key, fetch: impl FnOnce(&mut [u8], bool) -> Option<usize>) {
        let mut state = self.state.lock();
        let Some(entry @ Entry { content: Content::Queued, .. }) = state.entries.get_mut(&key) else { return };
        entry.content = Content::Fetching;
        let ahead = entry.consumed.is_some();
        let spare = state.spare.pop();
        drop(state);
        let mut buffer = spare.unwrap_or_else(|| vec![0; CHUNK_BYTES as usize]);
        let fetched = fetch(&mut buffer, ahead);
        let mut state = self.state.lock();
        match fetched.zip(state.entries.get_mut(&key)) {
            Some((len, entry)) => {
                (entry.content, entry.used) = (Content::Ready(Arc::new(Chunk { buffer, len })), Instant::now());
            }
            None => state.remove(&key),
        }
        self.filled.notify_all();
    }

    /// Looks for the `len` bytes of a chunk that stop at `end`, waiting if they are on their way. A second miss in
    /// one chunk suggests that its neighbours will be read too.
    pub fn look_up(&self, key: Key, end: usize, len: usize) -> Lookup {
        let mut state = self.state.lock();
        self.filled.wait_while(&mut state, |state| state.is_fetching(key));
        match state.entries.get_mut(&key) {
            Some(Entry { content: Content::Ready(chunk), used, consumed }) if chunk.len >= end => {
                (*used, *consumed) = (Instant::now(), consumed.map(|consumed| consumed + len));
                return Lookup::Hit(chunk.clone());
            }
            // The block has grown since.
            Some(Entry { content: Content::Ready(_), .. }) => state.remove(&key),
            Some(_) => return Lookup::Wanted,
            None => {}
        }
        if let Some(at) = state.misses.iter().position(|miss| *miss == key) {
            state.misses.remove(at);
            return if state.insert(self.capacity, key, None, Instant::now()) { Lookup::Wanted } else { Lookup::Miss };
        }
        state.misses.truncate(REMEMBERED_MISSES - 1);
        state.misses.push_front(key);
        Lookup::Miss
    }

    pub fn expire(&self) {
        self.state.lock().expire(Instant::now());
    }
}
