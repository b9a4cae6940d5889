//! The mutations of a session, kept on this node until the catalog has them.
//!
//! Two segments take turns. One is reused only when all of it is applied, which bounds what a client can have unsent.
//! Until then its records also say which requests were carried out, should the kernel send one again.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use drover_model::{Bytes, ClientId, Ino, Mutation, VolumeId};
use serde::{Deserialize, Serialize};

use super::record;

/// Of the `session` file, and of every other file in its directory.
const FORMAT: u32 = 2;
/// A session stays in this one until it makes a joint change, so that a keeper of an earlier release can stand in.
const FORMAT_WITH_NO_JOINT_CHANGES: u32 = 1;
pub const SEGMENT_BYTES: usize = 2 << 20;
const SEGMENTS: [&str; 2] = ["journal-a", "journal-b"];
const SESSION_BYTES: usize = 512;
/// Where the `session` file has its second record.
const APPLIED_AT: usize = 384;

/// The `result` of a record that only moves an access time on. It is dropped if its session is given up.
pub const ONLY_ACCESSED: u64 = u64::MAX;

/// Whose journal this is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub client: ClientId,
    /// After a reboot the journal may be torn, or name bytes that never reached the disk, so it is dropped.
    pub boot: String,
    pub mount: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub client: ClientId,
    pub mutation: Mutation,
    /// Its extents are new bytes, which must be synced before it is sent.
    pub wrote: bool,
    /// The kernel's request, and what it was answered.
    pub request: u64,
    pub result: u64,
    /// Where its inodes and their directories are, unless the segment says so already. This field and the next are
    /// absent in the records of earlier releases, which pass over them.
    pub places: Vec<Place>,
    /// It makes a change of an earlier session anew.
    pub redone: bool,
}

/// The name by which an inode was last reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub ino: Ino,
    pub dir: Ino,
    pub name: Bytes,
}

impl Record {
    fn decode(bytes: &[u8]) -> Option<(Self, usize)> {
        record::decode(bytes).or_else(|| {
            let ((client, mutation, wrote, request, result), len) = record::decode(bytes)?;
            Some((Self { client, mutation, wrote, request, result, places: Vec::new(), redone: false }, len))
        })
    }
}

struct Segment {
    file: File,
    len: usize,
    last_sequence: u64,
}

pub struct Journal {
    session: File,
    /// The one being written comes last.
    segments: [Segment; 2],
    /// Counts the segments that this process has written, from 1.
    pub turn: u32,
    is_marked_joint: bool,
}

/// What the files of a journal hold.
#[derive(Default)]
pub struct Recovered {
    pub session: Option<Session>,
    /// The last mutation that the catalog is known to have. It may have more.
    pub applied: u64,
    /// The records of each segment, with their lengths.
    segments: [Vec<(Record, usize)>; 2],
}

impl Recovered {
    /// It changes nothing, so a process may read another's journal. With a `boot`, one of any other counts as empty.
    pub fn read(dir: &Path, boot: Option<&str>) -> io::Result<Self> {
        let mut this = Self::read_head(dir, boot)?;
        if let Some(session) = &this.session {
            for (records, name) in this.segments.iter_mut().zip(SEGMENTS) {
                *records = scan(&record::read(&dir.join(name), SEGMENT_BYTES)?, session.client);
            }
        }
        Ok(this)
    }

    /// The same, without the records.
    pub fn read_head(dir: &Path, boot: Option<&str>) -> io::Result<Self> {
        let bytes = record::read(&dir.join("session"), SESSION_BYTES)?;
        if let Some((format, _)) = record::decode::<u32>(&bytes).filter(|&(format, _)| format > FORMAT) {
            let dir = dir.display();
            return Err(io::Error::other(format!(
                "{dir} is in format {format}, and this release reads up to {FORMAT}"
            )));
        }
        let session = record::decode::<(u32, Session)>(&bytes).map(|((_, session), _)| session);
        let Some(session) = session.filter(|session| boot.is_none_or(|boot| session.boot == boot)) else {
            return Ok(Self::default());
        };
        let mark = bytes.get(APPLIED_AT..).and_then(record::decode::<(ClientId, u64)>);
        let applied = mark.filter(|((client, _), _)| *client == session.client).map_or(0, |((_, applied), _)| applied);
        Ok(Self { session: Some(session), applied, ..Self::default() })
    }

