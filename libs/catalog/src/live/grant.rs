//! Serves the waiters that the lease table lets through, with the metadata that goes with their leases.

use std::ops::Range;
use std::time::Duration;

use drover_model::{Bytes, ClientId, Extent, Ino, Kind, NameHash, NameSeed, VolumeId};
use drover_proto::frame::MAX_BODY_BYTES;
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{
    EntryPage, ExtentPage, Fetch, FromCatalog, Grant, Granted, InodeGrant, JOINT_REVISION, JointGrant, Key, Level,
    MAX_PAGE_ITEMS, POSIX_REVISION, Want,
};
use tokio::sync::oneshot;

use super::repoints::Repoints;
use super::{Live, Request};
use crate::db::{Files, Record, Volume};
use crate::lease::Leases;
use crate::metrics::METRICS;

const UNASKED_EXTENTS: usize = 8;
/// Leases that were not asked for stop here, well short of a full frame: the client is waiting for the others.
const MAX_BYTES_WITH_UNASKED: usize = 2 << 20;

// The most that each takes in a frame, beside its names and values.
const GRANT_BYTES: usize = 448;
const ITEM_BYTES: usize = 16;
const EXTENT_BYTES: usize = 64;
const LOCK_BYTES: usize = 128;
/// Every page may have one item, whatever room there is.
const LEAST_PAGE_BYTES: usize = 272;

fn xattr_bytes(xattrs: &[(Bytes, Bytes)]) -> usize {
    xattrs.iter().map(|(name, value)| name.len() + value.len() + ITEM_BYTES).sum()
}

pub fn inode_bytes(inode: &InodeGrant) -> usize {
    let entries = inode.entries.iter().flat_map(|page| &page.entries).map(|(name, _)| name.len() + ITEM_BYTES);
    let extents = inode.extents.as_ref().map_or(0, |page| page.extents.len());
    let extents = (extents + inode.repointed.len()) * EXTENT_BYTES;
    let target = inode.target.as_ref().map_or(0, |target| target.len());
    GRANT_BYTES + xattr_bytes(&inode.xattrs) + entries.sum::<usize>() + extents + target
}

/// No less than the grant takes in a frame.
pub fn grant_bytes(grant: &Grant) -> usize {
    match grant {
        Grant::Inode(inode) => inode_bytes(inode),
        Grant::Joint(joint) => GRANT_BYTES + xattr_bytes(&joint.xattrs),
        Grant::Part { .. } => GRANT_BYTES,
        Grant::Locks { table, .. } => (1 + table.0.len()) * LOCK_BYTES,
        Grant::Name { .. } | Grant::Gone(_) => 48,
    }
}

/// Up to `limit` entries from `from` on, in `room` bytes, but at least one.
fn entry_page(files: &Files, dir: Ino, from: NameHash, limit: usize, mut room: usize) -> EntryPage {
    let mut page = EntryPage { covers: from..NameSeed::END.max(from), entries: Vec::new() };
    for (hash, entry) in files.entries_from(dir, from) {
        let bytes = entry.name.len() + ITEM_BYTES;
        if !page.entries.is_empty() && (page.entries.len() >= limit || bytes > room) {
            page.covers.end = hash;
            break;
        }
        room = room.saturating_sub(bytes);
        page.entries.push((Bytes::from(entry.name.clone()), entry.ino));
    }
    page
}

fn lookup_page(files: &Files, dir: Ino, hash: NameHash, whole_up_to: usize, room: usize) -> EntryPage {
    if files.entries_from(dir, 0).nth(whole_up_to).is_none() {
        let whole = entry_page(files, dir, NameSeed::FIRST, whole_up_to, room);
        if whole.covers.end == NameSeed::END {
            return whole;
        }
    }
    EntryPage { covers: hash..hash.saturating_add(1), entries: entry_at(files, dir, hash).into_iter().collect() }
}

fn entry_at(files: &Files, dir: Ino, hash: NameHash) -> Option<(Bytes, Ino)> {
    files.entries.get((dir, hash)).map(|entry| (Bytes::from(entry.name.clone()), entry.ino))
}

/// Up to `limit` extents of a range, but at least one, with the holes on both sides.
fn extent_page(files: &Files, ino: Ino, Range { start: from, end }: Range<u64>, limit: usize) -> ExtentPage {
    let mut found = files.overlapping(ino, from..u64::MAX).peekable();
    let mut extents = Vec::from_iter(found.next());
    extents.extend(std::iter::from_fn(|| found.next_if(|next| next.start < end)).take(limit.saturating_sub(1)));
    let first = extents.first().map_or(from, |first| first.start.min(from));
    let start = files.extent_before(ino, first).map_or(0, Extent::end);
    ExtentPage { covers: start..found.next().map_or(u64::MAX, |next| next.start), extents }
}

