//! Picks out of the kernel's requests what pods do with files: which they open, and what they read and write.

use std::sync::Arc;

use drover_fs::Volume;
use drover_model::{Ino, PodId, VolumeId};
use polyfuse_kernel::*;

use super::abi::{self, Arguments};
use super::dispatch::Reply;
use crate::data::{FileUses, Opening};

/// The pod of the thread with this id.
pub type WhichPod = Box<dyn Fn(u32) -> Option<PodId> + Send + Sync>;

pub struct Witness {
    pub volume: VolumeId,
    pub uses: Arc<FileUses>,
    pub which_pod: WhichPod,
}

/// What must be known of a request before it is carried out, as its buffer is used for the answer.
pub(super) enum Seen {
    Open { is_new: bool },
    Read { handle: u64, offset: u64 },
    Write { handle: u64 },
    Release { handle: u64 },
}

pub(super) fn see(header: &fuse_in_header, mut arguments: Arguments<'_>) -> Option<Seen> {
    Some(match header.opcode {
        FUSE_OPEN => Seen::Open { is_new: false },
        FUSE_CREATE => Seen::Open { is_new: true },
        FUSE_READ => arguments.take().map(|it: fuse_read_in| Seen::Read { handle: it.fh, offset: it.offset }).ok()?,
        FUSE_WRITE => Seen::Write { handle: arguments.take::<fuse_write_in>().ok()?.fh },
        FUSE_RELEASE => Seen::Release { handle: arguments.take::<fuse_release_in>().ok()?.fh },
        _ => return None,
    })
}

impl Witness {
    /// To be called before the answer is sent, while the caller is sure to be there.
    pub(super) fn note(&self, volume: &Volume, header: &fuse_in_header, seen: Seen, reply: Option<&Reply>) {
        let ino = Ino(header.nodeid);
        match (seen, reply) {
            (Seen::Open { is_new }, Some(Reply::Bytes(body))) => _ = self.note_open(volume, header, is_new, body),
            (Seen::Read { handle, offset }, reply) => {
                let len = if let Some(&Reply::Read(len)) = reply { len as u64 } else { 0 };
                self.uses.read(self.volume, ino, handle, offset..offset + len);
            }
            (Seen::Write { handle }, Some(_)) => self.uses.wrote(self.volume, handle),
            (Seen::Release { handle }, _) => self.uses.closed(self.volume, handle),
            _ => {}
        }
    }

    fn note_open(
        &self,
        volume: &Volume,
        header: &fuse_in_header,
        is_new: bool,
        body: &[u8],
    ) -> Result<(), abi::Truncated> {
        let Some(pod) = (self.which_pod)(header.pid) else { return Ok(()) };
        let mut body = Arguments(body);
        let ino = Ino(if is_new { body.take::<fuse_entry_out>()?.nodeid } else { header.nodeid });
        let opened: fuse_open_out = body.take()?;
        let has_pages = opened.open_flags & (FOPEN_KEEP_CACHE | FOPEN_DIRECT_IO) == FOPEN_KEEP_CACHE;
        let file = volume.describe(ino);
        self.uses.opened(self.volume, Opening { pod, ino, handle: opened.fh, file, has_pages, is_new });
        Ok(())
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        self.uses.unmounted(self.volume);
    }
}
