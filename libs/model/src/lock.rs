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

impl FileLock {
    /// Whether the two are of one family, and have a byte in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.owner.family == other.owner.family && self.first <= other.last && other.first <= self.last
    }
}

/// In the order of Linux, which decides the answer to `F_GETLK`: owners as they came, and each one's locks by offset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LockTable(pub Vec<FileLock>);

impl LockTable {
    /// The locks of other owners that stand in the way of `wanted`.
    pub fn conflicts(&self, wanted: FileLock) -> impl Iterator<Item = FileLock> + '_ {
        self.0.iter().copied().filter(move |held| {
            held.owner != wanted.owner
                && held.overlaps(&wanted)
                && (held.mode == LockMode::Write || wanted.mode == LockMode::Write)
        })
    }

    /// The first of those.
    pub fn conflict(&self, wanted: &FileLock) -> Option<FileLock> {
        self.conflicts(*wanted).next()
    }

    /// Takes `first..=last` out of the locks of `owner`, splitting one if need be.
    pub fn unlock(&mut self, owner: LockOwner, first: u64, last: u64) {
        self.replace(owner, first, last, None);
    }

    /// Adds `lock` over what its owner held there, joined with neighbours of the same mode.
    pub fn lock(&mut self, lock: FileLock) {
        self.replace(lock.owner, lock.first, lock.last, Some(lock));
    }

    fn replace(&mut self, owner: LockOwner, first: u64, last: u64, new: Option<FileLock>) {
        let place = self.0.iter().position(|held| held.owner == owner).unwrap_or(self.0.len());
        let mut own = Vec::new();
        for held in self.0.extract_if(.., |held| held.owner == owner) {
            own.extend((held.first < first).then(|| FileLock { last: held.last.min(first - 1), ..held }));
            own.extend((held.last > last).then(|| FileLock { first: held.first.max(last + 1), ..held }));
        }
        if let Some(mut lock) = new {
            let touches =
                |held: &FileLock| held.last.checked_add(1) == Some(first) || last.checked_add(1) == Some(held.first);
            for held in own.extract_if(.., |held| touches(held) && held.mode == lock.mode).collect::<Vec<_>>() {
                (lock.first, lock.last) = (lock.first.min(held.first), lock.last.max(held.last));
            }
            own.push(lock);
        }
        own.sort_by_key(|lock| lock.first);
        self.0.splice(place..place, own);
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
