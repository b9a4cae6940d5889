//! One attempt at a call, against the cache. It does no network I/O: it ends with a mutation, or with what it lacks.

mod call;
mod joint;
mod numbered;

use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use drover_model::{Attr, Bytes, Change, Extent, Ino, Kind, Mutation, Timestamp, limits};
use drover_proto::session::{Fetch, Key, Level, MAX_PAGE_ITEMS, Want};

pub use self::call::{Call, Manner, Request};
use crate::FsError;
use crate::cache::Inode;
use crate::kernel::KERNEL_SLACK;
use crate::local::journal::Record;
use crate::metrics::METRICS;
use crate::mutation::level_for_attributes;
use crate::state::State;
use crate::state::lowerings::Afterwards;
use crate::state::usage::Growth;

/// A lookup fetches all of a directory up to this size, with its children's attributes.
const WHOLE_DIRECTORY_ENTRIES: u32 = 256;

/// How often a writer asks whether a program still runs. Its node hears of its end only after its parent does.
const ROUNDS_FOR_A_PROGRAM: u32 = 6;

pub enum Stop {
    Fail(FsError),
    /// The last of the attempt's wants is not met.
    NeedLease,
    /// A lease that it needs is being given up.
    NeedRecallDone,
    NeedInodeSerials,
    NeedSpace(u64),
    NeedOutboxRoom,
    /// The kernel must first drop names, which time out by then.
    NeedNamesDropped(Instant),
    /// The file ran on another node when its lease was granted, and the catalog is to be asked again.
    NeedProgramEnded,
}

impl<E: Into<FsError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Fail(error.into())
    }
}

pub type Step<T> = Result<T, Stop>;

pub struct Txn<'a> {
    pub state: &'a mut State,
    pub now: Instant,
    pub call: &'a mut Call,
    /// What it has read may be out of date by the time of the answer, so the kernel must not keep it.
    pub is_fleeting: bool,
    /// It may read under leases that are being given up.
    passes_caps: bool,
    time: Option<Timestamp>,
    changes: Vec<Change>,
    attrs: Vec<(Ino, Attr)>,
    merges: Vec<(Ino, Attr)>,
    /// The joint leases under which it makes changes.
    parts: Vec<Key>,
    charge_bytes: i64,
    wrote: bool,
    punched: Option<Ino>,
    refresh: Option<Ino>,
}

impl<'a> Txn<'a> {
    pub fn new(state: &'a mut State, call: &'a mut Call, now: Instant) -> Self {
        call.begin_attempt();
        Self {
            state,
            now,
            call,
            is_fleeting: false,
            passes_caps: false,
            time: None,
            changes: Vec::new(),
            attrs: Vec::new(),
            merges: Vec::new(),
            parts: Vec::new(),
            charge_bytes: 0,
            wrote: false,
            punched: None,
            refresh: None,
        }
    }

    /// The time of day, the same for everything that the call touches.
    pub fn time(&mut self) -> Timestamp {
        *self.time.get_or_insert_with(|| SystemTime::now().into())
    }

    pub fn set_time(&mut self, time: Timestamp) {
        self.time = Some(time);
    }

    /// How long the kernel may keep what this call has read so far.
    pub fn kernel_ttl(&mut self) -> Duration {
        let ttl = self.state.link.as_ref().filter(|_| !self.is_fleeting).map_or(Duration::ZERO, |link| link.kernel_ttl);
        self.state.kernel_until = self.state.kernel_until.max(self.now + ttl + KERNEL_SLACK);
        ttl
    }

    /// Says that the call only reads in `dir`. While the kernel drops names there, the call may hold the lock which
    /// that takes, and so must not wait for the leases that wait for those names.
    pub fn look_into(&mut self, dir: Ino) {
        self.passes_caps = self.state.name_drops.is_dropping(dir);
        self.is_fleeting |= self.passes_caps;
    }

