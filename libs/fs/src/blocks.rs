//! What the filesystem needs from the node's data path.

use std::sync::Arc;

use drover_model::{BlockId, Consistency, Ino, NodeId, Span};
use drover_proto::control::Output;
use drover_proto::session::BlockCommit;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DataError {
    /// Too few devices have room.
    #[error("out of space: {0}")]
    Full(String),
    /// Too few devices have room, and some is being reclaimed. The filesystem tries again, until its deadline.
    #[error("out of space: {0}")]
    Crowded(String),
    /// Trying again later may work. The filesystem does so, until its deadline.
    #[error("{0}")]
    Unavailable(String),
    /// No copy has these bytes.
    #[error("{0}")]
    Lost(String),
}

/// Who is writing, so that a bulky stream can get blocks of its own and small writes can share packed ones.
#[derive(Clone, Copy, Debug)]
pub struct WriteHint {
    pub ino: Ino,
    /// Where in the file the write begins, as far as is known.
    pub offset: u64,
    /// How many bytes have been written to the file in sequence, up to the end of this write.
    pub run_bytes: u64,
    /// The steps that are yet to read the file, if it lies in one of [`Blocks::outputs`].
    pub readers: Option<u16>,
}

/// The blocks of one volume, as one node sees them. Calls block, and come from many threads at once.
pub trait Blocks: Send + Sync {
    /// Appends `data` to open blocks, and says where it went, in order. On return it is in a file of this node, where
    /// it outlives this process, and `read` finds it. `new_id` gives the id of each block that has to be opened.
    ///
    /// Space is refused here rather than in `sync`: a full disk must not strand what was already acknowledged, as
    /// later deletions queue behind it.
    fn append(
        &self,
        hint: WriteHint,
        data: &[u8],
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Vec<Span>, DataError>;

    /// Makes each block durable on `syncReplicas` nodes up to the length given, which the commit repeats. The blocks
    /// may have been appended to by an earlier run of this process.
    fn sync(&self, lengths: &[(BlockId, u32)]) -> Result<Vec<BlockCommit>, DataError>;

    /// What `sync` will return if nothing fails, provided that each block is on two nodes or more, and has been synced
    /// on all of them before. It does not block.
    fn foresee_sync(&self, _lengths: &[(BlockId, u32)]) -> Option<Vec<BlockCommit>> {
        None
    }

    /// The blocks that have taken their last append since the previous call. It is called a few times a second, does
    /// not block, and also ends blocks that are idle or old.
    fn poll_ended(&self) -> Vec<BlockId>;

    /// The catalog has these blocks as sealed. No `sync` names them again.
    fn sealed(&self, blocks: &[BlockId]);

    /// Gives up every block of this volume that is not `sealed`, those of earlier runs too. What was synced stays, as
    /// sealed copies. Later appends open new blocks.
    fn abandon(&self);

    /// Fills `out`, which is as long as `span`, with bytes that passed their checksum.
    fn read(&self, ino: Ino, span: Span, out: &mut [u8]) -> Result<(), DataError>;

    /// Whether a device that this node is to have is out of use.
    fn lacks_device(&self) -> bool;

    /// Says that a sequential reader of `ino` will soon want `spans`, in this order. It does not block.
    fn prefetch(&self, ino: Ino, spans: &[Span]);

    /// Says that `ino` was opened for reading, though the kernel's cache may serve every read. `spans` are its first
    /// extents, as far as they are known.
    fn opened(&self, ino: Ino, spans: &[Span]);

    /// Says that the last handle on `ino` was closed.
    fn closed(&self, ino: Ino);

    /// The paths that lineage says are being written.
    fn outputs(&self) -> Arc<[Output]>;

    /// Says that a file which is about to be written lies in outputs that these nodes will read.
    fn will_be_read_on(&self, _ino: Ino, _nodes: Vec<NodeId>) {}

    /// As the volume's policy has it now.
    fn consistency(&self) -> Consistency;

    /// Whether that policy has reads update access times.
    fn keeps_access_times(&self) -> bool {
        false
    }
}
