//! Programs that share pages: cells of a preallocated file that they map, and a stream that others follow.

use std::thread::sleep;
use std::time::Duration;

use drover_fs::{Allocate, FsError, SetAttr};

use super::client::{Client, File, Outcome, if_there};
use super::content;
use super::items::{self, CELL_BYTES, CELL_PAGES};
use crate::cluster::mount::LANES;
use crate::cluster::page_cache::PAGE;
use crate::machine::{self, draw, one_in};
use crate::model::history::{Following, Item, Key, Reservation};

/// The last page is not whole.
const CELLS_BYTES: u64 = CELL_PAGES as u64 * PAGE - 1000;
const LONGEST_DIRTY: Duration = Duration::from_secs(3);
/// No multiple of a page, so that a record begins in the page where the one before ends.
const RECORD_BYTES: usize = 1500;
const STEP: [Duration; 2] = [Duration::from_micros(100), Duration::from_millis(100)];

/// One of the cells that only this program writes.
pub fn cell_of(node: usize, lane: usize) -> Item {
    Item::Cell((node * LANES + lane) as u32 * CELL_PAGES + draw(|rng| rng.u32(..CELL_PAGES)))
}

fn streams(era: u32) -> String {
    format!("{}/streams", items::era_directory(era))
}

impl Client {
    /// Preallocates the file of cells, and then does `work` in it.
    fn reserving(&self, era: u32, File { ino, handle }: File, work: impl FnOnce() -> Outcome<()>) -> Outcome<()> {
        let (began, allocate) =
            (machine::now(), Allocate { offset: 0, len: CELLS_BYTES, keep_size: false, zero: false });
        self.call("fallocate", move |volume, caller| volume.allocate(caller, ino, handle, allocate))?;
        self.mount.extend(ino, CELLS_BYTES);
        let (lacking, outcome) = (CELLS_BYTES.saturating_sub(self.stat(ino)?.allocated), work());
        let ran_out = matches!(outcome, Err(FsError::NoSpace));
        let reservation = Reservation { era, span: self.since(began), lacking, ran_out };
        self.history.with(|history| history.reservations.push(reservation));
        outcome
    }

    /// Stores `value` in a cell through a mapping, or writes it.
    pub fn put_cell(&self, key: Key, file: File, value: u64) -> Outcome<()> {
        let (offset, bytes) = (items::offset(key.item), content::of(value, CELL_BYTES));
        let linger = |()| sleep(machine::between(STEP[0], LONGEST_DIRTY));
        self.reserving(key.era, file, || match one_in(3) {
            true => self.write_cached(file, offset, &bytes),
            false => self.mapping(file, || self.store(file, offset, &bytes).map(linger)),
        })
    }

    /// Where the header of a stream says that its records end.
    fn stream_end(&self, file: File) -> Outcome<u64> {
        Ok(content::value_in(&self.read_cached(file, 0, content::LEAST_BYTES)?).unwrap_or(PAGE))
    }

    /// Adds records to a stream that nobody else writes, and counts each in the header afterwards. An odd one is
    /// first made long enough for them.
    pub fn lead(&self, era: u32, stream: u32, records: u32) -> Outcome<()> {
        self.writing(self.directory(&streams(era))?, &stream.to_string(), |file| {
            if stream % 2 == 1 {
                let size = self.stream_end(file)? + u64::from(records) * RECORD_BYTES as u64;
                self.set_attr(file.ino, SetAttr { size: Some(size), ..SetAttr::default() })?;
                self.mount.extend(file.ino, size);
            }
            (0..records).try_for_each(|_| {
                let offset = self.stream_end(file)?;
                self.write_cached(file, offset, &content::of(offset, RECORD_BYTES))?;
                self.write_cached(file, 0, &content::of(offset + RECORD_BYTES as u64, content::LEAST_BYTES))?;
                sleep(machine::between(STEP[0], STEP[1]));
                Ok(())
            })
        })
    }

    /// Keeps the stream of the node `writer` open, and reads the records that its header counts as they come.
    pub fn follow(&self, era: u32, stream: u32, writer: usize, looks: u32) -> Outcome<()> {
        let Some(ino) = if_there(self.find(&format!("{}/{stream}", streams(era))))? else { return Ok(()) };
        let (began, mut seen) = (machine::now(), PAGE);
        self.reading(ino, |file| {
            (0..looks).try_for_each(|_| {
                let end = self.stream_end(file)?;
                for offset in (std::mem::replace(&mut seen, end)..end).step_by(RECORD_BYTES) {
                    let is_whole = self.read_cached(file, offset, RECORD_BYTES)? == content::of(offset, RECORD_BYTES);
                    let following = Following { era, writer, span: self.since(began), is_whole };
                    self.history.with(|history| history.followings.push(following));
                }
                sleep(machine::between(STEP[0], STEP[0] * 200));
                Ok(())
            })
        })
    }
}
