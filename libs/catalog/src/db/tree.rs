//! A still view of one volume's files, for questions about paths.

use drover_model::{Attr, Extent, Ino, NameHash, NameSeed};

use super::{Files, Volume};
use crate::Error;

#[derive(Clone)]
pub struct Tree(Files);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeFile {
    /// From the volume's root, starting with `/`.
    pub path: Vec<u8>,
    pub ino: Ino,
    pub attr: Attr,
}

impl Tree {
    pub(crate) fn of(volume: &Volume) -> Self {
        Self(volume.files.clone())
    }

    /// Finds `path`, from the volume's root whether or not it starts with `/`. It follows no symbolic link.
    pub fn resolve(&self, path: &[u8]) -> Result<TreeFile, Error> {
        let missing = || Error::NotFound(format!("the volume has no {:?}", String::from_utf8_lossy(path)));
        let mut trail: Vec<(&[u8], Ino)> = Vec::new();
        let tip = |trail: &[(&[u8], Ino)]| trail.last().map_or(Ino::ROOT, |&(_, ino)| ino);
        for name in path.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => drop(trail.pop()),
                _ => trail.push((name, self.0.lookup(tip(&trail), name).ok_or_else(missing)?)),
            }
        }
        let names: Vec<&[u8]> = trail.iter().map(|&(name, _)| name).collect();
        let (ino, path) = (tip(&trail), [b"/", names.join(&b'/').as_slice()].concat());
        Ok(TreeFile { path, ino, attr: *self.0.inodes.get(ino).ok_or_else(missing)? })
    }

    /// What `name` is in the directory `dir`.
    pub fn child(&self, dir: Ino, name: &[u8]) -> Option<(Ino, Attr)> {
        let ino = self.0.lookup(dir, name)?;
        Some((ino, *self.0.inodes.get(ino)?))
    }

    /// The entries of a directory, in no useful order.
    pub fn children(&self, dir: Ino) -> impl Iterator<Item = (&[u8], Ino, Attr)> {
        let entries = self.0.entries_from(dir, NameSeed::FIRST);
        entries.filter_map(|(_, entry)| Some((&entry.name[..], entry.ino, *self.0.inodes.get(entry.ino)?)))
    }

    /// The whole extents of a file that have bytes and end after byte `from`, in order.
    pub fn extents(&self, ino: Ino, from: u64) -> impl Iterator<Item = Extent> + '_ {
        self.0.overlapping(ino, from..u64::MAX).filter(|extent| extent.span.is_written())
    }

    /// `top`, and all that is below it, each directory before its entries. A file comes once for each of its names.
    pub fn walk(&self, top: TreeFile) -> impl Iterator<Item = TreeFile> + '_ {
        let mut path = top.path.strip_suffix(b"/").unwrap_or(&top.path).to_vec();
        let mut stack: Vec<(Ino, NameHash, usize)> = vec![(top.ino, NameSeed::FIRST, path.len())];
        std::iter::once(top).chain(std::iter::from_fn(move || {
            loop {
                let (dir, from, path_len) = stack.pop()?;
                let Some((hash, entry)) = self.0.entries_from(dir, from).next() else { continue };
                stack.push((dir, hash + 1, path_len));
                path.truncate(path_len);
                path.push(b'/');
                path.extend_from_slice(&entry.name);
                if entry.ino.is_dir() {
                    stack.push((entry.ino, NameSeed::FIRST, path.len()));
                }
                if let Some(&attr) = self.0.inodes.get(entry.ino) {
                    return Some(TreeFile { path: path.clone(), ino: entry.ino, attr });
                }
            }
        }))
    }
}
