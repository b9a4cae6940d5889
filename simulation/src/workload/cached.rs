//! The system calls that go through the kernel's page cache, with their steps in the kernel's order.

use std::ops::Range;
use std::sync::Arc;

use drover_fs::{FsError, Write, WriteAt};

use super::client::{Client, File, Outcome};
use crate::cluster::mount::KERNEL_LANE;
use crate::cluster::page_cache::{PAGE, Page};

/// The offset of each page that `range` touches, and the part of that page.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let offsets = (range.start / PAGE * PAGE..range.end).step_by(PAGE as usize);
    let part = move |offset| range.start.saturating_sub(offset) as usize..(range.end - offset).min(PAGE) as usize;
    offsets.map(move |offset| (offset, part(offset))).filter(|(_, part)| !part.is_empty())
}

impl Client {
    fn fetch(&self, File { ino, handle }: File, offset: u64) -> Outcome<Vec<u8>> {
        let before = self.mount.invalidations(ino);
        let (bytes, len) = self.call("read", move |volume, _| {
            let mut bytes = vec![0; PAGE as usize];
            volume.read_pages(ino, handle, offset, &mut bytes).map(|len| (bytes, len as u64))
        })?;
        if len < PAGE && self.mount.invalidations(ino) == before {
            self.mount.pages.file(ino, |file| file.size = file.size.min(offset + len));
        }
        Ok(bytes)
    }

    /// Does `work` with a page that is locked and has been read.
    fn with_page<T>(&self, file: File, offset: u64, work: impl FnOnce(&mut [u8], &mut bool) -> T) -> Outcome<T> {
        self.mount.pages.locked(file.ino, offset, |Page { bytes, is_dirty }| {
            let fetch = || match self.fetch(file, offset) {
                Err(FsError::Overtaken) => self.fetch(file, offset),
                outcome => outcome,
            };
            let held = bytes.take().map_or_else(fetch, Ok)?;
            Ok(work(bytes.insert(held), is_dirty))
        })
    }

    pub fn read_cached(&self, file: File, offset: u64, len: usize) -> Outcome<Vec<u8>> {
        let (end, size) = (offset + len as u64, || self.mount.pages.file(file.ino, |cached| cached.size));
        if end > size() {
            self.stat(file.ino)?;
        }
        let mut read = Vec::new();
        for (offset, part) in pieces(offset..end.min(size()).max(offset)) {
            self.with_page(file, offset, |bytes, _| read.extend(&bytes[part]))?;
        }
        read.truncate(size().saturating_sub(offset) as usize);
        Ok(read)
    }

    pub fn write_cached(&self, File { ino, handle }: File, offset: u64, mut data: &[u8]) -> Outcome<()> {
        let (pages, range) = (&self.mount.pages, offset..offset + data.len() as u64);
        let write = |(offset, part): (u64, Range<usize>)| {
            let (at, data) = (offset + part.start as u64, data.split_off(..part.len()).expect("enough bytes"));
            let send = || {
                let data = data.to_vec();
                self.call("write", move |volume, caller| {
                    let write = Write { handle, at: WriteAt::Offset(at), data: &data, clear_set_id: false };
                    volume.write_pages(caller, ino, write)
                })
            };
            // Only a page that it cannot make whole stays locked.
            let sent = pages.locked(ino, offset, |page| match &mut page.bytes {
                None if part.len() < PAGE as usize => Some(send()),
                bytes => {
                    bytes.get_or_insert_with(|| vec![0; PAGE as usize])[part].copy_from_slice(data);
                    None
                }
            });
            sent.unwrap_or_else(send).inspect_err(|_| pages.drop_range(ino, offset..offset + PAGE))?;
            self.mount.extend(ino, at + data.len() as u64);
            Ok(())
        };
        pages.writing(ino, || pieces(range).try_for_each(write))
    }

    /// Maps a file for `work`, and writes its pages back after. It fails if any write-back has meanwhile.
    pub fn mapping(&self, file: File, work: impl FnOnce() -> Outcome<()>) -> Outcome<()> {
        let (pages, kernel) = (&self.mount.pages, Self { lane: KERNEL_LANE, mount: self.mount.clone(), ..*self });
        let write_back = Arc::new(move |offset, bytes| kernel.write(file, WriteAt::Page(offset), bytes));
        let failed_before = pages.file(file.ino, |cached| {
            cached.mappings.insert(file.handle, write_back);
            cached.failed_write_backs.len()
        });
        let outcome = work();
        pages.write_back(file.ino);
        let mapping = pages.file(file.ino, |cached| cached.mappings.remove(&file.handle));
        // A write-back of another program's page may be using the handle.
        while mapping.as_ref().is_some_and(|mapping| Arc::strong_count(mapping) > 1) {
            pages.write_back(file.ino);
        }
        outcome.and(pages.file(file.ino, |cached| match cached.failed_write_backs.get(failed_before) {
            None => Ok(()),
            Some(FsError::NoSpace) => Err(FsError::NoSpace),
            Some(_) => Err(FsError::CutOff),
        }))
    }

    /// Into a file that is mapped.
    pub fn store(&self, file: File, offset: u64, mut data: &[u8]) -> Outcome<()> {
        pieces(offset..offset + data.len() as u64).try_for_each(|(offset, part)| {
            self.with_page(file, offset, |bytes, is_dirty| {
                bytes[part.clone()].copy_from_slice(data.split_off(..part.len()).expect("enough bytes"));
                *is_dirty = true;
            })
        })
    }
}
