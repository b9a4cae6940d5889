//! What each holder of an open block has been sent and has made durable, and the bytes that wait to be sent.

use std::io;

use drover_fs::DataError;
use drover_model::NodeId;
use drover_proto::peer::{MAX_PART_BYTES, Pieces, Request};
use drover_store::piece;

use crate::data::peers::Peer;

/// Bytes that follow on in a block, with their writer's sums.
#[derive(Default)]
pub struct Run {
    pub offset: u32,
    pub bytes: Vec<u8>,
    pub sums: Vec<u32>,
}

impl Run {
    pub fn push(&mut self, offset: u32, data: &[u8], sums: &[u32]) {
        // What is let go of here is read back from the local file.
        if self.offset + self.bytes.len() as u32 != offset || self.bytes.len() > MAX_PART_BYTES {
            *self = Self { offset, ..Self::default() };
        }
        self.sums.truncate((offset / piece::BYTES - self.offset / piece::BYTES) as usize);
        self.bytes.extend_from_slice(data);
        self.sums.extend_from_slice(sums);
    }
}

pub struct Replica {
    pub node: NodeId,
    /// Gone once its copy is sealed.
    pub peer: Option<Peer>,
    pub sent: u32,
    pub durable: u32,
    /// A sync or a seal is on its way.
    pub asked: bool,
    /// It would tell the operator what it has, should this node die in a sync.
    pub secures: bool,
}

impl Replica {
    /// Queues what the holder lacks of `data`, which is at `offset`, if that follows on what it has.
    pub fn offer(&mut self, offset: u32, data: &[u8], sums: &[u32]) -> io::Result<()> {
        let (Some(peer), end) = (&mut self.peer, offset + data.len() as u32) else { return Ok(()) };
        while (offset..end).contains(&self.sent) {
            let (from, to) = (self.sent, end.min(piece::floor(self.sent) + MAX_PART_BYTES as u32));
            let index = |piece: u32| (piece - offset / piece::BYTES) as usize;
            let sums = sums[index(from / piece::BYTES)..index(to.div_ceil(piece::BYTES))].to_vec();
            let part = &data[(from - offset) as usize..(to - offset) as usize];
            peer.flush()?;
            peer.queue(&Request::Append(Pieces { offset: from, len: to - from, sums }), part)?;
            self.sent = to;
        }
        Ok(())
    }
}

/// Why a holder did not get its bytes.
pub enum SendError {
    Peer(io::Error),
    Source(DataError),
}

impl From<io::Error> for SendError {
    fn from(error: io::Error) -> Self {
        Self::Peer(error)
    }
}

#[derive(Default)]
pub struct Copies {
    pub replicas: Vec<Replica>,
    /// How much of the local file is durable.
    pub local_durable: u32,
    pub local_sealed: bool,
    /// Nodes that have or had some of the block.
    pub known: Vec<NodeId>,
}
