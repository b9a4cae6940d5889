//! Carries out what giving leases up takes beyond the state: invalidating the kernel's caches, and telling the catalog.

use std::time::Instant;

use drover_model::Ino;
use drover_proto::session::FromClient;
use parking_lot::MutexGuard;

use super::{Locked, Volume};
use crate::Done;
use crate::state::State;
use crate::state::lowerings::Invalidations;
use crate::state::name_drops::CachedName;

impl Volume {
    /// Does all that can be done now to give leases up. Returns whether it let go of the lock meanwhile.
    pub(crate) fn advance_lowerings(&self, state: &mut Locked<'_>) -> bool {
        let mut unlocked = false;
        loop {
            let mut invalidations = Invalidations::default();
            let shown = state.poll_showings();
            let finished = state.poll_lowerings(Instant::now(), &mut invalidations);
            if state.outbox.is_pressing() {
                self.flush_wanted.notify_one();
            }
            if !state.strays.is_empty() {
                self.follow_wanted.notify_one();
            }
            let is_idle = shown.is_empty() && finished.is_empty() && invalidations.is_empty();
            let Some(link) = state.link.as_ref().filter(|_| !is_idle) else { return unlocked };
            if !invalidations.names.is_empty() {
                // It sees to it that no lease waits for them for long.
                self.maintenance_wanted.notify_one();
            }
            unlocked = true;
            let (id, seen, sender) = (link.id, link.seen, link.sender.clone());
            let releases: Vec<_> = finished.iter().map(|lowering| state.give_up(&lowering.targets)).collect();
            self.drop_pages(state, invalidations.pages, || {
                invalidations.attrs.into_iter().for_each(|ino| self.kernel.drop_attr(ino));
                invalidations.names.into_iter().for_each(|name| self.drop_name(name));
                let releases = releases.into_iter().map(|keep| FromClient::Release { seen, keep });
                for message in releases.chain(shown.into_iter().map(FromClient::Shown)) {
                    // After a failure the connection is closed, and the next one starts without these leases.
                    let _ = sender.send(&message);
                }
            });
            finished.iter().for_each(|lowering| state.uncap(id, lowering));
            self.progress.notify_all();
        }
    }

    fn drop_name(&self, CachedName { dir, name, only_expires, .. }: CachedName) {
        let done = self.callback(move |volume, state| {
            state.name_drops.handle_dropped(dir);
            volume.maintenance_wanted.notify_one();
            volume.progress.notify_all();
        });
        if only_expires { self.kernel.expire_name(dir, &name, done) } else { self.kernel.drop_name(dir, &name, done) }
    }

    /// Has the kernel drop the pages that it got under no lease.
    pub(crate) fn drop_unleased_pages(&self, state: &mut Locked<'_>) {
        let inodes: Vec<Ino> = state.unleased_pages.drain().collect();
        if !inodes.is_empty() {
            self.drop_pages(state, inodes, || {});
        }
    }

    /// Has the kernel drop the pages of `inodes`, then runs `then`, all without the lock.
    pub(crate) fn drop_pages(&self, state: &mut Locked<'_>, inodes: Vec<Ino>, then: impl FnOnce()) {
        let tickets: Vec<u64> = inodes.iter().map(|_| state.ticket()).collect();
        state.page_drops.extend(&tickets);
        MutexGuard::unlocked(state, || {
            for (ino, ticket) in inodes.into_iter().zip(tickets) {
                let done = self.callback(move |volume, state| {
                    state.page_drops.remove(&ticket);
                    volume.progress.notify_all();
                });
                self.kernel.drop_pages(ino, done);
            }
            then();
        });
    }

    fn callback(&self, body: impl FnOnce(&Self, &mut State) + Send + 'static) -> Done {
        let this = self.this.clone();
        Box::new(move || {
            if let Some(volume) = this.upgrade() {
                body(&volume, &mut volume.state.lock());
            }
        })
    }
}
