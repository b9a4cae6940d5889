//! Serves other agents: a thread for each connection, which reads copies and stores the blocks that writers stream.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use drover_model::BlockId;
use drover_model::limits::BLOCK_BYTES;
use drover_proto::peer::{Cause, Link, MAX_PART_BYTES, MAX_READ_BYTES, Open, Pace, Pieces, Refusal, Reply, Request};
use drover_proto::rpc;
use drover_proto::tls::Role;
use drover_store::{Class, OpenCopy, Room, StoreError, piece};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::devices;
use super::routes::Direction;
use super::{START_WAIT, Shared, backups};

const MAX_CONNECTIONS: usize = 768;
const MAX_HANDSHAKES: usize = 256;
const MAX_SPARE_BUFFERS: usize = 8;

/// A part's worth of memory, which a connection has only while bytes move.
pub struct Buffer(pub Vec<u8>);

static SPARE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

impl Buffer {
    pub fn take() -> Self {
        Self(SPARE_BUFFERS.lock().pop().unwrap_or_else(|| vec![0; MAX_PART_BYTES]))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spare = SPARE_BUFFERS.lock();
        if spare.len() < MAX_SPARE_BUFFERS {
            spare.push(std::mem::take(&mut self.0));
        }
    }
}

/// Why a request did not get the reply that it hoped for.
pub enum Failure {
    /// The peer is told, and may ask something else.
    Refused(Refusal),
    /// The peer is told, and the connection ends: more of the same may be on its way.
    Fatal(Refusal),
    Link(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => invalid(error.to_string()),
            _ => Self::Link(error),
        }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Refused(refusal(&error))
    }
}

pub fn refusal(error: &StoreError) -> Refusal {
    let cause = match error {
        StoreError::Full => Cause::Full,
        StoreError::Missing(_) | StoreError::Damaged { .. } => Cause::Missing,
        StoreError::Garbled(_) | StoreError::Invalid(_) => Cause::Invalid,
        StoreError::Busy(_)
        | StoreError::Newer { .. }
        | StoreError::ForeignCluster { .. }
        | StoreError::Failed(_)
        | StoreError::Io(_) => Cause::Unavailable,
    };
    Refusal::new(cause, error.to_string())
}

pub fn invalid(message: impl Into<String>) -> Failure {
    Failure::Fatal(Refusal::new(Cause::Invalid, message))
}

