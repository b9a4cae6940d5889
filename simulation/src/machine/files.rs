//! Paths and open files: which disk a call goes to, and what that disk's faults do to it.

use std::time::Duration;

use super::descriptors::{Fd, Object};
use super::disk::{Disk, DiskId, File};
use super::{Errno, Machine, between, threads, with};

const HANG_POLL: Duration = Duration::from_millis(500);
const SYNC_TIME: [Duration; 2] = [Duration::from_micros(50), Duration::from_millis(10)];

/// A path on one disk.
#[derive(Clone)]
pub struct Place {
    pub disk: DiskId,
    pub path: String,
}

#[derive(Clone)]
pub struct OpenFile {
    pub place: Place,
    /// As the host knows it.
    full_path: String,
    pub file: File,
    pub position: usize,
}

impl OpenFile {
    pub fn unlock(&self, fd: Fd) {
        self.file.with(|inode| inode.lock.take_if(|holder| *holder == fd));
    }
}

impl Machine {
    pub(super) fn open_file(&mut self, fd: Fd) -> Result<&mut OpenFile, Errno> {
        if let Object::File(file) = self.descriptors.object(fd)? { Ok(file) } else { Err(libc::EINVAL) }
    }

    /// `path` from the root, with no `.` and no empty part. A relative one starts at the directory `base`.
    pub(super) fn full_path(&mut self, base: Fd, path: &str) -> Result<String, Errno> {
        let mut start = if path.starts_with('/') { String::new() } else { self.open_file(base)?.full_path.clone() };
        start.reserve(path.len() + 1);
        Ok(path.split('/').filter(|part| !matches!(*part, "" | ".")).fold(start, |path, part| path + "/" + part))
    }

    fn place(&self, path: &str) -> Place {
        let within = |(point, disk): &(String, DiskId)| {
            let rest = path.strip_prefix(point).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
            Some(Place { disk: *disk, path: rest.into() })
        };
        self.hosts[self.this_host().0].mounts.iter().rev().find_map(within).expect("a root disk")
    }
}

pub fn place(base: Fd, path: &str) -> Result<Place, Errno> {
    with(|machine| machine.full_path(base, path).map(|path| machine.place(&path)))
}

pub fn opened(fd: Fd) -> Result<(DiskId, File), Errno> {
    with(|machine| machine.open_file(fd).map(|open| (open.place.disk, open.file.clone())))
}

/// Does `work`, which is given the time, once the disk answers.
pub fn on_disk<T>(disk: DiskId, work: impl FnOnce(&mut Disk, Duration) -> Result<T, Errno>) -> Result<T, Errno> {
    while with(|machine| machine.disks[disk].is_hung) {
        threads::sleep(HANG_POLL);
    }
    with(|machine| match &mut machine.disks[disk] {
        disk if disk.is_failing => Err(libc::EIO),
        disk => work(disk, machine.scheduler.now),
    })
}

pub fn open(base: Fd, path: &str, flags: i32) -> Result<Fd, Errno> {
    let has = |flag| flags & flag != 0;
    if has(libc::O_CREAT | libc::O_TRUNC) {
        threads::effect()
    } else {
        threads::step()
    }
    let (full_path, place) = (with(|machine| machine.full_path(base, path))?, place(base, path)?);
    let file = on_disk(place.disk, |disk, now| match disk.find(&place.path) {
        Ok(_) if has(libc::O_EXCL) => Err(libc::EEXIST),
        Err(_) if has(libc::O_CREAT) => disk.create(&place.path, false, now),
        found => found,
    })?;
    if has(libc::O_DIRECTORY) && !file.with(|inode| inode.is_dir) {
        return Err(libc::ENOTDIR);
    }
    if has(libc::O_TRUNC) {
        file.with(|inode| inode.resize(0));
    }
    Ok(with(|machine| machine.add_descriptor(Object::File(OpenFile { place, full_path, file, position: 0 }))))
}

/// With no offset, `access` gets the descriptor's position, which moves on by what it returns.
fn at(fd: Fd, offset: Option<usize>, access: impl FnOnce(usize) -> Result<usize, Errno>) -> Result<usize, Errno> {
    let Some(offset) = offset else {
        let len = access(with(|machine| machine.open_file(fd).map(|open| open.position))?)?;
        return with(|machine| machine.open_file(fd).map(|open| open.position += len)).map(|()| len);
    };
    access(offset)
}

pub fn read(fd: Fd, offset: Option<usize>, out: &mut [u8]) -> Result<usize, Errno> {
    threads::step();
    let (disk, file) = opened(fd)?;
    at(fd, offset, |offset| on_disk(disk, |_, _| Ok(file.with(|inode| inode.read(offset, out)))))
}

pub fn write(fd: Fd, offset: Option<usize>, data: &[u8]) -> Result<usize, Errno> {
    threads::effect();
    let (disk, file) = opened(fd)?;
    at(fd, offset, |offset| {
        on_disk(disk, |disk, _| disk.make_room(&file, offset + data.len()))?;
        file.with(|inode| inode.write(offset, data));
        Ok(data.len())
    })
}

pub fn sync(fd: Fd) -> Result<(), Errno> {
    threads::effect();
    threads::sleep(between(SYNC_TIME[0], SYNC_TIME[1]));
    let OpenFile { place, file, .. } = with(|machine| machine.open_file(fd).cloned())?;
    on_disk(place.disk, |disk, _| {
        file.with(|inode| if inode.is_dir { disk.sync_dir(&place.path) } else { inode.sync() });
        Ok(())
    })
}
