//! The catalog as keys of an engine: an image, the log since, and a head that names both.
//!
//! | Key | Value |
//! |---|---|
//! | `format` | The format's number, in decimal. |
//! | `head` | Which image stands, and where the log after it starts. |
//! | `image/GENERATION/INDEX` | A chunk of an image. |
//! | `log/INDEX` | One group of records. |
//!
//! Each commit is one small batch, whatever it stands for. An image counts only once the head names it, and what it
//! replaces is deleted after that, so a crash at any point leaves a whole state.

use std::ops::Range;
use std::sync::Arc;

use drover_model::ClusterId;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::db::{Db, Record, image, secret};
use crate::engine::{Engine, WriteBatch};
use crate::format::{FORMAT, Pairs, check_format};

/// The most that one record takes.
pub const MAX_RECORD_BYTES: usize = 1088 << 10;
/// A little under a power of two, so that with its key it fills one of redb's pages.
const CHUNK_BYTES: usize = (256 << 10) - 256;
/// What an engine spends on a key, beside its value.
const KEY_OVERHEAD_BYTES: u64 = 128;
const KEYS_PER_SCAN: u64 = 128;
const KEYS_PER_DELETE: usize = 2048;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Head {
    generation: u64,
    chunks: u64,
    pub image_bytes: u64,
    log_from: u64,
}

pub struct Loaded {
    pub db: Db,
    pub head: Head,
    pub next_entry: u64,
    pub log_bytes: u64,
}

#[derive(Clone)]
pub struct Store(pub Arc<dyn Engine>);

fn log_key(index: u64) -> String {
    format!("log/{index:016x}")
}

fn image_key(generation: u64, index: u64) -> String {
    format!("image/{generation:016x}/{index:08x}")
}

/// The range that holds `key` alone.
fn only(key: &str) -> Range<String> {
    key.to_owned()..format!("{key}\0")
}

/// The key is under the checksum too, so a value in the wrong place is caught.
fn checksum(key: &str, body: &[u8]) -> [u8; 4] {
    (crc_fast::crc32_iscsi(body) ^ crc_fast::crc32_iscsi(key.as_bytes())).to_le_bytes()
}

fn put(key: String, body: &[u8]) -> WriteBatch {
    let value = [&checksum(&key, body), body].concat();
    WriteBatch::put(key, value)
}

fn body<'a>(key: &str, value: &'a [u8]) -> Result<&'a [u8], Error> {
    let checked = value.split_first_chunk().filter(|(stored, body)| **stored == checksum(key, body));
    checked.map(|(_, body)| body).ok_or_else(|| Error::Damaged(format!("{key} fails its checksum")))
}

/// What a log entry counts toward the next image.
pub fn entry_weight(records: &[u8]) -> u64 {
    records.len() as u64 + KEY_OVERHEAD_BYTES
}

/// Applies the records of one log entry.
pub fn replay(db: &mut Db, mut records: &[u8]) -> Result<(), Error> {
    while !records.is_empty() {
        let record: Record;
        (record, records) = postcard::take_from_bytes(records)
            .map_err(|error| Error::Damaged(format!("its log has a malformed record: {error}")))?;
        db.apply(&record, &mut Vec::new())?;
    }
    Ok(())
}

impl Store {
    fn scan(&self, keys: Range<String>, limit: usize) -> Result<Pairs, Error> {
        Ok(self.0.scan(&keys.start..&keys.end, limit)?)
    }

    /// Takes the engine over and loads it. It makes a new cluster only if nothing was ever committed there.
    pub fn open(&self) -> Result<Loaded, Error> {
        let format = || check_format(|keys| self.0.scan(keys, 1));
        format()?;
        self.0.take_over()?;
        let format = format()?;
        if format.is_none()
            && self.scan("head".into().."i".into(), 1)?.is_empty()
            && self.first_entry_from(0)?.is_none()
        {
            let db = Db::new(ClusterId(secret()));
            let head = self.write_image(&db, Head::default(), 0, || false)?;
            return Ok(Loaded { db, head, next_entry: 0, log_bytes: 0 });
        }
        let loaded = self.load()?;
        if format != Some(FORMAT) {
            // Before any record that an earlier release would take for damage.
            self.0.commit(&WriteBatch::put("format", FORMAT.to_string().into()))?;
        }
        Ok(loaded)
    }