    pub fn lease(&mut self, key: Key, level: Level) -> Step<&mut Inode> {
        let Call { glimpses, wants, .. } = &mut *self.call;
        let seen = glimpses.iter_mut().filter(|(ino, _)| key == Key::Inode(*ino) && level == Level::Shared);
        if let Some(seen) = seen.filter_map(|(_, seen)| seen.as_deref_mut()).next() {
            self.is_fleeting = true;
            return Ok(seen);
        }
        wants.push(Want { key, level, fetch: None });
        let State { cache, link, .. } = &mut *self.state;
        let (clock, cap) = (cache.clock, link.as_ref().map_or(Level::Exclusive, |link| link.lowerings.cap(key)));
        match cache.get_mut(key.ino()) {
            inode if cap < level && !(self.passes_caps && inode.as_ref().is_some_and(|it| it.level(key) >= level)) => {
                if let Some(inode) =
                    inode.filter(|it| key == Key::Inode(key.ino()) && it.level(key) >= Level::Attributes)
                {
                    inode.held_up = Some(clock);
                }
                Err(Stop::NeedRecallDone)
            }
            Some(inode) if inode.gone => Err(FsError::Stale.into()),
            Some(inode) if inode.level(key) >= level => {
                inode.used = clock;
                inode.part_mut(key).into_iter().for_each(|part| part.used = clock);
                Ok(inode)
            }
            _ => Err(Stop::NeedLease),
        }
    }

    /// Asks for a lease along with the next one that is missing, in case it is needed soon.
    pub fn also_want(&mut self, key: Key, level: Level) {
        self.call.wants.push(Want { key, level, fetch: None });
    }

    /// The same for a page of a directory.
    pub fn also_fetch(&mut self, dir: Ino, fetch: Fetch) {
        self.call.wants.push(Want { key: Key::Inode(dir), level: Level::Shared, fetch: Some(fetch) });
    }

    pub fn inode(&mut self, ino: Ino, level: Level) -> Step<&mut Inode> {
        self.lease(Key::Inode(ino), level)
    }

    /// Says that the answer shows this `content` of an open file.
    pub fn show(&mut self, ino: Ino, content: u64) {
        self.state.pages.reveal(content);
        self.call.shows = Some((ino, content));
    }

    /// `level`, or what stands for it with this catalog.
    pub fn known(&self, level: Level) -> Level {
        level.at_revision(self.state.revision())
    }

    /// The inode, for a change that leaves a file's bytes as they are.
    pub fn for_attributes(&mut self, ino: Ino) -> Step<&mut Inode> {
        self.inode(ino, self.known(level_for_attributes(ino)))
    }

    /// Asks for that lease along with the next one that is missing.
    pub fn also_want_attributes(&mut self, ino: Ino) {
        self.also_want(Key::Inode(ino), self.known(level_for_attributes(ino)));
    }

    /// For an inode that this attempt has exclusively or jointly.
    pub fn check_not_running(&self, ino: Ino) -> Step<()> {
        match self.state.cache.get(ino).is_some_and(|inode| inode.is_running) {
            false => Ok(()),
            true if self.call.rounds < ROUNDS_FOR_A_PROGRAM => Err(Stop::NeedProgramEnded),
            true => Err(FsError::Running.into()),
        }
    }

    /// The inode, with its content known at `at`. `fetch` brings that in otherwise.
    pub fn inode_knowing(&mut self, ino: Ino, level: Level, at: u64, fetch: Fetch) -> Step<&mut Inode> {
        match self.inode(ino, level).map(|inode| inode.content.known.contains(at)) {
            Ok(true) => self.inode(ino, level),
            Ok(false) | Err(Stop::NeedLease) => {
                self.call.wants.push(Want { key: Key::Inode(ino), level, fetch: Some(fetch) });
                Err(Stop::NeedLease)
            }
            Err(other) => Err(other),
        }
    }

    /// What `name` leads to. A directory that was removed has no entries, and takes none.
    pub fn entry(&mut self, dir: Ino, name: &[u8], level: Level) -> Step<Option<Ino>> {
        if !dir.is_dir() {
            return Err(FsError::NotDirectory.into());
        }
        if name.len() > limits::NAME_BYTES {
            return Err(FsError::NameTooLong.into());
        }
        let hash = self.state.cache.seed.hash(name);
        let found = if self.joins(dir) {
            self.jointly_named(dir, name, level)
        } else {
            let whole_up_to = if self.state.cache.is_contended(dir) { 0 } else { WHOLE_DIRECTORY_ENTRIES };
            self.inode_knowing(dir, level, hash, Fetch::Entry { hash, whole_up_to })
        };
        let dir = match found {
            Ok(dir) if dir.attr.nlink > 0 => dir,
            Ok(_) | Err(Stop::Fail(FsError::Stale)) => return Err(FsError::NotFound.into()),
            Err(other) => return Err(other),
        };
        match dir.content.entries.get(&hash) {
            Some((known, ino)) if **known == *name => Ok(Some(*ino)),
            Some(_) if level == Level::Exclusive => Err(FsError::HashCollision.into()),
            _ => Ok(None),
        }
    }

