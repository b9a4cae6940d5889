//! Hands each read, and each span of read-ahead, to the local reader, the cache on disk or the remote reader.

use std::sync::Arc;

use drover_fs::DataError;
use drover_model::limits::BLOCK_BYTES;
use drover_model::{Ino, NodeId, Span, VolumeId};

use super::local::LocalReader;
use super::remote::RemoteReader;
use super::spans::worth_reading_ahead;
use crate::data::cache::DiskCache;
use crate::data::cluster::VolumeInfo;
use crate::data::devices::Devices;

#[derive(Clone)]
pub struct Reader {
    devices: Arc<Devices>,
    local: Arc<LocalReader>,
    cache: Arc<DiskCache>,
    remote: Arc<RemoteReader>,
}

fn stream_of(volume: VolumeId, ino: Ino) -> u64 {
    volume.0.rotate_left(32) ^ ino.0
}

impl Reader {
    pub fn new(
        devices: &Arc<Devices>,
        local: &Arc<LocalReader>,
        cache: &Arc<DiskCache>,
        remote: &Arc<RemoteReader>,
    ) -> Self {
        Self { devices: devices.clone(), local: local.clone(), cache: cache.clone(), remote: remote.clone() }
    }

    pub fn expire(&self) {
        self.remote.expire();
    }

    /// Says how many of the bytes had to come from elsewhere. `sources` are nodes that the operator may not know of.
    pub fn read(
        &self,
        volume: &Arc<VolumeInfo>,
        (ino, span): (Ino, Span),
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<u32, DataError> {
        if span.end() > BLOCK_BYTES || out.len() != span.len as usize {
            return Err(DataError::Lost(format!("{span:?} is not a part of a block")));
        }
        if out.is_empty() || self.local.read(stream_of(volume.view.id, ino), span, out) {
            return Ok(0);
        }
        let (mut offset, mut remote_bytes) = (span.offset, 0);
        while offset < span.end() {
            let (is_cached, end) = self.cache.run(span.block, offset..span.end());
            let part = Span { offset, len: end - offset, ..span };
            let out = &mut out[(offset - span.offset) as usize..][..part.len as usize];
            if !(is_cached && self.cache.read(part, out)) {
                self.remote.read(volume, part, sources, out)?;
                remote_bytes += part.len;
            }
            offset = end;
        }
        Ok(remote_bytes)
    }

    /// Gives up what was to be read ahead for a file.
    pub fn closed(&self, volume: VolumeId, ino: Ino) {
        let stream = stream_of(volume, ino);
        self.local.end_stream(stream);
        self.remote.end_stream(stream);
    }

    pub fn prefetch(&self, volume: &Arc<VolumeInfo>, ino: Ino, spans: &[Span]) {
        let stream = stream_of(volume.view.id, ino);
        for span in worth_reading_ahead(spans) {
            match &*self.devices.holding(span.block) {
                [] => self.remote.prefetch(volume, stream, span),
                holding => self.local.prefetch(stream, span, holding),
            }
        }
    }
}
