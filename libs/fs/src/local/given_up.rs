//! The changes that a session had not sent when it was given up, kept in a file until they are made anew.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use drover_model::{BlockId, ClientId, Ino, Mutation};
use serde::{Deserialize, Serialize};

use super::journal::{Place, SEGMENT_BYTES};
use super::record;
use crate::mutation::{blocks_of, key_of};

const FILE_PREFIX: &str = "given-up-";
const MAX_FILE_BYTES: usize = 4 * SEGMENT_BYTES;

/// Whether changes may be applied at all. It is stored by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Sound,
    /// The session lost a lock, which may have guarded any of them.
    LostLock,
    /// The catalog never saw the session end, so it may have been restored since.
    Unknown,
    /// They build on changes that were being made anew, whose versions will now be counted again.
    Interrupted,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct GivenUp {
    /// Orders those of one volume.
    pub number: u64,
    pub boot: String,
    pub client: ClientId,
    pub standing: Standing,
    pub places: Vec<Place>,
    pub mutations: Vec<Mutation>,
}

impl GivenUp {
    /// Those that are saved in a volume's directory, oldest first. With a `boot`, those of any other are left out.
    pub fn read_all(dir: &Path, boot: Option<&str>) -> io::Result<Vec<Arc<Self>>> {
        let mut all = Vec::new();
        for entry in std::fs::read_dir(dir)?.flatten() {
            if entry.file_name().to_str().is_some_and(|name| name.starts_with(FILE_PREFIX)) {
                let saved = record::decode::<Self>(&record::read(&entry.path(), MAX_FILE_BYTES)?);
                all.extend(saved.filter(|(it, _)| boot.is_none_or(|boot| it.boot == boot)).map(|(it, _)| Arc::new(it)));
            }
        }
        all.sort_by_key(|saved| saved.number);
        Ok(all)
    }

    pub fn save(&self, dir: &Path) {
        let draft = dir.join("draft");
        let written = record::encode(self).and_then(|bytes| record::write(&draft, &bytes));
        if let Err(error) = written.and_then(|()| std::fs::rename(draft, self.path(dir))) {
            tracing::error!(%error, "the changes of the session that ended are kept in memory only");
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> + '_ {
        self.mutations.iter().flat_map(blocks_of)
    }

    pub fn path(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{FILE_PREFIX}{}", self.client))
    }

    pub fn inodes(&self) -> impl Iterator<Item = Ino> + '_ {
        self.mutations.iter().flat_map(|mutation| &mutation.changes).filter_map(key_of).map(|key| key.ino())
    }
}
