//! The caches that sit above this client.

use drover_model::Ino;

/// Called, from any thread, when the kernel has dropped what it was asked to.
pub type Done = Box<dyn FnOnce() + Send>;

/// The kernel's caches of one mount.
pub trait KernelCache: Send + Sync {
    /// Takes effect before it returns, and waits for no request.
    fn drop_attr(&self, ino: Ino);

    /// The kernel must first wait for reads and writes in flight, so this only starts the work.
    fn drop_pages(&self, ino: Ino, done: Done);

    /// The kernel must first wait for calls in flight in `parent`, so this only starts the work.
    fn drop_name(&self, parent: Ino, name: &[u8], done: Done);
}
