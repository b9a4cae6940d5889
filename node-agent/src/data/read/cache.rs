//! A bounded cache of chunks of remote blocks, for read-ahead and for the neighbours of small files.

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
    /// For read-ahead, how much has been read. It is dropped once all has: the kernel has it then.
    consumed: Option<usize>,
}

#[derive(Default)]
struct State {
    entries: FxHashMap<Key, Entry>,
    misses: VecDeque<Key>,
    spare: Vec<Vec<u8>>,
}

impl State {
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
                let awaited = entry.consumed.is_some() && now - entry.used < PROTECTED_FOR;
                matches!(entry.content, Content::Ready(_)) && !awaited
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

pub struct Cache {
    capacity: usize,
    state: Mutex<State>,
    filled: Condvar,
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        Self { capacity: (bytes / u64::from(CHUNK_BYTES)) as usize, state: Mutex::default(), filled: Condvar::new() }
    }

    /// Makes room for a chunk of read-ahead. If this is true, the caller must see that it is filled.
    pub fn reserve(&self, key: Key) -> bool {
        let mut state = self.state.lock();
        !state.entries.contains_key(&key) && state.insert(self.capacity, key, Some(0), Instant::now())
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
        let fetching =
            |state: &mut State| matches!(state.entries.get(&key), Some(Entry { content: Content::Fetching, .. }));
        self.filled.wait_while(&mut state, fetching);
        match state.entries.get_mut(&key) {
            Some(Entry { content: Content::Ready(chunk), used, consumed }) if chunk.len >= end => {
                let chunk = chunk.clone();
                (*used, *consumed) = (Instant::now(), consumed.map(|consumed| consumed + len));
                if consumed.is_some_and(|consumed| consumed >= chunk.len) {
                    state.entries.remove(&key);
                }
                return Lookup::Hit(chunk);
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

    /// Takes back a chunk that was read, to use its memory again if it has left the cache.
    pub fn recycle(&self, chunk: Arc<Chunk>) {
        if let Some(chunk) = Arc::into_inner(chunk) {
            let spare = &mut self.state.lock().spare;
            spare.extend((spare.len() < MAX_SPARE_BUFFERS).then_some(chunk.buffer));
        }
    }

    pub fn expire(&self) {
        self.state.lock().expire(Instant::now());
    }
}
