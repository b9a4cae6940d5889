//! The blocks that are kept so that a restore can be undone.

use drover_model::BlockId;

use super::Db;

/// The setting with the [`Kept`] blocks.
pub const KEPT: &str = "backups/kept";

/// The blocks that the catalogs which restores replaced point into. None is freed, whatever this one makes of it.
#[derive(Default)]
pub struct Kept {
    /// Of the last backup that a restore saved. Empty if there is none.
    pub name: String,
    /// In order.
    pub blocks: Vec<BlockId>,
}

impl Kept {
    pub fn of(db: &Db) -> Self {
        let stored = db.settings.get(KEPT).and_then(|bytes| postcard::from_bytes::<(String, Vec<u64>)>(bytes).ok());
        let ((name, gaps), mut id) = (stored.unwrap_or_default(), 0u64);
        let next = |gap| {
            id = id.saturating_add(gap);
            BlockId(id)
        };
        Self { name, blocks: gaps.into_iter().map(next).collect() }
    }

    pub fn contains(&self, id: BlockId) -> bool {
        self.blocks.binary_search(&id).is_ok()
    }

    /// Has `db` keep these too. Ids are stored as the gaps between them, which mostly take a byte.
    pub fn add_to(mut self, db: &mut Db) -> postcard::Result<()> {
        let known = Self::of(db);
        self.blocks.extend(known.blocks);
        self.blocks.sort_unstable();
        self.blocks.dedup();
        let (name, mut last) = (self.name.max(known.name), 0);
        if !name.is_empty() {
            let gaps: Vec<u64> = self.blocks.iter().map(|id| id.0 - std::mem::replace(&mut last, id.0)).collect();
            db.settings.insert(KEPT.into(), postcard::to_stdvec(&(name, gaps))?.into());
        }
        Ok(())
    }
}
