//! Access times, by the rules of `relatime`, for a policy that asks for them.

use std::time::SystemTime;

use drover_model::{Attr, Change, Ino, Timestamp, flags};
use drover_proto::session::{Key, Level};

use crate::Volume;
use crate::cache::Inode;
use crate::local::journal::ONLY_ACCESSED;

const DAY_SECONDS: i64 = 24 * 3600;

impl Inode {
    /// Whether a read at `now` is to move its access time on.
    pub fn is_access_due(&self, now: Timestamp) -> bool {
        let Attr { atime, mtime, ctime, .. } = self.attr;
        // A time from a clock that is ahead must not make every read a change.
        let is_behind = |changed: Timestamp| atime <= changed && changed < now;
        let is_old = now.seconds.saturating_sub(atime.seconds) >= DAY_SECONDS;
        (is_behind(mtime) || is_behind(ctime) || is_old) && self.flags() & (flags::NO_ATIME | flags::IMMUTABLE) == 0
    }
}

impl Volume {
    /// Says that a file, a directory or a link has been read. One that other nodes keep changing is left to them.
    pub fn note_access(&self, ino: Ino) {
        if !self.blocks.keeps_access_times() {
            return;
        }
        let now = SystemTime::now().into();
        let noted = self.run(0, |txn| {
            let leased = txn.state.cache.get(ino).filter(|inode| inode.level(Key::Inode(ino)) >= Level::Content);
            if leased.is_some_and(|inode| inode.is_access_due(now)) && txn.for_attributes(ino)?.is_access_due(now) {
                // The version stays, so that no cache of the content is lost, and no given-up change is in conflict.
                txn.push(Change::SetAttr { ino, attr: Attr { atime: now, ..txn.committed(ino) } });
                txn.commit(ONLY_ACCESSED)?;
            }
            Ok(())
        });
        if let Err(error) = noted {
            tracing::debug!(%error, "an access time is not updated");
        }
    }
}
