//! Advisory locks on one file.

use serde::{Deserialize, Serialize};

use crate::ClientId;

/// Locks of different families never conflict, as on a local Linux filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockFamily {
    Flock,
    Fcntl,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockOwner {
    pub client: ClientId,
    pub family: LockFamily,
    /// The kernel's token for the process or open file.
    pub token: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileLock {
    pub owner: LockOwner,
    pub mode: LockMode,
    pub first: u64,
    /// Inclusive.
    pub last: u64,
    pub pid: u32,
    /// The open file that it was taken through. It ends with that file, at the latest.
    pub handle: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LockTable(pub Vec<FileLock>);

impl LockTable {
    /// Another owner's lock that stands in the way of `wanted`.
    pub fn conflict(&self, wanted: &FileLock) -> Option<FileLock> {
        self.0.iter().copied().find(|held| {
            held.owner != wanted.owner
                && held.owner.family == wanted.owner.family
                && held.first <= wanted.last
                && wanted.first <= held.last
                && (held.mode == LockMode::Write || wanted.mode == LockMode::Write)
        })
    }

    /// Takes `first..=last` out of the locks of `owner`, splitting one if need be.
    pub fn unlock(&mut self, owner: LockOwner, first: u64, last: u64) {
        let touched: Vec<FileLock> =
            self.0.extract_if(.., |held| held.owner == owner && held.first <= last && first <= held.last).collect();
        for held in touched {
            if held.first < first {
                self.0.push(FileLock { last: first - 1, ..held });
            }
            if held.last > last {
                self.0.push(FileLock { first: last + 1, ..held });
            }
        }
    }

    /// Adds `lock` over what its owner held there, joined with neighbours of the same mode.
    pub fn lock(&mut self, mut lock: FileLock) {
        self.unlock(lock.owner, lock.first, lock.last);
        self.0.retain(|held| {
            let touches = held.last.checked_add(1) == Some(lock.first) || lock.last.checked_add(1) == Some(held.first);
            let joins = touches && held.owner == lock.owner && held.mode == lock.mode;
            if joins {
                (lock.first, lock.last) = (lock.first.min(held.first), lock.last.max(held.last));
            }
            !joins
        });
        self.0.push(lock);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(client: u64, family: LockFamily, mode: LockMode, first: u64, last: u64) -> FileLock {
        FileLock {
            owner: LockOwner { client: ClientId(client), family, token: 1 },
            mode,
            first,
            last,
            pid: 0,
            handle: 0,
        }
    }

    #[test]
    fn only_another_owner_of_the_same_family_conflicts() {
        let held = lock(1, LockFamily::Fcntl, LockMode::Read, 10, 19);
        let table = LockTable(vec![held]);
        assert_eq!(table.conflict(&lock(2, LockFamily::Fcntl, LockMode::Write, 19, 30)), Some(held));
        assert_eq!(table.conflict(&lock(2, LockFamily::Fcntl, LockMode::Write, 20, 30)), None);
        assert_eq!(table.conflict(&lock(2, LockFamily::Fcntl, LockMode::Read, 0, 30)), None);
        assert_eq!(table.conflict(&lock(2, LockFamily::Flock, LockMode::Write, 0, 30)), None);
        assert_eq!(table.conflict(&lock(1, LockFamily::Fcntl, LockMode::Write, 0, 30)), None);
    }

    #[test]
    fn unlocking_the_middle_splits_and_locking_it_again_joins() {
        let whole = lock(1, LockFamily::Fcntl, LockMode::Write, 0, u64::MAX);
        let mut table = LockTable(vec![whole]);
        table.unlock(whole.owner, 10, 19);
        assert_eq!(table.0, [FileLock { last: 9, ..whole }, FileLock { first: 20, ..whole }]);
        table.lock(FileLock { first: 10, last: 19, ..whole });
        assert_eq!(table.0, [whole]);
    }
}
