//! Carries out what giving leases up takes beyond the state: invalidating the kernel's caches, and telling the catalog.

use std::sync::atomic::Ordering;
use std::time::Instant;

use drover_model::Ino;
use drover_proto::session::FromClient;
use parking_lot::MutexGuard;

use super::{Locked, Volume};
use crate::Done;
use crate::state::State;
use crate::state::lowerings::Invalidations;

impl Volume {
    /// Does all that can be done now to give leases up. Returns whether it let go of the lock meanwhile.
    pub(crate) fn advance_lowerings(&self, state: &mut Locked<'_>) -> bool {
        let mut unlocked = false;
        loop {
            let mut invalidations = Invalidations::default();
            let finished = state.poll_lowerings(Instant::now(), &mut invalidations);
            if state.outbox.is_pressing() {
                self.flush_wanted.notify_one();
            }
            let Some(link) = state.link.as_ref().filter(|_| !finished.is_empty() || !invalidations.is_empty()) else {
                return unlocked;
            };
            unlocked = true;
            let (id, seen, sender) = (link.id, link.seen, link.sender.clone());
            let releases: Vec<_> = finished.iter().map(|lowering| state.give_up(&lowering.targets)).collect();
            self.drop_pages(state, invalidations.pages, || {
                invalidations.attrs.into_iter().for_each(|ino| self.kernel.drop_attr(ino));
                for (parent, name, names_left) in invalidations.names {
                    let done = self.callback(move |volume, _| {
                        names_left.fetch_sub(1, Ordering::AcqRel);
                        volume.maintenance_wanted.notify_one();
                    });
                    self.kernel.drop_name(parent, &name, done);
                }
                for keep in releases {
                    // After a failure the connection is closed, and the next one starts without these leases.
                    let _ = sender.send(&FromClient::Release { seen, keep });
                }
            });
            finished.iter().for_each(|lowering| state.uncap(id, lowering));
            self.progress.notify_all();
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
