//! What happened in a run, as programs and the one who caused the faults know it.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

/// Since the run began.
pub type Time = Duration;
pub const NEVER: Time = Time::MAX;

/// Which node made some calls, and when.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub node: usize,
    pub began: Time,
    pub ended: Time,
}

impl Span {
    pub fn overlaps(self, range: &Range<Time>) -> bool {
        self.began < range.end && range.start < self.ended
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node-{} from {:.6} s", self.node, self.began.as_secs_f64())?;
        if self.ended == NEVER { Ok(()) } else { write!(f, " to {:.6} s", self.ended.as_secs_f64()) }
    }
}

/// A thing in the volume. The first six are registers, which hold one value, at first 0. The rest are collections,
/// which only gain members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    /// A file that is replaced whole, by a rename.
    Document(u32),
    /// A range of a file that is overwritten in place.
    Page(u32),
    /// A few bytes of a page that other nodes write too. One program writes them, mostly through a mapping.
    Cell(u32),
    Xattr,
    Mtime,
    /// A page that is used under a lock.
    Guarded,
    /// A file that is appended to.
    Log(u32),
    /// A directory in which nodes race for names.
    Names(u32),
}

/// A restore that stays begins a new era, in a new directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub era: u32,
    pub item: Item,
}

#[derive(Clone, Debug)]
pub struct Change {
    pub key: Key,
    pub value: u64,
    /// It ends when it is acknowledged. One that failed may still take effect, at any time.
    pub span: Span,
    /// When the writing began of the bytes that it publishes, unless those were synced.
    pub prepared: Time,
    /// When an `fsync` of it returned.
    pub synced: Time,
    /// The answer was that it had no effect.
    pub is_refused: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Value(u64),
    Members(Vec<u64>),
    /// Whether a collection has one member.
    Member(u64, bool),
    /// Bytes that nobody wrote so.
    Garbage,
}

#[derive(Clone, Debug)]
pub struct Observation {
    pub key: Key,
    pub seen: Seen,
    pub span: Span,
}

/// A program that has kept a stream open since `span` began has read its header, and then a record that it counts.
#[derive(Clone, Debug)]
pub struct Following {
    pub era: u32,
    pub writer: usize,
    pub span: Span,
    pub is_whole: bool,
}

/// A program has preallocated a file, and then written in it.
#[derive(Clone, Debug)]
pub struct Reservation {
    pub era: u32,
    pub span: Span,
    /// The bytes that did not count as allocated.
    pub lacking: u64,
    pub ran_out: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The node has learned that its session is over, and all its changes had been sent.
    Clean,
    /// The same, with changes that it must now make anew or set aside.
    Unsent,
    PowerLoss,
}

#[derive(Clone, Debug)]
pub struct SessionEnd {
    pub node: usize,
    pub at: Time,
    pub ending: Ending,
    /// The directory of `lost+found` that would be its.
    pub name: String,
}

/// What a fault allows programs to see, and what a failed call needs an excuse for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// A call waits until it times out.
    Wait,
    /// A node is given up.
    SessionLoss,
    /// Bytes that were not synced are gone, with their node's disk.
    DataLoss,
    NoRoomOnDisks,
    NoRoomInVolume,
}

#[derive(Clone, Debug)]
pub struct Fault {
    /// Absent for a state that the run began with.
    pub kind: Option<&'static str>,
    pub effects: Vec<Effect>,
    pub lasted: Range<Time>,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub span: Span,
    /// Absent if nothing could excuse it.
    pub effect: Option<Effect>,
    pub message: String,
}

#[derive(Default)]
pub struct History {
    pub io_timeout: Duration,
    /// No two writes have the same value.
    pub values_used: u64,
    /// In the order in which they began.
    pub changes: Vec<Change>,
    pub observations: Vec<Observation>,
    /// When a node had the lock, as shown by an `fsync` that worked at the end of that time.
    pub locked: Vec<(u32, Span)>,
    pub followings: Vec<Following>,
    pub reservations: Vec<Reservation>,
    pub failures: Vec<Failure>,
    pub session_ends: Vec<SessionEnd>,
    /// When nodes made all their changes durable.
    pub flushes: Vec<Span>,
    pub faults: Vec<Fault>,
    /// When there was no fault, and none had been for a while.
    pub calms: Vec<Range<Time>>,
    /// When another catalog was in place of an era's own.
    pub restores: Vec<(u32, Range<Time>)>,
    /// The directories in `lost+found` that have a report.
    pub reports: BTreeSet<String>,
    /// What the volume held, and its size, at some instants.
    pub usage: Vec<(u64, u64)>,
}

impl History {
    /// The end of the session in which `span` began.
    pub fn session_end(&self, span: Span) -> Option<&SessionEnd> {
        self.session_ends.iter().find(|end| end.node == span.node && end.at > span.began)
    }

    pub fn is_in_one_session(&self, span: Span) -> bool {
        span.ended < self.session_end(span).map_or(NEVER, |end| end.at)
    }

    /// Whether a restore takes all meaning from what was done to `key` then.
    pub fn is_void(&self, key: Key, span: Span) -> bool {
        self.is_restored(key.era, span)
    }

    pub fn is_restored(&self, era: u32, span: Span) -> bool {
        self.restores.iter().any(|(restored, lasted)| *restored == era && span.overlaps(lasted))
    }
}
