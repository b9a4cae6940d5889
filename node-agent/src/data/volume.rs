//! One volume's blocks, as the filesystem calls for them: it hands each call on, and counts it.

use std::sync::Arc;

use drover_fs::{Blocks, DataError, WriteHint};
use drover_model::{BlockId, Consistency, Ino, Span, VolumeId};
use drover_proto::control::Output;
use drover_proto::session::BlockCommit;
use drover_proto::space::NO_ROOM;

use super::space::Throttle;
use super::writer::Writer;
use super::{Node, Shared};

pub struct Volume {
    id: VolumeId,
    writer: Writer,
    throttle: Throttle,
    shared: Arc<Shared>,
    _keeps_running: Node,
}

impl Volume {
    pub fn new(node: Node, id: VolumeId) -> Self {
        let shared = node.0.shared.clone();
        Self {
            id,
            writer: Writer::new(shared.clone(), id),
            throttle: Throttle::default(),
            shared,
            _keeps_running: node,
        }
    }
}

impl Blocks for Volume {
    fn append(
        &self,
        hint: WriteHint,
        data: &[u8],
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Vec<Span>, DataError> {
        let volume = self.shared.volume(self.id)?;
        let append = || self.writer.append(&volume, hint, data, new_id);
        let spans = self.throttle.admit(&self.shared, volume.policy(), data.len(), append).inspect_err(|error| {
            if matches!(error, DataError::Crowded(_) | DataError::Full(_)) {
                self.shared.usage.wrote(self.id, hint.ino, Span { block: NO_ROOM, offset: 0, len: 0 }, None);
                self.shared.news.notify_one();
            }
        })?;
        spans.iter().for_each(|&span| self.shared.usage.wrote(self.id, hint.ino, span, hint.readers));
        volume.metrics().written_bytes.inc_by(data.len() as u64);
        Ok(spans)
    }

    fn sync(&self, lengths: &[(BlockId, u32)]) -> Result<Vec<BlockCommit>, DataError> {
        if lengths.is_empty() {
            return Ok(Vec::new());
        }
        let volume = self.shared.volume(self.id)?;
        self.writer.sync(&volume, lengths)
    }

    fn poll_ended(&self) -> Vec<BlockId> {
        self.writer.poll_ended()
    }

    fn sealed(&self, blocks: &[BlockId]) {
        self.writer.sealed(blocks);
    }

    fn abandon(&self) {
        self.writer.abandon();
    }

    fn read(&self, ino: Ino, span: Span, out: &mut [u8]) -> Result<(), DataError> {
        let (shared, volume) = (&*self.shared, self.shared.volume(self.id)?);
        let metrics = volume.metrics();
        let remote = match shared.reader.read(shared, &volume, (ino, span), &[], out) {
            // The local file has failed, and the operator does not know yet where the block was streamed to.
            Err(DataError::Lost(_)) if self.writer.is_writing(span.block) => {
                let commits = self.writer.sync(&volume, &[(span.block, span.end())])?;
                let holders: Vec<_> = commits.into_iter().flat_map(|commit| commit.holders).collect();
                shared.reader.read(shared, &volume, (ino, span), &holders, out)
            }
            outcome => outcome,
        }?;
        shared.usage.read(self.id, ino, span, remote);
        if remote {
            self.shared.keeping.handle_read(&self.shared, &volume, span, out);
        }
        if remote { &metrics.remote_bytes } else { &metrics.local_bytes }.inc_by(span.len.into());
        Ok(())
    }

    fn lacks_device(&self) -> bool {
        self.shared.devices.paths().iter().any(|(_, in_use)| !in_use)
    }

    fn prefetch(&self, ino: Ino, spans: &[Span]) {
        if let Some(volume) = self.shared.cluster().volume(self.id).filter(|_| self.shared.ready().is_ok()) {
            self.shared.reader.prefetch(&self.shared, volume, ino, spans);
        }
    }

    fn opened(&self, ino: Ino, spans: &[Span]) {
        self.shared.usage.opened(self.id, ino, spans);
    }

    fn closed(&self, ino: Ino) {
        self.writer.closed(ino);
        self.shared.reader.closed(self.id, ino);
        self.shared.usage.closed(self.id, ino);
    }

    fn outputs(&self) -> Arc<[Output]> {
        self.shared.cluster().volume(self.id).map(|volume| volume.outputs.clone()).unwrap_or_default()
    }

    fn consistency(&self) -> Consistency {
        // Until the policy is known, the stronger promise is the safe one.
        self.shared.cluster().volume(self.id).map_or(Consistency::Strong, |volume| volume.policy().consistency)
    }
}
