//! The changes that a session had not sent when it was given up, kept in a file until they are made anew.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use drover_model::{BlockId, ClientId, Ino, Mutation};
use serde::{Deserialize, Serialize};

use super::journal::{Place, SEGMENT_BYTES};
use super::record;
use crate::mutation::{blocks_of, ino_of};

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

fn is_saved(path: &Path) -> bool {
    path.file_name().and_then(|name| name.to_str()).is_some_and(|name| name.starts_with(FILE_PREFIX))
}

impl GivenUp {
    /// Those that are saved in a volume's directory, oldest first. With a `boot`, those of any other are left out.
    pub fn read_all(dir: &Path, boot: Option<&str>) -> io::Result<Vec<Arc<Self>>> {
        let mut all = Vec::new();
        for entry in std::fs::read_dir(dir)?.flatten() {
            if is_saved(&entry.path()) {
                let saved = record::decode::<Self>(&record::read(&entry.path(), MAX_FILE_BYTES)?);
                all.extend(saved.filter(|(it, _)| boot.is_none_or(|boot| it.boot == boot)).map(|(it, _)| Arc::new(it)));
            }
        }
        all.sort_by_key(|saved| saved.number);
        Ok(all)
    }

    /// Removes the files that are not `kept`: a reboot has left them, whole or torn.
    pub fn remove_others(dir: &Path, kept: &[Arc<Self>]) {
        for path in std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if is_saved(&path)
                && kept.iter().all(|saved| saved.path(dir) != path)
                && let Err(error) = std::fs::remove_file(&path)
            {
                tracing::warn!(%error, path = %path.display(), "cannot remove what an earlier boot left");
            }
        }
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
        self.mutations.iter().flat_map(|mutation| &mutation.changes).filter_map(ino_of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_files_of_earlier_boots_are_removed() {
        let dir = tempfile::tempdir().unwrap();
        for (client, boot) in [(1, "earlier"), (2, "this")] {
            let (client, boot, standing) = (ClientId(client), boot.into(), Standing::Sound);
            GivenUp { number: 0, boot, client, standing, places: Vec::new(), mutations: Vec::new() }.save(dir.path());
        }
        ["given-up-torn", "journal"].iter().for_each(|name| std::fs::write(dir.path().join(name), "x").unwrap());
        GivenUp::remove_others(dir.path(), &GivenUp::read_all(dir.path(), Some("this")).unwrap());
        let mut left = Vec::from_iter(std::fs::read_dir(dir.path()).unwrap().map(|it| it.unwrap().file_name()));
        left.sort();
        assert_eq!(left, ["given-up-0000000000000002", "journal"]);
    }
}