    fn first_entry_from(&self, index: u64) -> Result<Option<String>, Error> {
        Ok(self.scan(log_key(index)..log_key(u64::MAX), 1)?.pop().map(|(key, _)| key))
    }

    /// Reads numbered keys from `first` until one is missing, and returns its number.
    fn read_run(
        &self,
        key: impl Fn(u64) -> String,
        first: u64,
        mut each: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<u64, Error> {
        let mut next = first;
        loop {
            // Both ends are given because etcd counts all keys in a range, whatever the limit.
            let end = next.saturating_add(KEYS_PER_SCAN);
            let page = self.scan(key(next)..key(end), KEYS_PER_SCAN as usize)?;
            for (found, value) in &page {
                if *found != key(next) {
                    return Ok(next);
                }
                each(body(found, value)?)?;
                next += 1;
            }
            if page.len() < KEYS_PER_SCAN as usize {
                return Ok(next);
            }
        }
    }

    fn load(&self) -> Result<Loaded, Error> {
        let (key, value) = self.scan(only("head"), 1)?.pop().ok_or_else(|| Error::Damaged("it has no head".into()))?;
        let head: Head = postcard::from_bytes(body(&key, &value)?)
            .map_err(|error| Error::Damaged(format!("its head is malformed: {error}")))?;
        let mut reader = image::Reader::default();
        let chunks = self.read_run(|index| image_key(head.generation, index), 0, |chunk| reader.feed(chunk))?;
        if chunks != head.chunks {
            return Err(Error::Damaged(format!("its image has {chunks} of {} chunks", head.chunks)));
        }
        let (mut db, mut log_bytes) = (reader.finish()?, 0);
        let next_entry = self.read_run(log_key, head.log_from, |records| {
            log_bytes += entry_weight(records);
            replay(&mut db, records)
        })?;
        if let Some(later) = self.first_entry_from(next_entry)? {
            return Err(Error::Damaged(format!("its log has {later}, and lacks {}", log_key(next_entry))));
        }
        Ok(Loaded { db, head, next_entry, log_bytes })
    }

    pub fn append(&self, index: u64, records: &[u8]) -> Result<(), Error> {
        Ok(self.0.commit(&put(log_key(index), records))?)
    }

    /// Makes `db` the image, with the log going on at `log_from`. It gives up, harmlessly, once `stop` says so.
    pub fn write_image(&self, db: &Db, old: Head, log_from: u64, stop: impl Fn() -> bool) -> Result<Head, Error> {
        let commit = |batch: WriteBatch| if stop() { Err(Error::Closed) } else { Ok(self.0.commit(&batch)?) };
        let mut head = Head { generation: old.generation + 1, chunks: 0, image_bytes: 0, log_from };
        // A crash may have left a longer draft of this generation.
        commit(WriteBatch::delete(image_key(head.generation, 0)..image_key(u64::MAX, 0)))?;
        image::write(db, CHUNK_BYTES, |chunk| {
            commit(put(image_key(head.generation, head.chunks), chunk))?;
            (head.chunks, head.image_bytes) = (head.chunks + 1, head.image_bytes + chunk.len() as u64);
            Ok(())
        })?;
        let encoded = postcard::to_stdvec(&head).map_err(|error| Error::Damaged(error.to_string()))?;
        let mut switch = put("head".into(), &encoded);
        switch.puts.push(("format".into(), FORMAT.to_string().into()));
        commit(switch)?;
        // In steps, so that the log's own commits get their turns. Each starts from zero, for what a crash left.
        for end in (old.log_from..log_from).step_by(KEYS_PER_DELETE).skip(1).chain([log_from]) {
            commit(WriteBatch::delete(log_key(0)..log_key(end)))?;
        }
        commit(WriteBatch::delete(image_key(0, 0)..image_key(head.generation, 0)))?;
        Ok(head)
    }
}