    /// The file, with its extents known at `offset`.
    pub fn file_knowing(&mut self, ino: Ino, level: Level, offset: u64) -> Step<&mut Inode> {
        match ino.kind() {
            Kind::File => {
                // A glimpse adds to nothing that is cached.
                let cache = &self.state.cache;
                let cached = cache.get(ino).filter(|it| it.level(Key::Inode(ino)) >= level || !self.may_glimpse(ino));
                let until = cached.map_or(u64::MAX, |inode| inode.content.known.next_from(offset));
                self.inode_knowing(ino, level, offset, Fetch::Extents { from: offset, until, limit: MAX_PAGE_ITEMS })
            }
            Kind::Directory => Err(FsError::IsDirectory.into()),
            _ => Err(FsError::Invalid.into()),
        }
    }

    fn may_glimpse(&self, ino: Ino) -> bool {
        let has_asked = self.call.glimpses.iter().any(|(glimpsed, _)| *glimpsed == ino);
        self.call.manner == Manner::Looking && !has_asked && self.state.cache.is_contended(ino)
    }

    /// The extents in `range`, cut to fit it.
    pub fn extents(&mut self, ino: Ino, level: Level, range: Range<u64>) -> Step<Vec<Extent>> {
        let mut from = range.start;
        loop {
            let content = &self.file_knowing(ino, level, from)?.content;
            from = content.known.reach(from);
            if from >= range.end {
                return Ok(content.extents.within(range).collect());
            }
        }
    }

    /// The attributes that the inode will have. Asking for them is what moves its version and `ctime` on.
    pub fn attr_mut(&mut self, ino: Ino) -> Step<&mut Attr> {
        let index = match self.attrs.iter().position(|(known, _)| *known == ino) {
            Some(index) => index,
            None => {
                let attr = self.for_attributes(ino)?.attr;
                let attr = Attr { version: attr.version + 1, ctime: self.time(), ..attr };
                self.attrs.push((ino, attr));
                self.attrs.len() - 1
            }
        };
        Ok(&mut self.attrs[index].1)
    }

    /// As `attr_mut`, for a change to the content, which moves `mtime` too.
    pub fn modify(&mut self, ino: Ino) -> Step<&mut Attr> {
        self.inode(ino, Level::Exclusive)?;
        self.check_not_running(ino)?;
        let attr = self.attr_mut(ino)?;
        attr.mtime = attr.ctime;
        Ok(attr)
    }

    pub fn create(&mut self, kind: Kind, attr: Attr, target: Option<Bytes>) -> Step<Ino> {
        let serials = &self.state.inode_serials;
        let ino = Ino::new(serials.clone().next().ok_or(Stop::NeedInodeSerials)?, kind);
        self.charge(limits::INODE_CHARGE_BYTES, 0);
        self.push(Change::Create { ino, attr, target });
        Ok(ino)
    }

    pub fn push(&mut self, change: Change) {
        self.changes.push(change);
    }

    /// Counts bytes against the volume's size, and bytes that the same call frees.
    pub fn charge(&mut self, added: u64, freed: u64) {
        self.charge_bytes = self.charge_bytes.saturating_add_unsigned(added).saturating_sub_unsigned(freed);
    }

    /// Says that the extents being mapped are bytes which this node has just appended.
    pub fn mark_written(&mut self) -> Step<()> {
        self.wrote = true;
        if self.state.outbox.has_room_for_data() { Ok(()) } else { Err(Stop::NeedOutboxRoom) }
    }

    /// Says that a hole is made in the inode. If its count of allocated bytes `is_guess`, the catalog's is fetched before
    /// it is used.
    pub fn mark_punched(&mut self, ino: Ino, is_guess: bool) {
        (self.punched, self.refresh) = (Some(ino), is_guess.then_some(ino));
    }

    /// The attributes of an inode that this attempt has just committed.
    pub fn committed(&self, ino: Ino) -> Attr {
        self.state.cache.get(ino).map_or_else(Attr::default, |inode| inode.attr)
    }

    /// Makes sure that the session has `bytes` of the volume's size set aside.
    pub fn require_space(&self, bytes: u64) -> Step<()> {
        match bytes.saturating_sub(self.state.link.as_ref().map_or(0, |link| link.credit_bytes)) {
            0 => Ok(()),
            lacking => Err(Stop::NeedSpace(lacking)),
        }
    }

    /// What an earlier process answered, if it carried this request out.
    pub fn answered(&self) -> Option<u64> {
        self.state.answered.get(&self.call.request).copied()
    }