    /// In no order.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.segments.iter().flatten().map(|(record, _)| record)
    }

    /// In order, each with its length.
    pub fn into_records(mut self) -> impl Iterator<Item = (Record, usize)> {
        self.segments.sort_by_key(|records| last_sequence(records));
        self.segments.into_iter().flatten()
    }
}

/// The volumes that have a directory in `mounts`, each with it.
pub fn list(mounts: &Path) -> io::Result<Vec<(VolumeId, PathBuf)>> {
    let named = |entry: std::fs::DirEntry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path()));
    Ok(std::fs::read_dir(mounts)?.flatten().filter_map(named).collect())
}

fn last_sequence(records: &[(Record, usize)]) -> u64 {
    records.last().map_or(0, |(record, _)| record.mutation.sequence)
}

impl Journal {
    pub fn open(dir: &Path, boot: &str) -> io::Result<(Self, Recovered)> {
        let recovered = Recovered::read(dir, Some(boot))?;
        let open = |name: &str, len| {
            let (file, _) = record::open(&dir.join(name), 0)?;
            record::allocate(&file, len).map(|()| file)
        };
        let session = open("session", SESSION_BYTES)?;
        let load = |index: usize| {
            let (file, records) = (open(SEGMENTS[index], SEGMENT_BYTES)?, &recovered.segments[index]);
            let len = records.iter().map(|(_, len)| len).sum();
            io::Result::Ok(Segment { file, len, last_sequence: last_sequence(records) })
        };
        let mut segments = [load(0)?, load(1)?];
        segments.sort_by_key(|segment| segment.last_sequence);
        Ok((Self { session, segments, turn: 1, is_marked_joint: false }, recovered))
    }

    /// Notes how far the catalog has come, for when it cannot be asked: after a restore.
    pub fn mark_applied(&self, client: ClientId, sequence: u64) -> io::Result<()> {
        self.session.write_all_at(&record::encode(&(client, sequence))?, APPLIED_AT as u64)
    }

    /// To be called before a joint change is appended, or while one waits in a file beside the journal.
    pub fn mark_joint(&mut self, session: &Session) -> io::Result<()> {
        if !self.is_marked_joint {
            self.session.write_all_at(&record::encode(&(FORMAT, session))?, 0)?;
            self.is_marked_joint = true;
        }
        Ok(())
    }

    /// Starts over for a new session. The old records no longer count, as they carry another client id.
    pub fn begin(&mut self, session: &Session) -> io::Result<()> {
        self.session.write_all_at(&record::encode(&(FORMAT_WITH_NO_JOINT_CHANGES, session))?, 0)?;
        self.is_marked_joint = false;
        for segment in &mut self.segments {
            (segment.len, segment.last_sequence) = (0, 0);
        }
        Ok(())
    }

    /// Returns the record's length, or `None` if there is no room until more than `applied` is.
    pub fn append(&mut self, record: &Record, applied: u64) -> io::Result<Option<usize>> {
        let bytes = record::encode(record)?;
        if self.segments[1].len + bytes.len() > SEGMENT_BYTES {
            if self.segments[0].last_sequence > applied {
                return Ok(None);
            }
            self.segments.swap(0, 1);
            (self.segments[1].len, self.turn) = (0, self.turn.wrapping_add(1));
        }
        let segment = &mut self.segments[1];
        segment.file.write_all_at(&bytes, segment.len as u64)?;
        segment.len += bytes.len();
        segment.last_sequence = record.mutation.sequence;
        Ok(Some(bytes.len()))
    }
}