pub fn describe_inode(files: &Files, ino: Ino, level: Level) -> Option<Box<InodeGrant>> {
    let attr = *files.inodes.get(ino)?;
    let extents = (ino.kind() == Kind::File).then(|| extent_page(files, ino, 0..u64::MAX, UNASKED_EXTENTS));
    Some(Box::new(InodeGrant {
        ino,
        level,
        attr,
        xattrs: files.xattrs_of(ino).to_vec(),
        target: files.targets.get(ino).cloned(),
        entries: None,
        repointed: Vec::new(),
        extents: extents.filter(|page| page.covers.end == u64::MAX),
        born: attr.born,
        allocated_end: files.extent_before(ino, u64::MAX).map(Extent::end).filter(|&end| end > attr.size),
        is_running: false,
    }))
}

/// A client of an earlier revision takes unwritten extents for holes.
pub fn fit_revision(grant: &mut InodeGrant, revision: u32) {
    if let Some(page) = grant.extents.as_mut().filter(|_| revision < POSIX_REVISION) {
        page.extents.retain(|extent| extent.span.is_written());
    }
}

fn describe(volume: &Volume, key: Key, level: Level) -> Grant {
    let (files, ino) = (&volume.files, key.ino());
    let Some(&attr) = files.inodes.get(ino) else { return Grant::Gone(ino) };
    match key {
        Key::Name(_) => Grant::Name { ino, level },
        Key::Locks(_) => Grant::Locks { ino, level, table: volume.locks.get(&ino).cloned().unwrap_or_default() },
        Key::Inode(_) => describe_inode(files, ino, level).map_or(Grant::Gone(ino), Grant::Inode),
        Key::Joint(_) | Key::Tail(_) => {
            let xattrs = files.xattrs_of(ino).to_vec();
            Grant::Joint(Box::new(JointGrant {
                key,
                attr,
                xattrs,
                has_company: false,
                born: attr.born,
                is_running: false,
            }))
        }
        Key::Part(_, hash, _) => Grant::Part { key, level, entry: entry_at(files, ino, hash) },
    }
}

pub fn attach(files: &Files, grant: &mut InodeGrant, fetch: Fetch, room: usize) {
    let capped = |limit: u32| limit.min(MAX_PAGE_ITEMS) as usize;
    match fetch {
        Fetch::Entry { hash, whole_up_to } => {
            grant.entries = Some(lookup_page(files, grant.ino, hash, capped(whole_up_to), room));
        }
        Fetch::Entries { from, limit, .. } => {
            grant.entries = Some(entry_page(files, grant.ino, from, capped(limit), room))
        }
        Fetch::Extents { from, until, limit } => {
            grant.extents.get_or_insert_with(|| {
                extent_page(files, grant.ino, from..until, capped(limit).min(room / EXTENT_BYTES))
            });
        }
    }
}

