//! Who read and wrote what, over each budget's window, in bounded memory.

use std::hash::Hash;
use std::time::Duration;

use drover_model::{BlockId, Ino, VolumeId};
use drover_policy::window::{Slot, Window};
use drover_proto::control::BlockUsage;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::index::NodeIx;

/// When a table is full, its colder half is forgotten.
const MAX_BLOCKS: usize = 1 << 19;
/// Files only say whether a much-read block is likely to be overwritten, so the busiest are enough.
const MAX_FILES: usize = 1 << 16;
const MAX_READERS: usize = 8;

struct BlockUse {
    /// The file through which it was last used.
    file: (VolumeId, Ino),
    read: Window,
    written_for: Option<u16>,
    readers: SmallVec<[(NodeIx, Window); 1]>,
}

#[derive(Default)]
struct FileUse {
    read: Window,
    written: Window,
    /// When one of its blocks was last freed.
    overwritten: Option<Duration>,
}

#[derive(Default)]
pub struct Usage {
    blocks: FxHashMap<BlockId, (Duration, BlockUse)>,
    files: FxHashMap<(VolumeId, Ino), (Duration, FileUse)>,
}

/// Entries carry their window, as each budget has its own.
fn make_room<K: Eq + Hash, V>(
    table: &mut FxHashMap<K, (Duration, V)>,
    most: usize,
    now: Duration,
    bytes: impl Fn(&V, Slot) -> f64,
) {
    if table.len() < most {
        return;
    }
    let bytes = |(window, entry): &(Duration, V)| bytes(entry, Slot::at(now, *window));
    let mut all: Vec<_> = table.values().map(bytes).collect();
    let median = *all.select_nth_unstable_by(most / 2, f64::total_cmp).1;
    let mut ties = most / 2 - all.iter().filter(|&&bytes| bytes > median).count();
    table.retain(|_, entry| {
        let spared = bytes(entry) == median && ties > 0;
        ties -= usize::from(spared);
        spared || bytes(entry) > median
    });
}

impl Usage {
    pub fn record(&mut self, node: NodeIx, used: &BlockUsage, now: Duration, window: Duration) {
        make_room(&mut self.files, MAX_FILES, now, |file, slot| file.read.sum(slot) + file.written.sum(slot));
        make_room(&mut self.blocks, MAX_BLOCKS, now, |block, slot| block.read.sum(slot));
        let (slot, key) = (Slot::at(now, window), (used.volume, used.ino));
        let file = self.files.entry(key).or_default();
        file.0 = window;
        file.1.read.add(slot, used.read_bytes);
        file.1.written.add(slot, used.written_bytes);

        let unused =
            || (window, BlockUse { file: key, read: Window::default(), written_for: None, readers: SmallVec::new() });
        let (kept_for, block) = self.blocks.entry(used.block).or_insert_with(unused);
        (*kept_for, block.file, block.written_for) = (window, key, block.written_for.max(used.written_for));
        if used.read_bytes == 0 {
            return;
        }
        block.read.add(slot, used.read_bytes);
        if block.readers.iter().all(|(reader, _)| *reader != node) {
            block.readers.sort_by(|a, b| b.1.sum(slot).total_cmp(&a.1.sum(slot)));
            block.readers.truncate(MAX_READERS - 1);
            block.readers.push((node, Window::default()));
        }
        block
            .readers
            .iter_mut()
            .filter(|reader| reader.0 == node)
            .for_each(|reader| reader.1.add(slot, used.read_bytes));
    }

    /// How many steps were yet to read the output that a block was written for.
    pub fn written_for(&self, block: BlockId) -> Option<u16> {
        self.blocks.get(&block)?.1.written_for
    }

    /// A number for the file through which a block was last used.
    pub fn file(&self, block: BlockId) -> Option<u64> {
        self.blocks.get(&block).map(|(_, block)| block.file.0.0 ^ block.file.1.0)
    }

    pub fn forget(&mut self, block: BlockId, now: Duration) {
        let file = self.blocks.remove(&block).and_then(|(_, block)| self.files.get_mut(&block.file));
        file.into_iter().for_each(|(_, file)| file.overwritten = Some(now));
    }

    pub fn heat(&self, id: BlockId, len: u32, now: Duration) -> Heat {
        let file = self.file(id).unwrap_or(id.0);
        let Some((window, block)) = self.blocks.get(&id) else { return Heat { file, ..Heat::default() } };
        let slot = Slot::at(now, *window);
        let bytes = block.read.sum(slot);
        let overwritten = self.files.get(&block.file).and_then(|(_, file)| file.overwritten);
        let is_short_lived = overwritten.is_some_and(|at| now < at + *window);
        if bytes == 0.0 {
            return Heat { file, is_short_lived, ..Heat::default() };
        }
        let reads = bytes / f64::from(len.max(1));
        let writes_for_each_read = self.files.get(&block.file).map_or(0.0, |(window, file)| {
            let slot = Slot::at(now, *window);
            file.written.sum(slot) / file.read.sum(slot).max(1.0)
        });
        let shares = block.readers.iter().map(|(node, read)| (node.0, (read.sum(slot) / bytes) as f32));
        let mut readers: SmallVec<[_; 2]> = shares.filter(|&(_, share)| share > 0.0).collect();
        readers.sort_by(|a, b| b.1.total_cmp(&a.1));
        Heat { reads: reads as f32, writes: (reads * writes_for_each_read) as f32, is_short_lived, file, readers }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_small_files_is_bounded_and_leaves_a_busy_file_known() {
        let (mut usage, window) = (Usage::default(), Duration::from_secs(60));
        let mut record = |block, ino, read_bytes, written_bytes| {
            let (block, volume, ino) = (BlockId(block), VolumeId(1), Ino(ino));
            let used = BlockUsage { block, volume, ino, read_bytes, remote_bytes: 0, written_bytes, written_for: None };
            usage.record(NodeIx(0), &used, Duration::ZERO, window);
        };
        record(1, 0, 4000, 2000);
        (1..=3 * MAX_FILES as u64).for_each(|ino| record(2, ino, 0, 100));
        assert!(usage.files.len() <= MAX_FILES);
        let heat = usage.heat(BlockId(1), 1000, Duration::ZERO);
        assert_eq!((heat.reads, heat.writes), (4.0, 2.0));
    }
}

/// A block's use over its budget's window.
#[derive(Clone, Debug, Default)]
pub struct Heat {
    /// How often each byte was read.
    pub reads: f32,
    /// How often each byte of its file was written.
    pub writes: f32,
    /// Its file was overwritten in the window, and so is likely to be again.
    pub is_short_lived: bool,
    /// The same for the blocks of one file.
    pub file: u64,
    /// Nodes and their shares of the reads, the greatest first.
    pub readers: SmallVec<[(u32, f32); 2]>,
}

impl Heat {
    pub(crate) fn share_of(&self, node: u32) -> f32 {
        self.readers.iter().find(|reader| reader.0 == node).map_or(0.0, |reader| reader.1)
    }
}
