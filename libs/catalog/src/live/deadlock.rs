//! Who waits for which `fcntl` lock in a volume, and whether one more wait would close a cycle.

use std::collections::{BTreeMap, BTreeSet};

use drover_model::{ClientId, FileLock, Ino, LockOwner, LockTable};
use drover_proto::session::MAX_WAITING_ACQUIRES;

/// By client, the token of the owner, and request.
#[derive(Default)]
pub struct LockWaits(BTreeMap<(ClientId, u64, u64), (Ino, FileLock)>);

impl LockWaits {
    /// Notes a wait, unless it could never end. Of a cycle, only the wait that closes it is refused.
    pub fn try_add(&mut self, request: u64, ino: Ino, lock: FileLock, tables: &BTreeMap<Ino, LockTable>) -> bool {
        let LockOwner { client, token, .. } = lock.owner;
        self.remove(client, token, request);
        let (mut left, mut passed) = (vec![(ino, lock)], BTreeSet::new());
        while let Some((ino, wanted)) = left.pop() {
            for FileLock { owner, .. } in tables.get(&ino).into_iter().flat_map(|table| table.conflicts(wanted)) {
                if owner == lock.owner {
                    return false;
                }
                if passed.insert((owner.client, owner.token)) {
                    let waits = self.0.range((owner.client, owner.token, 0)..=(owner.client, owner.token, u64::MAX));
                    left.extend(waits.map(|(_, &wait)| wait));
                }
            }
        }
        if self.0.range((client, 0, 0)..=(client, u64::MAX, u64::MAX)).count() < MAX_WAITING_ACQUIRES {
            self.0.insert((client, token, request), (ino, lock));
        }
        true
    }

    pub fn remove(&mut self, client: ClientId, token: u64, request: u64) {
        self.0.remove(&(client, token, request));
    }

    pub fn remove_client(&mut self, gone: ClientId) {
        self.0.retain(|&(client, ..), _| client != gone);
    }
}

#[cfg(test)]
mod tests {
    use drover_model::{LockFamily, LockMode};

    use super::*;

    fn lock(client: u64) -> FileLock {
        let owner = LockOwner { client: ClientId(client), family: LockFamily::Fcntl, token: 7 };
        FileLock { owner, mode: LockMode::Write, first: 0, last: 0, pid: 0, handle: 0 }
    }

    #[test]
    fn only_the_wait_that_closes_a_cycle_is_refused() {
        let tables = (1..=3).map(|client| (Ino(client), LockTable(vec![lock(client)]))).collect();
        let mut waits = LockWaits::default();
        let add = |waits: &mut LockWaits, client, holder| waits.try_add(0, Ino(holder), lock(client), &tables);
        assert!(add(&mut waits, 1, 2) && add(&mut waits, 2, 3) && add(&mut waits, 4, 1));
        assert!(!add(&mut waits, 3, 1) && add(&mut waits, 1, 2));
        waits.remove(ClientId(2), 7, 0);
        assert!(add(&mut waits, 3, 1) && !add(&mut waits, 2, 3));
        waits.remove_client(ClientId(1));
        assert!(add(&mut waits, 2, 3));
    }
}
