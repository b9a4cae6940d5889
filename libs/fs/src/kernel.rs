//! The caches that sit above this client.

use std::ops::Range;
use std::time::Duration;

use drover_model::Ino;

/// The longest that the kernel is told to keep a name or attributes. Invalidation keeps its caches right; this bounds
/// the wait where an invalidation cannot be delivered.
pub const KERNEL_TTL: Duration = Duration::from_secs(1);
/// The kernel starts its clock a little after we do.
pub const KERNEL_SLACK: Duration = Duration::from_millis(100);

/// Called, from any thread, when the kernel has dropped what it was asked to.
pub type Done = Box<dyn FnOnce() + Send>;

/// The kernel's caches of one mount.
pub trait KernelCache: Send + Sync {
    /// Takes effect before it returns, and waits for no request.
    fn drop_attr(&self, ino: Ino);

    /// The kernel must first wait for reads and writes in flight, so this only starts the work.
    fn drop_pages(&self, ino: Ino, done: Done);

    /// The same for the pages that `range` touches. It must not wait for any other page.
    fn drop_range(&self, ino: Ino, _range: Range<u64>, done: Done) {
        self.drop_pages(ino, done);
    }

    /// Raises the size that the kernel has for a file to at least this. It may wait for the last page, and changes none.
    fn grow(&self, _ino: Ino, _size: u64, done: Done) {
        done();
    }

    /// Whether the kernel itself drops the pages in the range of a write that goes past them, before it sends that.
    fn drops_written_pages(&self) -> bool {
        true
    }

    /// The kernel must first wait for calls in flight in `parent`, so this only starts the work.
    fn drop_name(&self, parent: Ino, name: &[u8], done: Done);

    /// The same for a name that need only be looked up anew, and may prove to be right.
    fn expire_name(&self, parent: Ino, name: &[u8], done: Done) {
        self.drop_name(parent, name, done);
    }

    /// Starts a lookup of a directory, by its path from the root. If the kernel has it under another name, it moves that.
    fn look_up(&self, _path: &[u8]) {}

    /// Whether expiring leaves the name in place. Dropping one also detaches what is mounted on it.
    fn can_expire_names(&self) -> bool {
        true
    }
}
