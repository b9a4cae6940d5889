//! The blocks that are kept so that a restore can be undone.

use std::cmp::Reverse;
use std::iter::repeat;

use drover_model::BlockId;

use super::Db;

/// The setting with the [`Kept`] blocks.
pub const KEPT: &str = "backups/kept";

/// The blocks that the catalogs which restores replaced point into. None is freed, whatever this one makes of it.
#[derive(Default)]
pub struct Kept {
    /// Of the last backup that a restore saved. Empty if there is none.
    pub name: String,
    /// In order, each with the greatest length that such a catalog knew. Earlier releases stored no lengths.
    pub blocks: Vec<(BlockId, u32)>,
}

impl Kept {
    pub fn of(db: &Db) -> Self {
        let stored = db.settings.get(KEPT).and_then(|it| postcard::take_from_bytes::<(String, Vec<u64>)>(it).ok());
        let (((name, gaps), rest), mut id) = (stored.unwrap_or_default(), 0u64);
        let lengths = postcard::from_bytes::<Vec<u32>>(rest).unwrap_or_default();
        let next = |gap| {
            id = id.saturating_add(gap);
            BlockId(id)
        };
        Self { name, blocks: gaps.into_iter().map(next).zip(lengths.into_iter().chain(repeat(0))).collect() }
    }

    pub fn contains(&self, id: BlockId) -> bool {
        self.blocks.binary_search_by_key(&id, |&(id, _)| id).is_ok()
    }

    /// Has `db` keep these too. Ids are stored as the gaps between them, which mostly take a byte.
    pub fn add_to(mut self, db: &mut Db) -> postcard::Result<()> {
        let known = Self::of(db);
        self.blocks.extend(known.blocks);
        self.blocks.sort_unstable_by_key(|&(id, len)| (id, Reverse(len)));
        self.blocks.dedup_by_key(|&mut (id, _)| id);
        // A block that was open in `db` has grown since. A copy that is moved must take all of it along.
        for &(id, len) in &self.blocks {
            if db.blocks.get(id).is_some_and(|block| block.len < len) {
                db.blocks.get_mut(id).into_iter().for_each(|block| block.len = len);
            }
        }
        let (name, mut last) = (self.name.max(known.name), 0);
        if !name.is_empty() {
            let stored = self.blocks.iter().map(|&(id, len)| (id.0 - std::mem::replace(&mut last, id.0), len));
            let (gaps, lengths): (Vec<u64>, Vec<u32>) = stored.unzip();
            db.settings.insert(KEPT.into(), postcard::to_stdvec(&(name, gaps, lengths))?.into());
        }
        Ok(())
    }
}