    fn growth(&self) -> Growth {
        let count = |is_counted: fn(&Change) -> bool| self.changes.iter().filter(|it| is_counted(it)).count() as i64;
        let is_guess = self.merges.iter().any(|(ino, _)| !ino.is_dir());
        let mut growth =
            Growth { bytes: self.charge_bytes, inodes: count(|it| matches!(it, Change::Create { .. })), is_guess };
        for (ino, attr) in &self.attrs {
            if self.punched == Some(*ino) {
                growth.bytes -= self.committed(*ino).allocated.saturating_sub(attr.allocated).cast_signed();
                growth.is_guess = true;
            } else if attr.nlink == 0 && self.committed(*ino).nlink > 0 && !self.state.handles.is_open(*ino) {
                growth.bytes -= (attr.allocated + limits::INODE_CHARGE_BYTES).cast_signed();
                (growth.inodes, growth.is_guess) = (growth.inodes - 1, true);
            }
        }
        growth
    }

    /// As `commit`, for a step that leaves the call unanswered. If the request comes again, the step is repeated.
    pub fn commit_step(&mut self) -> Step<()> {
        let request = std::mem::take(&mut self.call.request);
        let committed = self.commit(0);
        self.call.request = request;
        committed
    }

    /// Journals the changes and applies them to the cache. `result` is kept for `answered`. Once this has succeeded,
    /// the attempt must not stop for anything but a failure.
    pub fn commit(&mut self, result: u64) -> Step<()> {
        let changes_files = !(self.attrs.is_empty() && self.merges.is_empty()) || self.charge_bytes > 0;
        // A change that is made anew was acknowledged, and had its room.
        let redone = self.state.salvage.is_caller();
        if changes_files && !redone && self.state.handles.has_lost_locks() {
            return Err(FsError::CutOff.into());
        }
        let charged_bytes = if redone { 0 } else { u64::try_from(self.charge_bytes).unwrap_or(0) };
        self.require_space(charged_bytes)?;

        let named = self.merges.iter().chain(&self.attrs).filter(|(_, attr)| attr.nlink > 0).map(|&(ino, _)| ino);
        let turn = self.state.journal.turn;
        let places = self.state.cache.unrecorded_places(named, turn);
        if let Some(session) = self.state.session.as_ref().filter(|_| !self.merges.is_empty()) {
            self.state.journal.mark_joint(session)?;
        }
        let growth = self.growth();
        let mut changes = std::mem::take(&mut self.changes);
        changes.extend(self.merges.drain(..).map(|(ino, attr)| Change::Merge { ino, attr }));
        changes.extend(self.attrs.drain(..).map(|(ino, attr)| Change::SetAttr { ino, attr }));
        let state = &mut *self.state;
        let sequence = state.outbox.last() + 1;
        let mutation = Mutation { sequence, charged_bytes, changes };
        let record = Record {
            client: state.client(),
            mutation,
            wrote: self.wrote,
            request: self.call.request,
            result,
            places,
            redone,
        };
        let len = state.journal.append(&record, state.outbox.applied())?.ok_or(Stop::NeedOutboxRoom)?;

        for change in &record.mutation.changes {
            state.inode_serials.start += u64::from(matches!(change, Change::Create { .. }));
            // The kernel sets the size that it has asked for. A write's depends on where it takes the file to end.
            if let Change::SetAttr { ino, attr } = *change
                && !(ino.is_dir() || self.wrote || redone)
                && state.cache.get(ino).is_some_and(|inode| inode.attr.size != attr.size)
            {
                state.sizes.set(ino, attr.size, state.cache.next_age());
                self.call.tells = Some((ino, None));
            }
            state.cache.apply(change, sequence);
            // The kernel zeroes that part of the pages that it keeps.
            if let Change::Unmap { ino, start, end } = *change {
                state.baselines.amend(ino, start..end, &[]);
            }
        }
        for key in self.parts.drain(..) {
            if let Some(part) = state.cache.get_mut(key.ino()).and_then(|inode| inode.part_mut(key)) {
                part.dirty = sequence;
            }
        }
        for place in &record.places {
            state.cache.get_mut(place.ino).into_iter().for_each(|inode| inode.placed = turn);
        }
        if let Some(link) = &mut state.link {
            link.credit_bytes -= charged_bytes;
        }
        state.pinned.hold(&record.mutation);
        state.outbox.push(record, len, growth, self.now);
        state.usage.add(growth);
        state.last_change = self.now;
        if let Some(ino) = self.refresh {
            state.lower(vec![(Key::Inode(ino), Level::Held)], Afterwards::Keep);
        }
        METRICS.mutations.inc();
        Ok(())
    }
}
