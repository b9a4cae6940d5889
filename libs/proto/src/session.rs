//! A client's session with the catalog: one ordered stream each way, for one volume on one node.
//!
//! # Leases
//! A client caches what it holds a [`Level::Shared`] lease on. What it holds [`Level::Exclusive`]ly it changes by
//! itself, and sends the [`Mutation`]s later. It gives a lease up only after the catalog has said that every mutation
//! made under it is durable, so no other client ever sees state that could still be lost. Likewise it sends an extent
//! only once the bytes are on `syncReplicas` nodes, so the catalog never points at data that could be lost.
//!
//! The catalog serves [`Acquire`]s that conflict in the order of their arrival, even where the later one asks for
//! something that its client holds already. An `Acquire` is granted whole, and a client never holds a lease back while
//! it waits for another. So nobody starves, and nothing deadlocks.
//!
//! # Leases on a file's content
//! A change to a file's names or attributes takes it as [`Level::Attributes`]. Other clients then go down to
//! [`Level::Content`], and keep what they and their kernels have of its bytes.
//!
//! # Joint leases
//! Clients that change one inode at the same time each hold [`Key::Joint`] on it, and a [`Key::Part`] for each name or
//! range of bytes that they use. Those that append to a file hold [`Key::Tail`]. An inode is leased in one of these
//! three ways at a time: a `Key::Inode` lease that is shared or exclusive, `Joint` and `Tail` all conflict with one
//! another, even in one session.
//!
//! # Glimpses
//! A client can read an inode that others keep changing without taking it from them. The catalog has each writer
//! [`FromCatalog::Show`] what it has changed so far, and then answers the [`Query::Glimpse`] with durable state. That
//! is right for the one call that asked, and must not be cached.
//!
//! # Syncing in one step
//! For an `fsync`, a client may [`FromClient::Prepare`] a batch while its bytes are still being synced. The catalog
//! stores it, and does not apply it. The changes are safe once both are durable, if the client still trusts its leases
//! then. It goes on to `Confirm` the batch. A session with a batch that was never confirmed does not end before a
//! holder has said whether it has those bytes.
//!
//! # Silence
//! When a client has been silent for [`Welcome::lapse`], the catalog may close its connection and lower its shared
//! leases to `Held`; the client has stopped trusting them by then. After [`Welcome::patience`] the catalog may end the
//! session, if another client needs its exclusive leases, locks or reserved space. The client can then never commit
//! what it had not sent. It makes those changes anew in its next session, or sets them aside.
//!
//! While a node's agent restarts, its keeper connects in the client's place with [`FromClient::StandIn`]. It reclaims
//! what the journal and the open files need, and pings. So the session is not silent, and holds up only those who
//! want the same files.
//!
//! # Reconnecting
//! Sessions and locks are stored; leases are not. After [`Welcome`] a client lists what it still needs in `Reclaim`s,
//! says `Ready`, and thereby gives up every other lease and the reserved space that it has not used. Until then the
//! catalog sends it no recall. A catalog that has just started grants nothing in a volume, and frees none of its
//! unnamed inodes, until each of its stored sessions is ready again or has run out of patience.

use std::ops::{Not, Range};
use std::time::Duration;

use drover_model::{
    Attr, BlockId, Bytes, ClientId, Extent, FileLock, Ino, LockTable, Mutation, NameHash, NameSeed, NodeId, VolumeId,
};
use serde::{Deserialize, Serialize};

use crate::rpc::CallError;

