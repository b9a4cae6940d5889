//! Serves one connection: it reads copies for the peer, and stores the blocks that a writer streams.

use std::sync::Arc;
use std::time::Duration;

use drover_model::BlockId;
use drover_model::limits::BLOCK_BYTES;
use drover_proto::peer::{Cause, Link, MAX_PART_BYTES, MAX_READ_BYTES, Open, Pace, Pieces, Refusal, Reply, Request};
use drover_proto::tls::Role;
use drover_store::{Class, OpenCopy, Room, StoreError, piece};

use super::backups;
use super::failure::{Failure, invalid, refusal};
use crate::data::cache::{CHUNK_BYTES, DiskCache};
use crate::data::copy::Errands;
use crate::data::devices::{self, Devices, START_WAIT};
use crate::data::fetch::{Direction, Routes};
use crate::data::metrics;
use crate::data::peers::Peers;
use crate::data::read::{LocalReader, RemoteReader, needs_loading};
use crate::data::runtime::{Buffer, HeartbeatTrigger, Lifecycle};

/// For this node to come to a chunk that one which follows it asks for.
const RELAY_PATIENCE: Duration = Duration::from_millis(200);

/// What requests are served from.
pub struct Service {
    pub devices: Arc<Devices>,
    pub local_reader: Arc<LocalReader>,
    pub remote_reader: Arc<RemoteReader>,
    pub cache: Arc<DiskCache>,
    pub errands: Arc<Errands>,
    pub peers: Arc<Peers>,
    pub routes: Arc<Routes>,
    pub lifecycle: Arc<Lifecycle>,
    pub heartbeat: HeartbeatTrigger,
}

impl Service {
    /// Returns when the connection ends.
    pub(super) fn serve(&self, link: Link, role: Role) {
        Connection { service: self, link, role, open: None }.serve();
    }

    /// Pieces of a block that has no copy here: from the cache, or from what this node is reading or bringing itself.
    fn relay(&self, at: (BlockId, u32), out: &mut [u8], pace: Pace, patience: Duration) -> Option<(usize, Vec<u32>)> {
        let one_in = if let Pace::Background(one_in) = pace { Some(one_in) } else { None };
        let from_memory = |out: &mut [u8], patience| {
            let len = self.remote_reader.relay(at, out, patience)?;
            Some((len, piece::sums_of_append(at.1, 0, &out[..len])))
        };
        let found = from_memory(out, Duration::ZERO).or_else(|| self.cache.read_pieces(at, out, one_in));
        found.or_else(|| from_memory(out, patience)).or_else(|| {
            one_in.map(|_| self.errands.await_piece(at.0, at.1))?;
            self.cache.read_pieces(at, out, one_in)
        })
    }
}

struct Connection<'a> {
    service: &'a Service,
    link: Link,
    role: Role,
    /// Dropping it seals it, so a writer that vanishes leaves nothing open.
    open: Option<OpenCopy>,
}

