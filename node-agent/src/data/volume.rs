//! One volume's blocks, as the filesystem calls for them: it hands each call on, and counts it.

use std::sync::Arc;
use std::time::Instant;

use drover_fs::{Blocks, DataError, WriteHint};
use drover_model::{BlockId, Consistency, Ino, NodeId, Span, VolumeId};
use drover_proto::control::Output;
use drover_proto::session::BlockCommit;
use drover_proto::space::NO_ROOM;

use super::cluster::ClusterState;
use super::control::{FileUses, Usage};
use super::devices::Devices;
use super::read::Reader;
use super::readiness::Readiness;
use super::runtime::HeartbeatTrigger;
use super::write::{Throttle, Writer};

pub struct Volume {
    pub id: VolumeId,
    pub writer: Writer,
    pub throttle: Throttle,
    pub reader: Reader,
    pub file_uses: Arc<FileUses>,
    pub usage: Arc<Usage>,
    pub readiness: Readiness,
    pub cluster: Arc<ClusterState>,
    pub devices: Arc<Devices>,
    pub heartbeat: HeartbeatTrigger,
    /// Last, so that the writer ends its blocks before the node can stop.
    pub _keeps_running: Arc<dyn Send + Sync>,
}

impl Blocks for Volume {
    fn append(
        &self,
        hint: WriteHint,
        data: &[u8],
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Vec<Span>, DataError> {
        let volume = self.readiness.wait_for_volume(self.id)?;
        let append = || self.writer.append(&volume, hint, data, new_id);
        let spans = self.throttle.admit(volume.policy(), data.len(), append).inspect_err(|error| {
            if matches!(error, DataError::Crowded(_) | DataError::Full(_)) {
                self.usage.wrote(self.id, hint.ino, Span { block: NO_ROOM, offset: 0, len: 0 }, None);
                self.heartbeat.fire();
            }
        })?;
        spans.iter().for_each(|&span| self.usage.wrote(self.id, hint.ino, span, hint.readers));
        volume.metrics().written_bytes.inc_by(data.len() as u64);
        Ok(spans)
    }

    fn sync(&self, lengths: &[(BlockId, u32)]) -> Result<Vec<BlockCommit>, DataError> {
        if lengths.is_empty() {
            return Ok(Vec::new());
        }
        let volume = self.readiness.wait_for_volume(self.id)?;
        self.writer.sync(&volume, lengths)
    }

    fn foresee_sync(&self, lengths: &[(BlockId, u32)]) -> Option<Vec<BlockCommit>> {
        self.writer.foresee_sync(&*self.cluster.volume(self.id)?, lengths)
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
        let volume = self.readiness.wait_for_volume(self.id)?;
        let metrics = volume.metrics();
        let remote_bytes = match self.reader.read(&volume, (ino, span), &[], out) {
            // The local file has failed, and the operator does not know yet where the block was streamed to.
            Err(DataError::Lost(_)) if self.writer.is_writing(span.block) => {
                let commits = self.writer.sync(&volume, &[(span.block, span.end())])?;
                let holders: Vec<_> = commits.into_iter().flat_map(|commit| commit.holders).collect();
                self.reader.read(&volume, (ino, span), &holders, out)
            }
            outcome => outcome,
        }?;
        self.usage.read(self.id, ino, span, remote_bytes);
        metrics.local_bytes.inc_by((span.len - remote_bytes).into());
        if remote_bytes > 0 {
            metrics.remote_bytes.inc_by(remote_bytes.into());
            self.file_uses.fetched(self.id, ino, remote_bytes);
        }
        Ok(())
    }

    fn lacks_device(&self) -> bool {
        self.devices.lacks_one()
    }

    fn prefetch(&self, ino: Ino, spans: &[Span]) {
        if let Some(volume) = self.cluster.volume(self.id).filter(|_| self.readiness.check().is_ok()) {
            self.reader.prefetch(&volume, ino, spans);
        }
    }

    fn opened(&self, ino: Ino, spans: &[Span]) {
        self.usage.opened(self.id, ino, spans, Instant::now());
    }

    fn closed(&self, ino: Ino) {
        self.writer.closed(ino);
        self.reader.closed(self.id, ino);
        self.usage.closed(self.id, ino);
    }

    fn outputs(&self) -> Arc<[Output]> {
        self.cluster.volume(self.id).map(|volume| volume.outputs.clone()).unwrap_or_default()
    }

    fn will_be_read_on(&self, ino: Ino, nodes: Vec<NodeId>) {
        self.writer.will_be_read_on(ino, nodes);
    }

    fn consistency(&self) -> Consistency {
        // Until the policy is known, the stronger promise is the safe one.
        self.cluster.volume(self.id).map_or(Consistency::Strong, |volume| volume.policy().consistency)
    }

    fn keeps_access_times(&self) -> bool {
        self.cluster.volume(self.id).is_some_and(|volume| volume.policy().access_times)
    }
}
