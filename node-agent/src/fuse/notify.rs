//! Invalidating the kernel's caches.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use drover_fs::{Done, KernelCache};
use drover_model::Ino;
use drover_proto::keeper::MountId;

use super::abi;

/// An invalidation that may block, and so is for another thread, or the keeper, to write.
pub struct Notification {
    pub mount: MountId,
    pub device: Arc<OwnedFd>,
    pub message: Vec<u8>,
    pub done: Done,
}

impl Notification {
    pub fn deliver(self) {
        drover_proto::keeper::start_notifying(move || {
            drover_proto::keeper::notify(&self.device, &self.message);
            (self.done)();
        });
    }
}

/// Has somebody who can reach the mount look a path up.
pub type LookUp = Box<dyn Fn(&[u8]) + Send + Sync>;

pub struct Notifier {
    pub mount: MountId,
    pub device: Arc<OwnedFd>,
    pub queue: SyncSender<Notification>,
    pub look_up: LookUp,
}

impl Notifier {
    fn start(&self, message: Vec<u8>, done: Done) {
        if let Err(unsent) =
            self.queue.send(Notification { mount: self.mount, device: self.device.clone(), message, done })
        {
            (unsent.0.done)();
        }
    }
}

impl KernelCache for Notifier {
    fn drop_attr(&self, ino: Ino) {
        drover_proto::keeper::notify(&self.device, &abi::invalidate_inode(ino, None));
    }

    fn drop_pages(&self, ino: Ino, done: Done) {
        self.drop_range(ino, 0..u64::MAX, done);
    }

    fn drop_range(&self, ino: Ino, range: Range<u64>, done: Done) {
        self.start(abi::invalidate_inode(ino, Some(range)), done);
    }

    fn grow(&self, ino: Ino, size: u64, done: Done) {
        self.start(abi::grow(ino, size), done);
    }

    fn drops_written_pages(&self) -> bool {
        abi::is_linux_since(abi::DROPS_WRITTEN_PAGES_SINCE)
    }

    fn drop_name(&self, parent: Ino, name: &[u8], done: Done) {
        self.start(abi::invalidate_entry(parent, name, 0), done);
    }

    fn expire_name(&self, parent: Ino, name: &[u8], done: Done) {
        self.start(abi::invalidate_entry(parent, name, abi::FUSE_EXPIRE_ONLY), done);
    }

    fn look_up(&self, path: &[u8]) {
        (self.look_up)(path);
    }

    fn can_expire_names(&self) -> bool {
        abi::is_linux_since(abi::EXPIRE_ONLY_SINCE)
    }
}

/// Stands in for the kernel of a mount that is gone.
pub struct NoKernel;

impl KernelCache for NoKernel {
    fn drop_attr(&self, _: Ino) {}

    fn drop_pages(&self, _: Ino, done: Done) {
        done();
    }

    fn drop_name(&self, _: Ino, _: &[u8], done: Done) {
        done();
    }
}
