//! Backups: a still copy of the catalog as one stream of bytes, which any engine can be restored from.
//!
//! The stream is a header, and then the image in chunks. Each has its length and a checksum before it.

use std::io::{self, Read, Write};
use std::time::{Duration, SystemTime};

use drover_model::{ClusterId, Timestamp, VolumeId};
use drover_proto::backup::name_after;
use serde::{Deserialize, Serialize};

use crate::catalog::blocking;
use crate::commit::Cleanup;
use crate::db::{Db, Kept, Record, SUPERSEDED, image};
use crate::live::Live;
use crate::{Catalog, Error};

/// It is counted apart from the catalog's. A restore ends every session, so a backup has no use for prepared batches.
const FORMAT: u32 = 3;
const MAGIC: [u8; 8] = *b"DROVERCB";
const CHUNK_BYTES: usize = 1 << 20;
/// The setting with the last name that was given to a backup.
const LAST_NAME: &str = "backups/last";
/// How long a restore waits for nodes to send what they hold.
const STILL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupInfo {
    pub cluster: ClusterId,
    pub made: Timestamp,
    pub volumes: u64,
    pub inodes: u64,
}

/// The catalog as it was at one instant. It shares memory with the catalog.
pub struct Backup {
    pub info: BackupInfo,
    db: Db,
    /// The instant, by the clock of the catalog that it was taken from.
    cut: Duration,
}

/// What a schedule of backups goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BackupState {
    /// When the last backup that reached the devices was made.
    pub last: Option<Timestamp>,
    /// The bytes of replaced blocks that the next backup frees.
    pub retained_bytes: u64,
}

fn last_name(db: &Db) -> String {
    db.settings.get(LAST_NAME).map(|name| String::from_utf8_lossy(name).into_owned()).unwrap_or_default()
}

fn unusable(why: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the backup cannot be used: {why}"))
}

fn read_failed(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { unusable("it is cut short") } else { unusable(error) }
}

fn read_word(input: &mut impl Read) -> Result<u32, Error> {
    let mut word = [0; 4];
    input.read_exact(&mut word).map_err(read_failed)?;
    Ok(u32::from_le_bytes(word))
}

/// The chunk's number is under its checksum, so chunks cannot change places. From format 3 on, the first has the format
/// there instead.
fn checksum(format: u32, index: u32, chunk: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(chunk) ^ if index == 0 && format >= 3 { format } else { index }
}

fn read_chunk(input: &mut impl Read, format: u32, index: u32) -> Result<Vec<u8>, Error> {
    let (len, stored) = (read_word(input)? as usize, read_word(input)?);
    let mut chunk = vec![0; len.min(CHUNK_BYTES)];
    input.read_exact(&mut chunk).map_err(read_failed)?;
    let sound = len == chunk.len() && stored == checksum(format, index, &chunk);
    if sound { Ok(chunk) } else { Err(unusable(format_args!("chunk {index} fails its checksum"))) }
}

impl BackupInfo {
    /// Reads the header of a backup, and no more.
    pub fn read(input: &mut impl Read) -> Result<Self, Error> {
        let mut magic = [0; MAGIC.len()];
        if input.read_exact(&mut magic).is_err() || magic != MAGIC {
            return Err(unusable("it is not a backup of a Drover catalog"));
        }
        match read_word(input)? {
            format @ 1..=FORMAT => postcard::from_bytes(&read_chunk(input, format, 0)?).map_err(unusable),
            0 => Err(unusable("it names no format")),
            found => Err(Error::NewerFormat { found, known: FORMAT }),
        }
    }
}

impl Backup {
    /// Where the backup starts in a file. A device keeps a short header of its own before it.
    pub fn find_start(file: &mut impl Read) -> io::Result<u64> {
        let mut head = Vec::new();
        file.take(64).read_to_end(&mut head)?;
        Ok(head.windows(MAGIC.len()).position(|window| window == MAGIC).unwrap_or(0) as u64)
    }

    /// Changes a setting in the catalog that this is restored as.
    pub fn put_setting(&mut self, key: &str, value: &[u8]) {
        self.db.settings.insert(key.to_owned(), value.into());
    }

    /// Has the catalog that this is restored as keep the blocks of the one that it replaces, which was saved as `name`.
    pub fn keep_blocks_of(&mut self, name: &str, saved: &Self) -> Result<(), Error> {
        let live = saved.db.blocks.iter().filter(|&&(id, _)| !saved.db.is_dead(id));
        Kept { name: name.into(), blocks: live.map(|(id, block)| (*id, block.len)).collect() }
            .add_to(&mut self.db)
            .map_err(unusable)
    }

    /// It blocks.
    pub fn write(&self, output: &mut impl Write) -> Result<(), Error> {
        let failed = |error: io::Error| Error::Busy(format!("cannot write the backup: {error}"));
        output.write_all(&[&MAGIC[..], &FORMAT.to_le_bytes()].concat()).map_err(failed)?;
        let mut index = 0;
        let mut write_chunk = |chunk: &[u8]| {
            let header = [(chunk.len() as u32).to_le_bytes(), checksum(FORMAT, index, chunk).to_le_bytes()];
            index += 1;
            output.write_all(header.as_flattened()).and_then(|()| output.write_all(chunk)).map_err(failed)
        };
        write_chunk(&postcard::to_stdvec(&self.info).map_err(unusable)?)?;
        image::write(&self.db, CHUNK_BYTES, &mut write_chunk)?;
        write_chunk(&[])
    }

