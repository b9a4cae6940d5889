//! Who uses a directory that several may see: through a shared mount, a bind mount or a link.
//!
//! Its user keeps a file in it, and a directory with another's file is left alone. That file is also in a clone of the
//! disk, and on a disk that was moved. So a newcomer knocks, with a file that the user removes within a second, and
//! takes the directory over if nobody does. Only names are relied on: locks may be local to a node, inode numbers may
//! differ between nodes, and an open file would keep the disk from being unmounted.
//!
//! To take over from one that was only slow is safe too. It looks for its file before it starts, seals, removes or
//! vouches for a copy.

use std::io;

use drover_model::{ClusterId, NodeId};

use crate::disk::Disk;
use crate::piece;

const CLAIM: &str = "drover-claim-";
const KNOCK: &str = "drover-knock-";
const MAX_TEXT_BYTES: u64 = 2048;
/// Turns without an answer after which a claim is void.
const PATIENCE: u32 = 5;
/// The same for one that has been answered for. It is longer than a dead node takes to be known as down.
const LONG_PATIENCE: u32 = 20;

/// The claim of one node to the directory that it knows by one path.
#[derive(Clone, Debug)]
pub struct Claim {
    key: String,
    /// The node and the path, for others to name.
    text: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    Ours,
    /// It is ours now, and had the claim of another: it is a clone, or its user has gone.
    TakenOver,
    Undecided,
    /// Another node uses it, or this node under another path.
    Shared {
        node: NodeId,
        path: String,
    },
}

fn names(disk: &dyn Disk) -> io::Result<Vec<String>> {
    Ok(disk.list("")?.into_iter().map(|(name, _)| name).collect())
}

fn remove(disk: &dyn Disk, name: &str) -> io::Result<()> {
    disk.remove(name).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// The node and the path in a claim, if it had room for them.
fn claimant(disk: &dyn Disk, name: &str) -> Option<(NodeId, String)> {
    let file = disk.open(name).ok()?;
    let mut bytes = vec![0; file.size().ok()?.min(MAX_TEXT_BYTES) as usize];
    file.read_at(&mut bytes, 0).ok()?;
    String::from_utf8_lossy(&bytes).split_once('\n').map(|(node, path)| (node.into(), path.into()))
}

impl Claim {
    pub fn new(cluster: ClusterId, node: &NodeId, path: &str) -> Self {
        let [who, place] = [node.to_string(), format!("{cluster}{path}")].map(|part| piece::sum(part.as_bytes()));
        Self { key: format!("{who:08x}{place:08x}"), text: format!("{node}\n{path}") }
    }

    fn name(&self) -> String {
        format!("{CLAIM}{}", self.key)
    }

    /// It opens the file, as a network filesystem may answer anything less from its cache.
    pub(crate) fn stands(&self, disk: &dyn Disk) -> io::Result<bool> {
        match disk.open(&self.name()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Tells those who have knocked that the directory is in use, if it is ours. To be called every second.
    pub fn answer(&self, disk: &dyn Disk) -> io::Result<()> {
        let names = names(disk)?;
        let ours = names.contains(&self.name());
        names.iter().filter(|name| ours && name.starts_with(KNOCK)).try_for_each(|name| remove(disk, name))
    }

    /// Claims the directory unless another has, and returns the claims of others. Each writes before it looks for the
    /// last time, so two that race may both lose, and never both win.
    fn stake(&self, disk: &dyn Disk) -> io::Result<Vec<String>> {
        let own = self.name();
        let rivals = |mut names: Vec<String>| {
            names.retain(|name| name.starts_with(CLAIM) && *name != own);
            names.sort_unstable();
            names
        };
        let before = names(disk)?;
        let (staked, earlier) = (before.contains(&own), rivals(before));
        if staked && !earlier.is_empty() {
            // A clone was copied over the directory. With a claim of our own we would answer our own knock.
            remove(disk, &own)?;
        }
        if staked || !earlier.is_empty() {
            return Ok(earlier);
        }
        // The name is the claim, so a full disk can be claimed too.
        let file = disk.create(&own)?;
        let _ = file.write_at(self.text.as_bytes(), 0).and_then(|()| file.sync());
        let later = rivals(names(disk)?);
        if !later.is_empty() {
            remove(disk, &own)?;
        }
        Ok(later)
    }
}

/// The attempts to get a directory.
#[derive(Default)]
pub struct Contest {
    rivals: Vec<String>,
    answered: bool,
    silent_turns: u32,
}

impl Contest {
    /// To be called every second until the directory is ours. One that is known to be shared stays with its node
    /// while that `is_down`, as any disk does.
    pub fn turn(&mut self, claim: &Claim, disk: &dyn Disk, is_down: impl Fn(&NodeId) -> bool) -> io::Result<Standing> {
        let (rivals, knock) = (claim.stake(disk)?, format!("{KNOCK}{}", claim.key));
        let Some(rival) = rivals.first() else {
            *self = Self::default();
            return Ok(Standing::Ours);
        };
        let (node, path) = claimant(disk, rival).unwrap_or_else(|| ("another node".into(), "a device".into()));
        let waiting = names(disk)?.contains(&knock);
        if rivals != self.rivals {
            *self = Self { rivals, ..Self::default() };
        } else if !waiting || (self.answered && is_down(&node)) {
            (self.answered, self.silent_turns) = (true, 0);
        } else {
            self.silent_turns += 1;
        }
        if self.silent_turns >= if self.answered { LONG_PATIENCE } else { PATIENCE } {
            std::mem::take(self).rivals.iter().try_for_each(|rival| remove(disk, rival))?;
            return Ok(if claim.stake(disk)?.is_empty() { Standing::TakenOver } else { Standing::Undecided });
        }
        if !waiting {
            disk.create(&knock)?;
        }
        Ok(if self.answered { Standing::Shared { node, path } } else { Standing::Undecided })
    }
}
