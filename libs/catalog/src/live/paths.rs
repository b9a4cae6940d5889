//! Finds the path of a directory, for a node on which a program is in one that has moved.

use std::collections::VecDeque;

use drover_model::{Bytes, Change, Ino, Mutation, NameHash, NameSeed};
use drover_proto::session::{MAX_PATH_BYTES, MAX_PATH_HINTS};

use crate::db::Files;

const REMEMBERED_RENAMES: usize = 4096;
/// How many entries one search may go through, for the names that are neither remembered nor hinted at.
const MAX_SEARCHED: usize = 1 << 16;

/// The latest renames of directories in a volume, each with the hash of the new name.
#[derive(Default)]
pub struct Renames(VecDeque<(Ino, NameHash)>);

impl Renames {
    pub fn note(&mut self, mutation: &Mutation, created: &[Ino], seed: NameSeed) {
        for change in &mutation.changes {
            if let Change::SetEntry { name, ino: Some(ino), .. } = change
                && ino.is_dir()
                && !created.contains(ino)
            {
                self.0.truncate(REMEMBERED_RENAMES - 1);
                self.0.push_front((*ino, seed.hash(name)));
            }
        }
    }

    pub fn path(&self, files: &Files, mut dir: Ino, hints: &[NameHash]) -> Option<Bytes> {
        let (mut path, mut budget) = (Vec::new(), 0..MAX_SEARCHED);
        while dir != Ino::ROOT && path.len() <= MAX_PATH_BYTES {
            let parent = Ino(files.inodes.get(dir).filter(|attr| dir.is_dir() && attr.nlink > 0)?.link);
            let renamed = self.0.iter().find(|(ino, _)| *ino == dir).map(|(_, hash)| hash);
            let likely = renamed.into_iter().chain(hints.iter().take(MAX_PATH_HINTS));
            let likely = likely.filter_map(|&hash| files.entries.get((parent, hash)));
            let others = files.entries_from(parent, 0).zip(&mut budget).map(|((_, entry), _)| entry);
            let name = &likely.chain(others).find(|entry| entry.ino == dir)?.name;
            (path, dir) = (if path.is_empty() { name.to_vec() } else { [name, &b"/"[..], &path].concat() }, parent);
        }
        (path.len() <= MAX_PATH_BYTES).then(|| path.into())
    }
}

#[cfg(test)]
mod tests {
    use drover_model::{Attr, Kind};

    use super::*;

    #[test]
    fn a_name_in_a_huge_directory_is_found_by_a_hint_or_a_rename() {
        let mut files = Files::new(NameSeed(1, 2), Default::default());
        for serial in 1..=MAX_SEARCHED as u64 + 1 {
            let dir = Ino::new(serial, Kind::Directory);
            files.set_attr(dir, Attr { nlink: 2, link: Ino::ROOT.0, ..Attr::default() });
            files.set_entry(Ino::ROOT, serial.to_string().as_bytes(), Some(dir));
        }
        let (hash, last) = files.entries_from(Ino::ROOT, 0).last().map(|(hash, entry)| (hash, entry.clone())).unwrap();
        let inner = Ino::new(1 << 20, Kind::Directory);
        files.set_attr(inner, Attr { nlink: 2, link: last.ino.0, ..Attr::default() });
        files.set_entry(last.ino, b"inner", Some(inner));
        let (mut renames, path) = (Renames::default(), Some([&*last.name, b"/inner"].concat().into()));
        assert_eq!([&[][..], &[hash]].map(|hints| renames.path(&files, inner, hints)), [None, path.clone()]);
        let changes = vec![Change::SetEntry { dir: Ino::ROOT, name: last.name.into(), ino: Some(last.ino) }];
        renames.note(&Mutation { sequence: 1, charged_bytes: 0, changes }, &[], files.seed);
        assert_eq!(renames.path(&files, inner, &[]), path);
    }
}