/// Reads records up to one that is torn, or left over from an earlier turn or session.
fn scan(mut bytes: &[u8], client: ClientId) -> Vec<(Record, usize)> {
    let mut records: Vec<(Record, usize)> = Vec::new();
    while let Some((record, len)) = Record::decode(bytes) {
        let follows =
            |(last, _): &(Record, usize)| last.mutation.sequence.checked_add(1) == Some(record.mutation.sequence);
        if record.client != client || !records.last().is_none_or(follows) {
            break;
        }
        records.push((record, len));
        bytes = &bytes[len..];
    }
    records
}

#[cfg(test)]
mod tests {
    use drover_model::Change;

    use super::*;

    fn session(client: u64) -> Session {
        Session { client: ClientId(client), boot: "boot".into(), mount: 7 }
    }

    fn record(sequence: u64, value_bytes: usize) -> Record {
        let change =
            Change::SetXattr { ino: Ino::ROOT, name: Bytes::from(*b"n"), value: Some(vec![1; value_bytes].into()) };
        let mutation = Mutation { sequence, charged_bytes: 0, changes: vec![change] };
        Record {
            client: ClientId(1),
            mutation,
            wrote: false,
            request: sequence,
            result: 0,
            places: Vec::new(),
            redone: false,
        }
    }

    fn started(dir: &Path) -> Journal {
        let (mut journal, _) = Journal::open(dir, "boot").unwrap();
        journal.begin(&session(1)).unwrap();
        journal
    }

    fn sequences(dir: &Path, boot: &str) -> Vec<u64> {
        Journal::open(dir, boot).unwrap().1.into_records().map(|(record, _)| record.mutation.sequence).collect()
    }

    #[test]
    fn nothing_unapplied_is_overwritten_and_reopening_carries_on() {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = started(dir.path());
        let third = SEGMENT_BYTES / 3 - 100;
        for sequence in 1..=6 {
            assert!(journal.append(&record(sequence, third), 0).unwrap().is_some());
        }
        assert_eq!(journal.append(&record(7, third), 2).unwrap(), None);
        assert!(journal.append(&record(7, third), 3).unwrap().is_some());
        assert_eq!(sequences(dir.path(), "boot"), [4, 5, 6, 7]);

        let (mut journal, _) = Journal::open(dir.path(), "boot").unwrap();
        journal.append(&record(8, 10), 3).unwrap().unwrap();
        assert_eq!(sequences(dir.path(), "boot"), [4, 5, 6, 7, 8]);
    }

    #[test]
    fn a_new_session_or_a_reboot_drops_the_records() {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = started(dir.path());
        journal.append(&record(1, 10), 0).unwrap();
        assert_eq!(sequences(dir.path(), "boot"), [1]);
        assert!(sequences(dir.path(), "another boot").is_empty());
        journal.begin(&session(2)).unwrap();
        assert!(sequences(dir.path(), "boot").is_empty());
    }

    #[test]
    fn damage_anywhere_leaves_a_prefix_of_whole_records() {
        let records: Vec<Record> = (1..=4).map(|sequence| record(sequence, 20)).collect();
        let whole: Vec<u8> = records.iter().flat_map(|record| record::encode(record).unwrap()).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= rng.u8(1..);
            for bytes in [&damaged[..], &whole[..at]] {
                let found: Vec<Record> = scan(bytes, ClientId(1)).into_iter().map(|(record, _)| record).collect();
                assert_eq!(found, records[..at / (whole.len() / 4)]);
            }
        }
    }

    #[test]
    fn a_record_without_the_last_fields_is_read() {
        let Record { client, mutation, wrote, request, result, .. } = record(1, 20);
        let short = record::encode(&(client, mutation, wrote, request, result)).unwrap();
        assert_eq!(scan(&short, client), [(record(1, 20), short.len())]);
    }

    #[test]
    fn a_newer_format_is_refused_and_left_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let newer = record::encode(&(FORMAT + 1, "anything")).unwrap();
        std::fs::write(dir.path().join("session"), &newer).unwrap();
        let error = Journal::open(dir.path(), "boot").err().unwrap();
        assert!(error.to_string().contains("format 3"), "{error}");
        assert_eq!(std::fs::read(dir.path().join("session")).unwrap(), newer);
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}