/// Grants `wants`, and describes them. `None`, with nothing granted, if that takes more than a frame.
fn grant_all(
    volume: &Volume,
    leases: &mut Leases,
    repoints: &Repoints,
    (client, revision): (ClientId, u32),
    wants: &[Want],
    serial: u64,
) -> Option<Vec<Grant>> {
    let (mut grants, mut bytes) = (Vec::with_capacity(wants.len()), 1024);
    for want in wants {
        let mut grant = describe(volume, want.key, Level::None);
        if let Grant::Inode(inode) = &mut grant
            && inode.extents.is_none()
        {
            inode.repointed = repoints.up_to(inode.ino, inode.attr.version);
        }
        let page = matches!(&grant, Grant::Inode(inode) if want.fetch.is_some() && inode.extents.is_none());
        bytes += grant_bytes(&grant) + if page { LEAST_PAGE_BYTES } else { 0 };
        if bytes > MAX_BODY_BYTES {
            return None;
        }
        grants.push(grant);
    }
    for (want, _) in wants.iter().zip(&grants).filter(|(_, grant)| !matches!(grant, Grant::Gone(_))) {
        leases.grant(client, want.key, want.level, serial);
        if want.level == Level::Attributes {
            // A write often follows.
            leases.offer(client, want.key, Level::Exclusive, serial);
        }
    }
    for (want, grant) in wants.iter().zip(&mut grants) {
        let (held, before) = (leases.level(client, want.key), grant_bytes(grant));
        match grant {
            Grant::Inode(inode) => {
                (inode.level, inode.is_running) = (held, leases.is_running(client, inode.ino));
                let room = MAX_BODY_BYTES.saturating_sub(bytes);
                want.fetch.into_iter().for_each(|fetch| attach(&volume.files, inode, fetch, room));
            }
            Grant::Name { level, .. } | Grant::Locks { level, .. } => *level = held,
            Grant::Joint(joint) => {
                let ino = want.key.ino();
                (joint.has_company, joint.is_running) =
                    (leases.has_company(client, ino), leases.is_running(client, ino));
            }
            Grant::Part { key, level, entry } => {
                let may_change_soon = entry.as_ref().is_none_or(|(_, ino)| !ino.is_dir());
                let is_raised = may_change_soon && leases.offer(client, *key, Level::Exclusive, serial);
                *level = if is_raised { Level::Exclusive } else { held };
            }
            Grant::Gone(_) => {}
        }
        bytes += (grant_bytes(grant) - before).saturating_sub(LEAST_PAGE_BYTES);
    }
    let pages = wants.iter().zip(&grants).filter_map(|(want, grant)| match (want.fetch, grant) {
        (Some(Fetch::Entries { leases_up_to, .. }), Grant::Inode(dir)) if dir.attr.size > leases_up_to => None,
        (_, Grant::Inode(dir)) => dir.entries.as_ref(),
        _ => None,
    });
    let children: Vec<Ino> = pages.flat_map(|page| &page.entries).map(|&(_, ino)| ino).collect();
    let name = |ino: Ino| (ino.is_dir() || revision >= JOINT_REVISION).then_some(Key::Name(ino));
    for key in children.into_iter().flat_map(|ino| [Some(Key::Inode(ino)), name(ino)]).flatten() {
        if bytes > MAX_BYTES_WITH_UNASKED {
            break;
        }
        if leases.offer(client, key, Level::Shared, serial) {
            let grant = describe(volume, key, Level::Shared);
            bytes += grant_bytes(&grant);
            grants.push(grant);
        }
    }
    for grant in &mut grants {
        if let Grant::Inode(inode) = grant {
            fit_revision(inode, revision);
        }
    }
    Some(grants)
}

impl Live {
    /// Does all that has become possible in a volume.
    pub fn advance(&mut self, id: VolumeId) {
        let (Some(state), Some(volume)) = (self.volumes.get_mut(&id), self.db.volumes.get(&id)) else { return };
        // Nobody is held back for a snapshot that has to wait for an agent in any case.
        state.leases.put_freeze_off_for(|writer| self.sessions.get(&writer).is_some_and(|it| it.stand_in().is_some()));
        let mut oversized = Vec::new();
        while state.may_grant()
            && let Some(ticket) = state.leases.poll_ready()
        {
            match state.requests.remove(&ticket) {
                Some(Request::Client { client, acquire, since }) => {
                    let session = self.sessions.get_mut(&client);
                    let Some(connection) = session.and_then(|session| session.connection.as_mut()) else { continue };
                    let (serial, to) = (connection.serial + 1, (client, connection.revision));
                    let Some(grants) =
                        grant_all(volume, &mut state.leases, &state.repoints, to, &acquire.wants, serial)
                    else {
                        oversized.push(client);
                        continue;
                    };
                    (connection.serial, connection.waiting) = (serial, connection.waiting - 1);
                    connection.outbox.send(FromCatalog::Granted(Granted { id: acquire.id, serial, grants }));
                    METRICS.lease_wait_seconds.observe((self.now - since).as_secs_f64());
                }
                Some(Request::Own { client, keys, granted: Some(granted) }) => {
                    for key in keys.into_iter().filter(|key| volume.files.inodes.contains(key.ino())) {
                        state.leases.grant(client, key, Level::Exclusive, 0);
                    }
                    // If nobody listens any more, `release_own` is on its way.
                    let _ = granted.send(());
                }
                Some(Request::Own { granted: None, .. }) | None => {}
            }
        }
        for (client, keys) in state.leases.poll_recalls() {
            self.sessions.get(&client).into_iter().for_each(|session| session.recall(&keys));
        }
        if state.may_grant() && state.leases.is_quiesced() {
            state.freeze_waiters.drain(..).for_each(|waiter| _ = waiter.send(()));
        }
        let holder_changes = state.leases.poll_holder_changes();
        self.review_orphans(id, holder_changes);
        self.advance_reservations(id);
        for client in oversized {
            let why = "the leases that were asked for at once do not fit one message";
            self.disconnect(client, Some(CallError::new(ErrorCode::Invalid, why)));
        }
    }