impl Connection<'_> {
    fn serve(mut self) {
        loop {
            let request = self.link.receive().map_err(Failure::from);
            if self.service.lifecycle.is_stopped() {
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
        if !self.service.devices.wait_started(START_WAIT) {
            return Err(Failure::Fatal(Refusal::new(Cause::Unavailable, "the agent is starting")));
        }
        let may_read = self.role == Role::Operator && matches!(request, Request::Read { .. } | Request::Secure(_));
        if self.role != Role::Agent && !may_read {
            return backups::serve(&self.service.devices, &self.service.heartbeat, &mut self.link, request);
        }
        let reply = match (request, &self.open) {
            (Request::Stat(block), None) => {
                Reply::Has(self.service.devices.copies(block).iter().map(|copy| copy.end()).max().unwrap_or(0))
            }
            (Request::Secure(block), None) => {
                let lacks_device = self.service.devices.lacks_one();
                let mut copies = self.service.devices.copies(block);
                copies.retain(|copy| copy.device().tier().is_durable() && !copy.device().is_damaged(block));
                if copies.is_empty() && lacks_device {
                    return Err(StoreError::Failed("a device that may have the block is out of use".into()).into());
                }
                Reply::Durable(copies.iter().max_by_key(|copy| copy.end()).ok_or(StoreError::Missing(block))?.secure()?)
            }
            (Request::Read { block, offset, len, pace }, None) => return self.read(block, offset, len, pace),
            (Request::Open(open), None) => self.open(open)?,
            (Request::Append(Pieces { offset, len, sums }), Some(copy)) => {
                let mut buffer = Buffer::take();
                let receive = || self.link.receive_raw(len, &mut buffer.0).map(<[u8]>::len);
                let len = self.service.peers.incoming.watch(Class::Foreground, len as usize, receive)?;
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
            .service
            .devices
            .place(block, (&pool, devices::Role::Counted), &tiers, |device| device.write(block, volume, room))?;
        let copy = self.open.insert(copy);
        Ok(Reply::Opened { len: copy.end(), limit: copy.limit(), secures: true })
    }

    fn read(&mut self, block: BlockId, mut offset: u32, len: u32, pace: Pace) -> Result<(), Failure> {
        let whole = offset.is_multiple_of(piece::BYTES) && len.is_multiple_of(piece::BYTES);
        if !whole || len == 0 || len > MAX_READ_BYTES || offset >= BLOCK_BYTES {
            return Err(invalid(format!("a read of {len} bytes at {offset} is not of whole pieces of a block")));
        }
        let (service, link) = (self.service, &mut self.link);
        let class = if matches!(pace, Pace::Background(_)) { Class::Background } else { Class::Foreground };
        let mut copies: Vec<_> = service.devices.copies(block).into_iter().map(|copy| copy.with_class(class)).collect();
        let has_copy = copies.iter().any(|copy| copy.end() > offset);
        let end = copies.iter().map(|copy| copy.end()).max().filter(|_| has_copy).unwrap_or(u32::MAX).min(offset + len);
        let patience = if len == CHUNK_BYTES { RELAY_PATIENCE } else { Duration::ZERO };
        // The longest copy has the longest last piece.
        copies.sort_by_key(|copy| copy.end() < end);
        service.local_reader.put_best_first(&mut copies, None, offset..end);
        if let Pace::Background(one_in @ 1..) = pace {
            service.peers.outgoing.admit(len as usize, one_in);
            if has_copy && !copies[0].is_resident(offset..end) {
                copies[0].device().activity.admit(len as usize, one_in);
            }
        }
        if has_copy && (end - offset) as usize > MAX_PART_BYTES && needs_loading(&copies) {
            copies[0].load(offset..end);
        }
        let mut buffer = Buffer::take();
        while offset < end {
            let part = &mut buffer.0[..((end - offset).next_multiple_of(piece::BYTES) as usize).min(MAX_PART_BYTES)];
            let mut found = Err(StoreError::Missing(block));
            for copy in copies.iter().filter(|_| has_copy) {
                found = found.or_else(|_| copy.read_pieces(offset, part));
            }
            let (len, sums) = found.or_else(|error| {
                let relayed = (!has_copy).then(|| service.relay((block, offset), part, pace, patience)).flatten();
                let count = |(len, _): &(usize, _)| {
                    metrics::RELAYED_BYTES.with_label_values(metrics::NO_LABELS).inc_by(*len as u64)
                };
                relayed.inspect(count).ok_or(error)
            })?;
            let pieces = Pieces { offset, len: len as u32, sums };
            // A part that ends inside a piece is the end of its copy.
            offset = if len.is_multiple_of(piece::SIZE) { offset + len as u32 } else { end };
            let reply = Reply::Pieces { pieces, last: offset >= end };
            service.peers.outgoing.watch(class, len, || link.send(&reply, &part[..len]))?;
            if pace == Pace::Scheduled {
                service.routes.count(link, Direction::Out, len);
            }
        }
        Ok(())
    }
}
