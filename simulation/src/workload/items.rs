//! Where each of the model's items is in the volume, and how it is read.

use std::thread::sleep;
use std::time::Duration;

use drover_fs::FsError;

use super::client::{Client, Outcome, if_there};
use super::content;
use crate::cluster::page_cache::PAGE;
use crate::machine;
use crate::model::history::{Item, Key, Observation, Seen, Span};
use crate::trace::note;

pub const DOCUMENTS: u32 = 4;
pub const PAGES: u32 = 8;
pub const PAGES_PER_FILE: u32 = 4;
/// More than a checksummed piece, and no multiple of one.
pub const PAGE_BYTES: usize = 20_000;
pub const CELLS_FILE: &str = "cells";
pub const CELL_BYTES: usize = 32;
/// Each program has a cell in each of these pages.
pub const CELL_PAGES: u32 = 2;
pub const LINE_BYTES: usize = 100;
pub const XATTR: &[u8] = b"user.value";

pub fn era_directory(era: u32) -> String {
    format!("era-{era}")
}

/// The directory, and the name in it.
pub fn place(Key { era, item }: Key) -> (String, String) {
    let (dir, name) = match item {
        Item::Document(number) => ("documents", format!("document-{number}")),
        Item::Page(number) => ("fixed", format!("pages-{}", number / PAGES_PER_FILE)),
        Item::Cell(_) => ("fixed", CELLS_FILE.into()),
        Item::Xattr => ("fixed", "xattr".into()),
        Item::Mtime => ("fixed", "mtime".into()),
        Item::Guarded => ("fixed", "guarded".into()),
        Item::Log(number) => ("logs", format!("log-{number}")),
        Item::Names(number) => ("names", format!("names-{number}")),
    };
    (format!("{}/{dir}", era_directory(era)), name)
}

pub fn path(key: Key) -> String {
    let (dir, name) = place(key);
    format!("{dir}/{name}")
}

pub fn offset(item: Item) -> u64 {
    match item {
        Item::Page(number) => u64::from(number % PAGES_PER_FILE) * PAGE_BYTES as u64,
        Item::Cell(number) => {
            u64::from(number % CELL_PAGES) * PAGE + u64::from(number / CELL_PAGES) * CELL_BYTES as u64
        }
        _ => 0,
    }
}

/// What a file of this item says. For a page or a cell, the bytes start at its offset.
pub fn decode(item: Item, bytes: Option<&[u8]>) -> Seen {
    match (item, bytes) {
        (Item::Log(_) | Item::Names(_), _) => {
            let lines = bytes.unwrap_or_default().chunks(LINE_BYTES).map(content::value_in);
            lines.collect::<Option<_>>().map_or(Seen::Garbage, Seen::Members)
        }
        (Item::Document(_), Some(bytes)) => content::seen_in(bytes),
        (_, Some(bytes)) if bytes.iter().take(PAGE_BYTES).any(|&byte| byte != 0) => {
            content::seen_in(&bytes[..bytes.len().min(PAGE_BYTES)])
        }
        _ => Seen::Value(0),
    }
}

impl Client {
    /// A file is held open for `linger` before it is read, in which time it may be replaced.
    pub fn look(&self, key: Key, linger: Duration) -> Outcome<Seen> {
        let Some(ino) = if_there(self.find(&path(key)))? else { return Ok(decode(key.item, None)) };
        Ok(match key.item {
            Item::Names(_) => {
                let names = self.list(ino)?.into_iter().map(|(name, _)| name.parse().ok());
                names.collect::<Option<_>>().map_or(Seen::Garbage, Seen::Members)
            }
            Item::Mtime => {
                Seen::Value(Some(self.stat(ino)?.mtime).filter(|it| it.seconds == 0).map_or(0, |it| it.nanos.into()))
            }
            Item::Xattr => match self.call("getxattr", move |volume, _| volume.xattr(ino, XATTR)) {
                Err(FsError::NoXattr) => Seen::Value(0),
                value => content::seen_in(&value?),
            },
            item => {
                let bytes = self.reading(ino, |file| {
                    sleep(linger);
                    match item {
                        Item::Page(_) | Item::Guarded => self.read(file, offset(item), PAGE_BYTES),
                        Item::Cell(_) => self.read_cached(file, offset(item), CELL_BYTES),
                        _ => self.read_all(file),
                    }
                })?;
                decode(item, Some(&bytes))
            }
        })
    }

    pub fn observe(&self, key: Key, linger: Duration) -> Outcome<()> {
        let began = machine::now();
        self.look(key, linger).map(|seen| self.saw(key, seen, self.since(began)))
    }

    pub fn saw(&self, key: Key, seen: Seen, span: Span) {
        note!("sees {seen:?} in {:?}", key.item);
        self.history.with(|history| history.observations.push(Observation { key, seen, span }));
    }
}
