//! Showing other nodes what this one has changed, without giving up the leases that it is still using.

use drover_model::Ino;
use drover_proto::session::{Key, Level};

use super::State;

pub struct Showing {
    id: u64,
    ino: Ino,
    /// The mutation that must be durable first.
    sequence: u64,
    keep: bool,
}

impl State {
    pub fn handle_show(&mut self, id: u64, ino: Ino, keep: bool) {
        let Some(link) = &mut self.link else { return };
        // The cache knows nothing of the changes that a new connection is sending again.
        let dirty = self.cache.get(ino).filter(|_| link.serving).map(|inode| inode.dirty);
        let sequence = dirty.unwrap_or(self.outbox.last());
        self.outbox.hurry(sequence);
        link.showings.push(Showing { id, ino, sequence, keep });
    }

    /// Takes out those that can be answered. An inode that was not changed meanwhile is left to its readers.
    pub fn poll_showings(&mut self) -> Vec<u64> {
        let (applied, Some(link)) = (self.outbox.applied(), &mut self.link) else { return Vec::new() };
        let shown: Vec<Showing> = link.showings.extract_if(.., |showing| showing.sequence <= applied).collect();
        for &Showing { ino, sequence, keep, .. } in &shown {
            if let Some(inode) = self.cache.get(ino).filter(|inode| !keep && inode.dirty <= sequence) {
                let joint = inode.joint.as_ref().map(|joint| (joint.key, Level::Held));
                self.handle_recall(vec![joint.unwrap_or((Key::Inode(ino), Level::Shared))]);
            }
        }
        shown.into_iter().map(|showing| showing.id).collect()
    }
}