    /// Reads a backup, and checks every byte and every count in it. It blocks.
    pub fn read(input: &mut impl Read) -> Result<Self, Error> {
        let info = BackupInfo::read(input)?;
        let mut reader = image::Reader::default();
        for index in 1..u32::MAX {
            match read_chunk(input, FORMAT, index)? {
                chunk if chunk.is_empty() => break,
                chunk => reader.feed(&chunk).map_err(unusable)?,
            }
        }
        let db = reader.finish().and_then(|db| db.verify().map(|()| db)).map_err(unusable)?;
        Ok(Self { info, db, cut: Duration::ZERO })
    }
}

impl Catalog {
    /// All that is durable now. Sessions go on meanwhile.
    pub async fn backup(&self) -> Result<Backup, Error> {
        let (db, cut) = self.shared.change(|live| Ok((live.db.clone(), live.now))).await?;
        let info = BackupInfo {
            cluster: db.cluster,
            made: SystemTime::now().into(),
            volumes: db.names.len() as u64,
            inodes: db
                .names
                .values()
                .filter_map(|id| db.volumes.get(id))
                .map(|volume| volume.files.inodes.len() as u64)
                .sum(),
        };
        Ok(Backup { info, db, cut })
    }

    /// Says that a backup of this catalog is safe on the devices. The blocks that compaction replaced before it may
    /// go; those that it replaces from now on stay until the next.
    pub async fn backed_up(&self, backup: &Backup) -> Result<(), Error> {
        self.shared.change(|live| live.log(Record::BackedUp { made: backup.info.made })).await?;
        self.shared.write(|live| live.backup_cut = live.backup_cut.max(Some(backup.cut)));
        self.shared.serve(Live::forget_dead_blocks).await
    }

    /// Empty before the first.
    pub fn last_backup_name(&self) -> String {
        self.shared.read(|live| last_name(&live.db))
    }

    /// Gives out the name of a backup that is about to be made, `elapsed` after the last. Whatever the clock says, it
    /// sorts after `seen` and after all names before it.
    pub async fn name_backup(&self, seen: &str, elapsed: Duration, saved: bool) -> Result<String, Error> {
        let give = |live: &mut Live| {
            let name = name_after(seen.max(&last_name(&live.db)), elapsed, SystemTime::now().into(), saved);
            live.put_settings(vec![(LAST_NAME.into(), Some(name.clone().into()))]).map(|()| name)
        };
        self.shared.change(give).await
    }

    /// The name of the last backup that a restore saved, while blocks are kept for it.
    pub fn keeps_blocks_for(&self) -> Option<String> {
        self.shared.read(|live| live.kept_for().map(Into::into))
    }

    /// Lets the blocks go that were kept so that restores can be undone.
    pub async fn release_kept_blocks(&self) -> Result<(), Error> {
        self.shared.change(Live::release_kept).await
    }

    /// Has nodes send what they hold of every volume, and holds new changes back until the guard is dropped. It does
    /// not wait long for a node that is silent.
    pub async fn hold_still(&self) -> Result<impl Send + use<'_>, Error> {
        let freeze = |live: &mut Live| {
            let mut mounted: Vec<VolumeId> = live.db.sessions.values().map(|session| session.volume).collect();
            mounted.sort_unstable();
            mounted.dedup();
            (mounted.iter().map(|&volume| live.freeze(volume)).collect::<Vec<_>>(), mounted)
        };
        let (stills, mounted) = self.shared.serve(freeze).await?;
        let frozen = Cleanup(&self.shared, move |live: &mut Live| mounted.iter().for_each(|&volume| live.thaw(volume)));
        let deadline = tokio::time::Instant::now() + STILL_TIMEOUT;
        for still in stills {
            let _ = tokio::time::timeout_at(deadline, still).await;
        }
        Ok(frozen)
    }

    pub fn backup_state(&self) -> BackupState {
        self.shared.read(|live| BackupState { last: live.db.backed_up, retained_bytes: live.retained_bytes() })
    }

    /// The cluster with no files that this one was restored over, such as the one that follows a lost catalog.
    pub fn superseded(&self) -> Option<ClusterId> {
        String::from_utf8(self.setting(SUPERSEDED)?).ok()?.parse().ok()
    }

    /// Fails if a restore would take any file's place.
    pub fn require_no_files(&self) -> Result<(), Error> {
        let used = self.volumes().into_iter().find(|volume| volume.inodes > 1);
        used.map_or(Ok(()), |volume| {
            let why = format!("volume {:?} has files, and a restore replaces them: give --force to go on", volume.name);
            Err(Error::Precondition(why))
        })
    }

    /// Replaces the whole catalog, its cluster id too, and stops with [`Error::Restored`]. A crash midway leaves the
    /// old state or the new. Every session ends, and no block that was written after the backup becomes garbage.
    pub async fn restore(&self, backup: Backup) -> Result<(), Error> {
        let Backup { info, mut db, .. } = backup;
        db.backed_up = Some(info.made);
        let (name, kept) = self.shared.read(|live| (last_name(&live.db), Kept::of(&live.db)));
        kept.add_to(&mut db).map_err(unusable)?;
        db.settings.insert(LAST_NAME.into(), name.max(last_name(&db)).as_bytes().into());
        let db = blocking(move || db.prepare_restored().map(|()| db)).await??;
        self.shared.replace(db).await
    }
}
