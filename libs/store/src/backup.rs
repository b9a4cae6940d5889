//! Backups of the catalog, kept on a device as named files.
//!
//! A file is a magic and a version, the backup's bytes, and their CRC32C. A device that has backups also has an empty
//! file to which the room for the next one belongs, so that nothing else on its filesystem can take that.

use std::io;
use std::sync::Arc;

use crate::device::{BACKUPS, Device};
use crate::disk::DiskFile;
use crate::error::{Result, StoreError};
use crate::piece;

const MAGIC: &[u8; 8] = b"DROVERBU";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 12;
const FRAMING_BYTES: u64 = HEADER_BYTES + 4;
const MAX_NAME_BYTES: usize = 128;
/// Ends the name of a backup that is still arriving. No valid name has it.
const DRAFT: char = '~';
const ROOM: &str = "backup-room";
const LEAST_ROOM_BYTES: u64 = 64 << 10;
/// The most that a heartbeat names: those with the greatest names.
const MAX_REPORTED: usize = 48;

fn path(name: &str) -> Result<String> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !plain || name.is_empty() || name.starts_with('.') || name.len() > MAX_NAME_BYTES {
        return Err(StoreError::Invalid(format!("{name:?} is no name for a backup: use letters, digits, - _ and .")));
    }
    Ok(format!("{BACKUPS}/{name}"))
}

impl Device {
    /// The names and lengths of its backups.
    pub fn backups(&self) -> Result<Vec<(String, u64)>> {
        let whole = self.disk.list(BACKUPS)?.into_iter().filter(|(name, _)| path(name).is_ok());
        Ok(whole.map(|(name, size)| (name, size.saturating_sub(FRAMING_BYTES))).collect())
    }

    /// The names of its backups, as last seen. It does no I/O.
    pub fn backup_names(&self) -> Vec<String> {
        self.aside.backups.lock().clone()
    }

    /// Looks which backups there are. An error is for the device's probe to find.
    pub(crate) fn note_backups(&self) {
        let Ok(mut backups) = self.backups() else { return };
        backups.sort_unstable_by(|a, b| b.cmp(a));
        let largest = backups.iter().map(|&(_, len)| len).max();
        let names: Vec<_> = backups.into_iter().map(|(name, _)| name).take(MAX_REPORTED).collect();
        let changed = std::mem::replace(&mut *self.aside.backups.lock(), names.clone()) != names;
        // On a full filesystem it gets what there is, and more as soon as that is freed.
        let _ = match largest {
            Some(len) => self.set_room_aside(len),
            None if changed => self.disk.remove(ROOM),
            None => Ok(()),
        };
    }

    fn set_room_aside(&self, last_len: u64) -> io::Result<()> {
        self.disk.open(ROOM).or_else(|_| self.disk.create(ROOM))?.reserve(last_len + last_len / 2 + LEAST_ROOM_BYTES)
    }

    /// Whether its filesystem is too full to set room aside for the backup after one of this length.
    pub fn lacks_backup_room(&self, last_len: u64) -> bool {
        self.set_room_aside(last_len).is_err_and(|error| error.kind() == io::ErrorKind::StorageFull)
    }

    pub(crate) fn remove_backup_drafts(&self) -> io::Result<()> {
        let mut drafts = self.disk.list(BACKUPS)?.into_iter().filter(|(name, _)| name.ends_with(DRAFT));
        drafts.try_for_each(|(name, _)| self.disk.remove(&format!("{BACKUPS}/{name}")))?;
        self.note_backups();
        Ok(())
    }

    pub fn remove_backup(&self, name: &str) -> Result<()> {
        match self.disk.remove(&path(name)?) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            Err(_) => {}
            Ok(()) => self.note_backups(),
        }
        Ok(())
    }

    pub fn write_backup(self: &Arc<Self>, name: &str) -> Result<BackupWriter> {
        self.check_in_use()?;
        let path = path(name)?;
        let draft = format!("{path}.{:x}{DRAFT}", fastrand::u32(..));
        let file = match self.disk.rename(ROOM, &draft) {
            Ok(()) => self.disk.open(&draft)?,
            Err(_) => self.disk.create(&draft)?,
        };
        let writer = BackupWriter { file, device: self.clone(), path, draft, len: 0, sum: 0 };
        writer.file.write_at(&[MAGIC.as_slice(), &VERSION.to_le_bytes()].concat(), 0)?;
        Ok(writer)
    }

    pub fn read_backup(&self, name: &str) -> Result<BackupReader> {
        let file = self.disk.open(&path(name)?)?;
        let (mut magic, mut version) = ([0; 8], [0; 4]);
        file.read_at(&mut magic, 0)?;
        file.read_at(&mut version, 8)?;
        let len = file.size()?.checked_sub(FRAMING_BYTES).filter(|_| &magic == MAGIC);
        let len = len.ok_or_else(|| StoreError::Invalid(format!("backup {name} is damaged")))?;
        match u32::from_le_bytes(version) {
            found if found > VERSION => Err(StoreError::Newer { what: format!("backup {name}"), found }),
            _ => Ok(BackupReader { file, len, done: 0, sum: 0 }),
        }
    }
}

/// Leaves nothing behind unless it is finished.
pub struct BackupWriter {
    device: Arc<Device>,
    file: Box<dyn DiskFile>,
    path: String,
    draft: String,
    len: u64,
    sum: u32,
}

impl BackupWriter {
    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        self.file.write_at(data, HEADER_BYTES + self.len)?;
        (self.len, self.sum) = (self.len + data.len() as u64, piece::extend(self.sum, data));
        Ok(())
    }

    /// Makes the backup durable, in place of any with its name.
    pub fn finish(self) -> Result<()> {
        self.file.write_at(&self.sum.to_le_bytes(), HEADER_BYTES + self.len)?;
        self.file.truncate(FRAMING_BYTES + self.len)?;
        self.file.sync()?;
        self.device.disk.rename(&self.draft, &self.path)?;
        Ok(self.device.disk.sync_dir(BACKUPS)?)
    }
}

impl Drop for BackupWriter {
    fn drop(&mut self) {
        let _ = self.device.disk.remove(&self.draft);
        self.device.note_backups();
    }
}

/// The read that reaches the end fails if the backup is damaged.
pub struct BackupReader {
    file: Box<dyn DiskFile>,
    len: u64,
    done: u64,
    sum: u32,
}

impl io::Read for BackupReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = (self.len - self.done).min(out.len() as u64) as usize;
        self.file.read_at(&mut out[..count], HEADER_BYTES + self.done)?;
        (self.done, self.sum) = (self.done + count as u64, piece::extend(self.sum, &out[..count]));
        if self.done == self.len {
            let mut stored = [0; 4];
            self.file.read_at(&mut stored, HEADER_BYTES + self.len)?;
            if stored != self.sum.to_le_bytes() {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "the backup fails its checksum"));
            }
        }
        Ok(count)
    }
}