pub async fn accept(shared: Arc<Shared>, listener: TcpListener) {
    let (handshakes, connections) =
        (Arc::new(Semaphore::new(MAX_HANDSHAKES)), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    while let Ok(handshake) = handshakes.clone().acquire_owned().await {
        let Ok((socket, from)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (shared, connections) = (shared.clone(), connections.clone());
        let admit = async move {
            let (stream, role) = rpc::accept(socket, shared.config.operator.credentials()).await?;
            drop(handshake);
            let permit = connections.try_acquire_owned().map_err(io::Error::other)?;
            let link = Link::accepted(stream)?;
            std::thread::Builder::new().name("peer".into()).spawn(move || {
                Connection { shared, link, role, open: None }.serve();
                drop(permit);
            })
        };
        tokio::spawn(async move { admit.await.inspect_err(|error| tracing::debug!(%from, %error, "turned away")) });
    }
}

struct Connection {
    shared: Arc<Shared>,
    link: Link,
    role: Role,
    /// Dropping it seals it, so a writer that vanishes leaves nothing open.
    open: Option<OpenCopy>,
}

impl Connection {
    fn serve(mut self) {
        loop {
            let request = self.link.receive().map_err(Failure::from);
            if self.shared.is_stopped() {
                return;
            }
            let (refusal, goes_on) = match request.and_then(|request| self.handle(request)) {
                Ok(()) => continue,
                Err(Failure::Refused(refusal)) => (refusal, true),
                Err(Failure::Fatal(refusal)) => (refusal, false),
                Err(Failure::Link(error)) => return tracing::trace!(%error, "a peer's connection ended"),
            };
            if !goes_on {
                tracing::warn!(%refusal, "closing a peer's connection");
            }
            if self.link.send(&Reply::Refused(refusal), &[]).is_err() || !goes_on {
                return;
            }
        }
    }

    fn handle(&mut self, request: Request) -> Result<(), Failure> {
        if !self.shared.devices.wait_started(START_WAIT) {
            return Err(Failure::Fatal(Refusal::new(Cause::Unavailable, "the agent is starting")));
        }
        let may_read = self.role == Role::Operator && matches!(request, Request::Read { .. });
        if self.role != Role::Agent && !may_read {
            return backups::serve(&self.shared, &mut self.link, request);
        }
        let reply = match (request, &self.open) {
            (Request::Stat(block), None) => {
                Reply::Has(self.shared.devices.copies(block).iter().map(|copy| copy.end()).max().unwrap_or(0))
            }
            (Request::Read { block, offset, len, pace }, None) => return self.read(block, offset, len, pace),
            (Request::Open(open), None) => self.open(open)?,
            (Request::Append(Pieces { offset, len, sums }), Some(copy)) => {
                let mut buffer = Buffer::take();
                let receive = || self.link.receive_raw(len, &mut buffer.0).map(<[u8]>::len);
                let len = self.shared.peers.incoming.watch(Class::Foreground, len as usize, receive)?;
                let appended = copy.append(offset, &buffer.0[..len], Some(&sums));
                return appended.map(drop).map_err(|error| Failure::Fatal(refusal(&error)));
            }
            (request @ (Request::Sync | Request::Seal), Some(copy)) => {
                if request == Request::Sync { copy.sync() } else { copy.seal() }?;
                if copy.device().is_damaged(copy.block()) {
                    return Err(Failure::Fatal(Refusal::new(Cause::Missing, "the copy is damaged")));
                }
                let len = copy.end();
                self.open.take_if(|_| request == Request::Seal);
                Reply::Durable(len)
            }
            _ => return Err(invalid("the request is out of place")),
        };
        Ok(self.link.send(&reply, &[])?)
    }

    fn open(&mut self, Open { block, volume, pool, mut tiers, len, owed }: Open) -> Result<Reply, Failure> {
        tiers.retain(|tier| tier.is_durable());
        let room = if owed { Room::Owed(len) } else { Room::UpTo(len) };
        let copy = self
            .shared
            .devices
            .place(block, (&pool, devices::Role::Counted), &tiers, |device| device.write(block, volume, room))?;
        let copy = self.open.insert(copy);
        Ok(Reply::Opened { len: copy.end(), limit: copy.limit() })
    }

    fn read(&mut self, block: BlockId, mut offset: u32, len: u32, pace: Pace) -> Result<(), Failure> {
        let whole = offset.is_multiple_of(piece::BYTES) && len.is_multiple_of(piece::BYTES);
        if !whole || len == 0 || len > MAX_READ_BYTES || offset >= BLOCK_BYTES {
            return Err(invalid(format!("a read of {len} bytes at {offset} is not of whole pieces of a block")));
        }
        let (shared, link) = (&self.shared, &mut self.link);
        let class = if matches!(pace, Pace::Background(_)) { Class::Background } else { Class::Foreground };
        let mut copies: Vec<_> = shared.devices.copies(block).into_iter().map(|copy| copy.with_class(class)).collect();
        let end = copies.iter().map(|copy| copy.end()).max().unwrap_or(0).min(offset + len);
        if offset >= end {
            return Err(StoreError::Missing(block).into());
        }
        // The longest copy has the longest last piece.
        copies.sort_by_key(|copy| copy.end() < end);
        shared.reader.put_best_first(shared, &mut copies, None, offset..end);
        if let Pace::Background(one_in @ 1..) = pace {
            shared.peers.outgoing.admit(len as usize, one_in);
            if !copies[0].is_resident(offset..end) {
                copies[0].device().activity.admit(len as usize, one_in);
            }
        }
        if (end - offset) as usize > MAX_PART_BYTES && super::reader::needs_loading(&copies) {
            copies[0].load(offset..end);
        }
        let mut buffer = Buffer::take();
        while offset < end {
            let part = &mut buffer.0[..((end - offset).next_multiple_of(piece::BYTES) as usize).min(MAX_PART_BYTES)];
            let mut found = Err(StoreError::Missing(block));
            for copy in &copies {
                found = found.or_else(|_| copy.read_pieces(offset, part));
            }
            let (len, sums) = found?;
            let pieces = Pieces { offset, len: len as u32, sums };
            // A part that ends inside a piece is the end of its copy.
            offset = if len.is_multiple_of(piece::SIZE) { offset + len as u32 } else { end };
            let reply = Reply::Pieces { pieces, last: offset >= end };
            shared.peers.outgoing.watch(class, len, || link.send(&reply, &part[..len]))?;
            if pace == Pace::Scheduled {
                shared.routes.count(link, Direction::Out, len);
            }
        }
        Ok(())
    }
}