    /// The answer to `Query::Extents`. A file whose creation is unsent has none yet, and is nobody else's.
    pub(super) fn unchanged_extents(
        &self,
        id: VolumeId,
        client: ClientId,
        (ino, version): (Ino, u64),
        from: u64,
    ) -> Option<ExtentPage> {
        let (state, files) = (self.volumes.get(&id)?, &self.db.volumes.get(&id)?.files);
        let is_leased = state.leases.level(client, Key::Inode(ino)) >= Level::Content;
        (is_leased || files.inodes.get(ino).is_none_or(|attr| attr.version <= version))
            .then(|| extent_page(files, ino, from..u64::MAX, MAX_PAGE_ITEMS as usize))
    }

    fn request_own(&mut self, volume: VolumeId, keys: Vec<Key>, granted: Option<oneshot::Sender<()>>) -> ClientId {
        let client = ClientId(self.fresh_id());
        if let Some(state) = self.volumes.get_mut(&volume) {
            let ticket = state.leases.enqueue(client, keys.iter().map(|&key| (key, Level::Exclusive)).collect());
            state.requests.insert(ticket, Request::Own { client, keys, granted });
        }
        client
    }

    /// Recalls every client's lease on a file's locks, so that each reads them again.
    pub(super) fn refresh_locks(&mut self, volume: VolumeId, ino: Ino) {
        self.request_own(volume, vec![Key::Locks(ino)], None);
    }

    /// How long compaction is to wait before it repoints `extents` of `inos`. It need not for files that no client has
    /// leased, or while space is short.
    pub fn repoint_delay(&mut self, volume: VolumeId, inos: &[Ino], extents: u32) -> Duration {
        let Some(state) = self.volumes.get_mut(&volume).filter(|_| !self.space_short) else { return Duration::ZERO };
        let is_leased = |&ino: &Ino| state.leases.users_of(ino).next().is_some();
        if inos.iter().any(is_leased) { state.repoints.book(extents, self.now) } else { Duration::ZERO }
    }

    /// Asks for exclusive leases on those of `inos` that no absent client stands in the way of. It returns them, the
    /// id to release them under, and a channel that resolves with the grant.
    pub fn acquire_own(&mut self, volume: VolumeId, inos: &[Ino]) -> (Vec<Ino>, ClientId, oneshot::Receiver<()>) {
        let is_absent = |client| self.sessions.get(&client).is_some_and(|session| !session.is_present());
        let is_free = |&ino: &Ino| {
            let state = self.volumes.get(&volume);
            state.is_some_and(|state| state.recovering.is_empty() && !state.leases.users_of(ino).any(is_absent))
        };
        let inos: Vec<Ino> = inos.iter().copied().filter(is_free).collect();
        let (sender, receiver) = oneshot::channel();
        let client = self.request_own(volume, inos.iter().copied().map(Key::Inode).collect(), Some(sender));
        self.advance(volume);
        (inos, client, receiver)
    }

    /// Points bytes of a file at the block that compaction has copied them to.
    pub fn repoint(&mut self, volume: VolumeId, ino: Ino, extents: &[Extent]) -> Result<(), crate::Error> {
        let (Some(start), Some(end)) =
            (extents.iter().map(|it| it.start).min(), extents.iter().map(|it| it.end()).max())
        else {
            return Ok(());
        };
        self.log(Record::Repoint { volume, ino, extents: extents.to_vec() })?;
        let attr = self.db.volumes.get(&volume).and_then(|volume| volume.files.inodes.get(ino));
        if let Some((state, attr)) = self.volumes.get_mut(&volume).zip(attr) {
            state.repoints.note(ino, attr.version, start..end);
        }
        Ok(())
    }

    pub fn release_own(&mut self, volume: VolumeId, client: ClientId, inos: &[Ino]) {
        self.cancel_requests(volume, client);
        if let Some(state) = self.volumes.get_mut(&volume) {
            inos.iter().for_each(|&ino| state.leases.release(client, Key::Inode(ino), Level::None, u64::MAX));
        }
        self.advance(volume);
    }

    /// Stops changes to a volume until [`Self::thaw`]. The channel resolves once clients have sent all of theirs.
    pub fn freeze(&mut self, volume: VolumeId) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        if let Some(state) = self.volumes.get_mut(&volume) {
            state.leases.freeze();
            state.freeze_waiters.retain(|waiter| !waiter.is_closed());
            state.freeze_waiters.push(sender);
        }
        self.advance(volume);
        receiver
    }

    pub fn thaw(&mut self, volume: VolumeId) {
        if let Some(state) = self.volumes.get_mut(&volume) {
            state.leases.thaw();
        }
        self.advance(volume);
    }
}