/// Counts the additions to these messages. Neither end sends the other one of a later revision than it has named.
pub const REVISION: u32 = 4;
/// The first with joint leases, glimpses and prepared batches, and in which removing a file's name takes `Key::Name`.
pub const JOINT_REVISION: u32 = 3;
/// The first with the levels `Running`, `Content` and `Attributes`, with unwritten extents, and with waits for locks.
pub const POSIX_REVISION: u32 = 4;
/// The directory in a volume's root that holds what was set aside: the first of these that is no other kind of file.
pub const LOST_AND_FOUND: [&str; 2] = ["lost+found", "lost+found.drover"];
/// The most blocks that one connection may keep.
pub const MAX_KEPT_BLOCKS: usize = 1 << 18;
/// The most leases in one `Reclaim`, `Release` or `Recall`, and the most wants in one `Acquire`.
pub const MAX_LEASES_PER_MESSAGE: usize = 8192;
/// The most entries or extents in one page.
pub const MAX_PAGE_ITEMS: u32 = 1024;
/// The longest `Answer::Path`, and the most hints for one.
pub const MAX_PATH_BYTES: usize = 3800;
pub const MAX_PATH_HINTS: usize = 256;
/// The most ranges in [`InodeGrant::repointed`].
pub const MAX_REPOINTED: usize = 32;
/// The most `Acquire`s that one session may have waiting.
pub const MAX_WAITING_ACQUIRES: usize = 1024;
/// The longest `Key::Part` of a file.
pub const MAX_PART_BYTES: u64 = 4 << 20;
/// The most leases on `Joint`, `Tail` and `Part` keys that one session may hold. A journal has fewer changes.
pub const MAX_JOINT_LEASES: usize = 1 << 18;
/// The most that a prepared batch takes as the catalog stores it, which is as a journal does.
pub const MAX_PREPARED_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    /// An inode's attributes, extended attributes, and entries or extents. Every `Change` to them needs it exclusively,
    /// though `Level::Attributes` will do for `SetAttr` and `SetXattr`.
    Inode(Ino),
    /// An inode's place in the tree. It is shared by nodes whose kernel caches the inode's name, and taken exclusively
    /// to remove or rename it. It guards caches only: the catalog does not check it against mutations.
    Name(Ino),
    /// The locks on a file. `Lock` and `Unlock` need it exclusively.
    Locks(Ino),
    /// The right to `Merge` changes into an inode. Any number of clients hold it, each as `Exclusive`. Meanwhile the
    /// inode keeps its owner, mode, extended attributes and names, and no file gets shorter.
    Joint(Ino),
    /// The same for `Append`.
    Tail(Ino),
    /// From the first number up to the second: bytes of a file, or the hash of one name in a directory. It is asked
    /// for along with `Joint`, and ends with it. One that is wanted as `Held` is granted only if nobody else has it.
    Part(Ino, u64, u64),
}

impl Key {
    pub fn ino(self) -> Ino {
        let (Self::Inode(ino)
        | Self::Name(ino)
        | Self::Locks(ino)
        | Self::Joint(ino)
        | Self::Tail(ino)
        | Self::Part(ino, ..)) = self;
        ino
    }

    pub fn entry(dir: Ino, hash: NameHash) -> Self {
        Self::Part(dir, hash, hash.saturating_add(1))
    }

    /// The longest part of `ino`.
    pub fn longest_part(ino: Ino) -> u64 {
        if ino.is_dir() { 1 } else { MAX_PART_BYTES }
    }

    pub fn is_joint(self) -> bool {
        matches!(self, Self::Joint(_) | Self::Tail(_) | Self::Part(..))
    }

    /// Whether it is one of the three ways to lease an inode's content.
    pub fn is_content(self) -> bool {
        matches!(self, Self::Inode(_) | Self::Joint(_) | Self::Tail(_))
    }

