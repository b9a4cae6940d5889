//! Follows the directories that other nodes rename, so that `getcwd` in one gives its new path.
//!
//! The kernel can be told to drop a name, and not to move it. It does move one when it finds the same directory under
//! another. So this finds where a directory is now, and has that looked up.

use std::time::Duration;

use drover_model::{Ino, NameHash};
use drover_proto::session::{Answer, Key, Level, MAX_PATH_HINTS, Query};
use parking_lot::MutexGuard;

use crate::cache::Cache;
use crate::{FsError, Volume};

/// For the kernel to say that nobody uses a directory whose name it has dropped.
const FORGET_IN_FLIGHT: Duration = Duration::from_millis(2);
/// Between rounds, each of which can cost the renaming node a sync.
const PAUSE: Duration = Duration::from_millis(50);
const PER_ROUND: usize = 256;

/// The names by which `dir` and those above it were last reached.
fn hints(cache: &Cache, dir: Ino) -> Vec<NameHash> {
    let place = |ino| cache.get(ino)?.found_at;
    std::iter::successors(place(dir), |&(parent, _)| place(parent)).take(MAX_PATH_HINTS).map(|(_, hash)| hash).collect()
}

impl Volume {
    /// The kernel no longer has `ino` in its cache.
    pub fn forget(&self, ino: Ino) {
        if ino.is_dir() {
            self.state.lock().strays.remove(ino);
        }
    }

    pub(super) fn run_follower(&self) {
        let mut state = self.state.lock();
        while state.stopped.is_none() {
            if state.strays.is_empty() {
                self.follow_wanted.wait(&mut state);
                MutexGuard::unlocked(&mut state, || std::thread::sleep(FORGET_IN_FLIGHT));
                continue;
            }
            let dirs = state.strays.poll(PER_ROUND);
            MutexGuard::unlocked(&mut state, || {
                for (index, &dir) in dirs.iter().enumerate() {
                    match self.follow(dir, &dirs[index..]) {
                        Ok(true) | Err(FsError::TimedOut(_)) => {}
                        Ok(false) | Err(_) => self.forget(dir),
                    }
                }
                std::thread::sleep(PAUSE);
            });
        }
    }

    /// Returns whether `dir` is being looked up. A round trip for its lease brings those of the `next` ones too.
    fn follow(&self, dir: Ino, next: &[Ino]) -> Result<bool, FsError> {
        // The lease waits for the rename, and brings word of the next.
        let is_astray = self.run(0, |txn| {
            if !(txn.state.strays.contains(dir) && txn.state.has_posix_catalog()) {
                return Ok(false);
            }
            next.iter().for_each(|&other| txn.also_want(Key::Name(other), Level::Shared));
            txn.lease(Key::Name(dir), Level::Shared).map(|_| true)
        })?;
        let mut state = self.state.lock();
        if !(is_astray && state.has_posix_catalog()) {
            return Ok(false);
        }
        let query = Query::Path { dir, hints: hints(&state.cache, dir) };
        let answer = self.query(&mut state, query, self.deadline())?;
        drop(state);
        if let Some(Answer::Path(path)) = &answer {
            self.kernel.look_up(path);
        }
        Ok(!matches!(answer, Some(Answer::Done)))
    }
}
