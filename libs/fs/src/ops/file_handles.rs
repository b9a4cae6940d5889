//! Finding an inode by its number, which is all that a file handle holds. A number is never used again.

use std::time::Duration;

use drover_model::Ino;
use drover_proto::session::{Key, Level, Query};

use super::attrs::Stat;
use super::lookup::Entry;
use crate::{FsError, Volume};

impl Volume {
    /// What the kernel asks for as `.`.
    pub fn find(&self, ino: Ino) -> Result<Entry, FsError> {
        let mut state = self.state.lock();
        if state.cache.level(Key::Inode(ino)) == Level::None && state.may_share() {
            // The handle may come from a node that has yet to send the inode's creation. This has it do so.
            self.query(&mut state, Query::Glimpse { ino, fetch: None }, self.deadline())?;
        }
        drop(state);
        match self.look(|txn| txn.stat(ino)) {
            Ok(stat) if stat.attr.nlink > 0 => {
                return Ok(Entry { stat: Stat { ttl: Duration::ZERO, ..stat }, ttl: Duration::ZERO });
            }
            Ok(_) | Err(FsError::Stale) => {}
            Err(error) => return Err(error),
        }
        // A number that was made up may yet be given to an inode.
        self.state.lock().cache.evict(ino);
        Err(FsError::NotFound)
    }

    /// What it asks for as `..`.
    pub fn find_parent(&self, dir: Ino) -> Result<Entry, FsError> {
        match self.find(dir)?.stat.attr.link {
            parent if dir.is_dir() => self.find(Ino(parent)),
            _ => Err(FsError::NotDirectory),
        }
    }
}
