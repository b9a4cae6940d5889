//! The flags of `chattr`. The kernel checks who may set them, and leaves it to us to enforce them.

use drover_model::{Ino, flags};

use crate::cache::Inode;
use crate::txn::{Step, Txn};
use crate::{Caller, FsError, Volume};

impl Inode {
    pub fn flags(&self) -> u32 {
        flags::of(&self.content.xattrs)
    }

    /// Fails if it has any of `flags`.
    pub fn forbid(&self, flags: u32) -> Step<()> {
        if self.flags() & flags == 0 { Ok(()) } else { Err(FsError::NotPermitted.into()) }
    }
}

impl Txn<'_> {
    /// The same for an inode that this attempt has under a lease.
    pub fn forbid(&self, ino: Ino, flags: u32) -> Step<()> {
        self.state.cache.get(ino).map_or(Ok(()), |inode| inode.forbid(flags))
    }
}

impl Volume {
    pub fn flags(&self, ino: Ino) -> Result<u32, FsError> {
        self.look(|txn| {
            txn.look_into(ino);
            Ok(txn.fixed(ino)?.flags())
        })
    }

    pub fn set_flags(&self, caller: Caller, ino: Ino, flags: u32) -> Result<(), FsError> {
        if flags & !flags::ALL != 0 {
            return Err(FsError::Unsupported);
        }
        if flags & flags::PROTECTED != 0 {
            // What programs have stored through mappings is written back while it still may be.
            let mut state = self.state.lock();
            if state.handles.may_map(ino) && state.lose_pages(ino) {
                let now = state.cache.next_age();
                self.await_sweeps(&mut state, Some(ino), now, self.deadline())?;
            }
        }
        self.run(caller.request, |txn| {
            if txn.answered().is_some() || txn.for_attributes(ino)?.flags() == flags {
                return Ok(());
            }
            txn.set_xattr(ino, flags::XATTR, Some(&flags.to_le_bytes()[..]).filter(|_| flags != 0))?;
            txn.commit(0)
        })?;
        self.kernel.drop_attr(ino);
        Ok(())
    }
}