    /// Whether the two lease the same inode's content in different ways.
    pub fn excludes(self, other: Self) -> bool {
        self != other && self.ino() == other.ino() && self.is_content() && other.is_content()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Level {
    #[default]
    None,
    /// Conflicts with nothing, and is never recalled. Like the levels above, on a `Key::Inode` it keeps an inode
    /// alive that has lost its last name. Once nobody holds such an inode it stops counting against the volume's size,
    /// and after a further two seconds it is freed: an `open` may be on its way to it from a lookup.
    Held,
    /// `Held`, by a client on whose node the file runs as a program. It keeps this when it is recalled to `Held`.
    Running,
    /// What is left beside another's `Attributes`. On a `Key::Inode`, the file's size and extents stay as they are. On
    /// a `Key::Name`, the directory stays in its parent. It is never asked for.
    Content,
    Shared,
    /// `Exclusive`, for the changes that leave others their `Content`.
    Attributes,
    Exclusive,
}

impl Level {
    /// What stands for it with a peer of `revision`.
    pub fn at_revision(self, revision: u32) -> Self {
        match self {
            Self::Running | Self::Content if revision < POSIX_REVISION => Self::Held,
            Self::Attributes if revision < POSIX_REVISION => Self::Exclusive,
            level => level,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub volume: VolumeId,
    pub node: NodeId,
    /// Without it, or if that session has ended, a new one begins, and any other of this node and volume ends.
    pub resume: Option<ClientId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Welcome {
    /// Differs from `Hello::resume` if that session has ended.
    pub client: ClientId,
    /// The last mutation of this session that is durable.
    pub applied: u64,
    pub name_seed: NameSeed,
    pub lapse: Duration,
    pub patience: Duration,
    #[serde(default)]
    pub revision: u32,
    /// The session that this one follows. Absent if the catalog never saw it end, as after a restore.
    #[serde(default)]
    pub ended: Option<Ended>,
}

/// How far a session had come when it was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ended {
    pub client: ClientId,
    pub applied: u64,
    pub had_locks: bool,
}

/// The name, in [`LOST_AND_FOUND`], of the directory for one session's changes.
pub fn set_aside_name(node: &NodeId, client: ClientId) -> String {
    let node = node.as_str().replace(['/', '\0'], "_");
    format!("{}-{client}", &node[..node.floor_char_boundary(200)])
}

pub fn is_set_aside_name(name: &[u8]) -> bool {
    matches!(name.last_chunk::<17>(), Some([b'-', client @ ..]) if client.iter().all(u8::is_ascii_hexdigit))
}

/// The files and directories that programs have open on a mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenFiles {
    pub count: u64,
    /// Grows with each `open`.
    pub opened: u64,
}

/// What to send along with a `Key::Inode` lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fetch {
    /// A page that covers `hash`: the whole directory if it has at most `whole_up_to` entries, else that hash alone.
    Entry { hash: NameHash, whole_up_to: u32 },
    /// A page that starts at `from`. Its entries come with leases of their own if the directory has at most
    /// `leases_up_to` of them.
    Entries { from: NameHash, limit: u32, leases_up_to: u64 },
    /// A page that starts at or before `from`, and covers at least that byte. It stops where the client's knowledge
    /// begins again, at `until`.
    Extents { from: u64, until: u64, limit: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    pub key: Key,
    pub level: Level,
    pub fetch: Option<Fetch>,
}

impl Want {
    /// Whether it is for all of an inode's content.
    pub fn is_whole(&self) -> bool {
        matches!(self.key, Key::Inode(_)) && self.level >= Level::Shared
    }
}

/// A key may stand in several wants, with different fetches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Acquire {
    pub id: u64,
    pub wants: Vec<Want>,
}

/// Every entry whose hash is in `covers`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EntryPage {
    pub covers: Range<NameHash>,
    pub entries: Vec<(Bytes, Ino)>,
}

/// Every extent that overlaps `covers`. The last page of a file covers up to `u64::MAX`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExtentPage {
    pub covers: Range<u64>,
    pub extents: Vec<Extent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InodeGrant {
    pub ino: Ino,
    pub level: Level,
    pub attr: Attr,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub xattrs: Vec<(Bytes, Bytes)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entries: Option<EntryPage>,
    /// Sent unasked for a file of at most eight extents.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extents: Option<ExtentPage>,
    /// If the file's last versions came from compaction alone: the range that each pointed at other blocks, the newest
    /// last. Sent with leases that were asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub repointed: Vec<Range<u64>>,
    /// For `Attr::born`.
    #[serde(default)]
    pub born: u64,
    /// Where the file's last extent ends, if it is an unwritten one past the size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allocated_end: Option<u64>,
    /// Another client holds it as `Level::Running`.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_running: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JointGrant {
    pub key: Key,
    /// Its times, size and counts may lack other clients' changes, and have some that are not durable.
    pub attr: Attr,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub xattrs: Vec<(Bytes, Bytes)>,
    /// Another client is changing the inode too.
    pub has_company: bool,
    /// These two are as in an `InodeGrant`.
    #[serde(default)]
    pub born: u64,
    #[serde(default)]
    pub is_running: bool,
}

/// Each `level` is all that the session now holds on the key, which may be more than it asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Grant {
    Inode(Box<InodeGrant>),
    Name {
        ino: Ino,
        level: Level,
    },
    Locks {
        ino: Ino,
        level: Level,
        table: LockTable,
    },
    /// There is no such inode. A client never asks for one whose `Create` it has not seen applied.
    Gone(Ino),
    /// For `Key::Joint` or `Key::Tail`.
    Joint(Box<JointGrant>),
    /// A name that is no directory's is granted exclusively if that costs nobody anything, as a change often follows.
    Part {
        key: Key,
        level: Level,
        entry: Option<(Bytes, Ino)>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Granted {
    pub id: u64,
    /// Counts the `Granted` messages of this connection, from 1.
    pub serial: u64,
    /// One for each want. Beside them, as far as the frame has room: a shared `Inode` lease on each child in an entry
    /// page, and a shared `Name` lease on each, where that needs no recall, passes no waiter, and the session holds
    /// less. Before revision 3, only directories come with a `Name` lease.
    pub grants: Vec<Grant>,
}

/// Says that the first `len` bytes of a block that this session writes are durable on `holders`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockCommit {
    pub block: BlockId,
    pub len: u32,
    pub holders: Vec<NodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    pub blocks: Vec<BlockCommit>,
    pub mutations: Vec<Mutation>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    /// Answered by `Answer::Inodes`.
    LeaseInodes,
    /// Answered by `Answer::Blocks`. An id stays this session's until its `Seal`, or `Abandon`.
    LeaseBlocks,
    /// Sets more of the volume's size aside for this session: up to `want` bytes, and less as the volume fills. If not
    /// even `need` are free, the catalog first takes back what other sessions have set aside. Answered by
    /// `Answer::Reserved`, with at least `need` bytes or with none.
    Reserve { need: u64, want: u64 },
    /// Answered by `Answer::Usage`.
    Usage,
    /// Seals every block that this session has open, and gives up its unused block ids. A client says it after a
    /// restart, once its journal is applied. Answered by `Answer::Done`.
    Abandon,
    /// Ends the session, with its leases, locks and open blocks. Answered by `Answer::Done`.
    Goodbye,
    /// Revision 1. Answered by `Answer::Version`: the latest version of a file that is known to differ from `version`
    /// through compaction alone.
    Compacted { ino: Ino, version: u64 },
    /// Revision 3. Answered by `Answer::Glimpse` if other clients go on changing the inode. Otherwise the answer is
    /// `Answer::Done`, and the client asks for a lease. From revision 4 on, an inode that was made by then is known.
    Glimpse { ino: Ino, fetch: Option<Fetch> },
    /// Revision 4, as are the ones below. Says that a call waits for `lock`, until `StopWaiting` or the end of the
    /// connection. The client's earlier mutations are applied. The answer is `Answer::Deadlock` if the lock's holder
    /// waits, perhaps through others, for the same owner. Otherwise it is `Answer::Done`.
    Wait { request: u64, ino: Ino, lock: FileLock },
    /// Answered by `Answer::Path`, or by `Answer::Done` if the directory is removed, or hard to find. The catalog knows
    /// no inode's name, and `hints` are the hashes of those that the client last saw on the way.
    Path { dir: Ino, hints: Vec<NameHash> },
    /// Answered by `Answer::Extents`, with a page as for `Fetch::Extents`, if the session has a lease on the file's
    /// content, or the file is not past `version`. Otherwise the answer is `Answer::Done`.
    Extents { ino: Ino, version: u64, from: u64 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub inodes: u64,
    /// From revision 4 on, the last of the asking session's mutations that is counted.
    #[serde(default)]
    pub applied: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    /// Serials for `Ino::new`.
    Inodes(Range<u64>),
    Blocks(Range<u64>),
    Reserved(u64),
    Usage(Usage),
    Done,
    Failed(CallError),
    Version(u64),
    Glimpse(Box<InodeGrant>),
    /// To `Propose`: the inodes that are better changed jointly.
    Crowded(Vec<Ino>),
    Deadlock,
    /// From the volume's root, with no leading slash.
    Path(Bytes),
    Extents(ExtentPage),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FromClient {
    Hello(Hello),
    /// May name an inode whose `Create` is still to come; the catalog passes over those.
    Reclaim(Vec<(Key, Level)>),
    Ready,
    Ping(u64),
    Acquire(Acquire),
    /// Lowers leases to the levels given, whether recalled or not. `seen` is the serial of the last `Granted` that the
    /// client had taken in. The catalog passes over a key that it has granted since, and recalls it again if need be.
    Release {
        seen: u64,
        keep: Vec<(Key, Level)>,
    },
    /// Answered by `Applied`. Mutations that were applied before are passed over. One that is not valid ends the
    /// session, after those before it are applied.
    Apply(Batch),
    /// Gives back reserved space. It is also the answer to `RecallSpace`, even with zero, once every mutation made
    /// before the recall is applied and every inode that they left unnamed and unused is released.
    ReturnSpace(u64),
    Query {
        id: u64,
        query: Query,
    },
    /// Revision 1, as are the next three. The client's [`REVISION`].
    Revision(u32),
    /// The answer to `CountOpenFiles`.
    OpenFiles(OpenFiles),
    /// In place of `Hello`. It begins no session, and takes no connection from a client. A catalog of revision 0
    /// hangs up.
    StandIn(ClientId),
    /// Blocks that unsent mutations point into. They are not freed while this connection lasts, or until the next
    /// such message.
    Keep(Vec<BlockId>),
    /// Revision 2. Before `Ready`, the sum of `charged_bytes` in the mutations that are still to be sent. That much
    /// space stays reserved.
    UnsentCharge(u64),
    /// Revision 3, as are the ones below. An `Acquire`, unless it would take an inode from clients that change it
    /// jointly, or from one with which this client takes turns. Then `Answer::Crowded` names those inodes.
    Propose {
        acquire: Acquire,
        /// The inodes on which a call of this client has just had to wait while its exclusive lease was recalled.
        held_up: Vec<Ino>,
    },
    /// The answer to `Show`.
    Shown(u64),
    /// The next mutations, with the holders that are making their bytes durable. Answered by `Prepared`.
    Prepare(Batch),
    /// Those holders have done so, for the prepared batch that ends with this mutation. It stands for an `Apply`.
    Confirm(u64),
    /// Revision 4. Ends a `Query::Wait`, by its request and the token of the lock's owner.
    StopWaiting {
        request: u64,
        token: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FromCatalog {
    Welcome(Welcome),
    Pong(u64),
    Granted(Granted),
    /// Asks that leases be lowered to at most these levels: `Shared`, `Content` or `Held`.
    Recall(Vec<(Key, Level)>),
    RecallSpace,
    /// Every mutation up to this sequence number is durable.
    Applied(u64),
    Answer {
        id: u64,
        answer: Answer,
    },
    /// The last message of a connection. With `ErrorCode::NotFound`, the volume is gone. Otherwise the client
    /// connects again, and learns from `Welcome` whether its session lives.
    Closed(CallError),
    /// Revision 1, as is the one below.
    CountOpenFiles,
    /// Comes with each `Pong` while requests may be waiting for an agent that restarts. That time does not count
    /// against them.
    AgentAway,
    /// Revision 3, as is the one below. The prepared batch that ends with this mutation is durable.
    Prepared(u64),
    /// Asks for `Shown`, once the changes made so far to `ino` are durable. A client that makes no more
    /// meanwhile first lowers its leases as for a reader, unless it is to `keep` them.
    Show {
        id: u64,
        ino: Ino,
        keep: bool,
    },
}
