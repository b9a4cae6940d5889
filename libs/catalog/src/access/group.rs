//! Gives a volume's files to a pod's `fsGroup`. They are found by one pass over a still copy of their attributes, so no
//! node makes a call for each, and those that need no change cost no lease.

use std::time::{Duration, Instant, SystemTime};

use drover_model::{Attr, Ino, VolumeId};

use crate::catalog::blocking;
use crate::commit::Cleanup;
use crate::db::{Record, group_bits};
use crate::live::Live;
use crate::{Catalog, Error};

const INODES_PER_TURN: usize = 4096;
const RETRY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct FsGroup {
    pub group: u32,
    /// The policy is `OnRootMismatch`.
    pub trusts_root: bool,
    /// That all of the pod's containers run as, if that is known.
    pub user: Option<u32>,
}

impl FsGroup {
    fn has(self, ino: Ino, attr: &Attr) -> bool {
        attr.gid == self.group && attr.mode & group_bits(ino) == group_bits(ino)
    }

    /// Where the group has the root already, the user's own files keep the modes that it gave them. It loses no access
    /// by that, and a database that refuses a directory which others can write starts again.
    fn lacks(self, ino: Ino, attr: &Attr, has_root: bool) -> bool {
        let is_own = has_root && attr.gid == self.group && Some(attr.uid) == self.user;
        attr.nlink > 0 && !is_own && !self.has(ino, attr)
    }
}

impl Catalog {
    /// Says how many files and directories it changed. The root comes last, so a call that is cut short is made good by
    /// the next.
    pub async fn apply_fs_group(&self, volume: VolumeId, wanted: FsGroup) -> Result<usize, Error> {
        let gone = || Error::NotFound(format!("there is no volume {volume}"));
        let still =
            || self.shared.read(|live| Some(live.db.named_volume(volume)?.files.inodes.clone())).ok_or_else(gone);
        let has_root = still()?.get(Ino::ROOT).is_some_and(|root| wanted.has(Ino::ROOT, root));
        if has_root && wanted.trusts_root {
            return Ok(0);
        }
        // A job's further pods are not to pause its writers.
        if !has_root {
            self.flush(volume).await?;
        }
        let inodes = still()?;
        let lacking = blocking(move || inodes.keys_where(|ino, attr| wanted.lacks(ino, attr, has_root))).await?;
        for inos in lacking.rchunks(INODES_PER_TURN) {
            self.give(volume, inos, wanted.group).await?;
        }
        Ok(lacking.len())
    }

    async fn give(&self, volume: VolumeId, wanted: &[Ino], group: u32) -> Result<(), Error> {
        let deadline = Instant::now() + 2 * self.shared.config.patience;
        while Instant::now() < deadline {
            let (inos, client, granted) = self.shared.serve(|live| live.acquire_own(volume, wanted)).await?;
            let release = Cleanup(&self.shared, |live: &mut Live| live.release_own(volume, client, &inos));
            if inos == wanted && matches!(tokio::time::timeout(self.shared.config.patience, granted).await, Ok(Ok(())))
            {
                let record = Record::GiveToGroup { volume, group, inos: inos.clone(), now: SystemTime::now().into() };
                return self.shared.change(|live| live.log(record)).await;
            }
            drop(release);
            self.shared.serve(|live| live.end_sessions(volume, |_, heard| !heard)).await?;
            tokio::time::sleep(RETRY).await;
        }
        Err(Error::Busy("a node that does not answer has some of the files".into()))
    }
}
