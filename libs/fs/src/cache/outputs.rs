//! Tells which of the paths that lineage names a file lies in, from the lookups that led to it.

use drover_model::{Ino, NameHash};
use drover_proto::control::Output;

use super::Cache;

/// Names that are stale can form a loop.
const MAX_DEPTH: usize = 256;

/// The names from the root down to `ino`, if they are all known.
fn path(cache: &Cache, mut ino: Ino) -> Option<Vec<NameHash>> {
    let mut names = Vec::new();
    while ino != Ino::ROOT {
        let (parent, name) = cache.get(ino)?.found_at.filter(|_| names.len() < MAX_DEPTH)?;
        names.push(name);
        ino = parent;
    }
    names.reverse();
    Some(names)
}

/// The steps that are yet to read a file, by the innermost output that holds it.
pub fn readers(cache: &Cache, ino: Ino, outputs: &[Output]) -> Option<u16> {
    let path = outputs.first().and_then(|_| path(cache, ino))?;
    let holds = |Output { names, .. }: &&Output| {
        names.len() <= path.len()
            && names.iter().zip(&path).all(|(name, &hash)| cache.seed.hash(name.as_bytes()) == hash)
    };
    outputs.iter().filter(holds).map(|output| (output.names.len(), output.readers)).max().map(|(_, readers)| readers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::CacheBudget;

    #[test]
    fn the_innermost_output_decides_and_a_file_outside_them_has_none() {
        let mut cache = Cache::new(CacheBudget::new(1 << 20));
        let tree =
            [(100, Ino::ROOT.0, "a"), (101, 100, "b"), (102, 101, "f"), (103, 100, "f"), (104, Ino::ROOT.0, "b")];
        for (ino, parent, name) in tree.into_iter().chain([(105, 105, "a")]) {
            let hash = cache.seed.hash(name.as_bytes());
            cache.update(Ino(ino), |inode| inode.found_at = Some((Ino(parent), hash)));
        }
        let output = |path: &str, readers| Output { names: path.split('/').map(Into::into).collect(), readers };
        let outputs = [output("a", 2), output("a/b", 0), output("a/f/deeper", 5)];
        let found = [102, 103, 104, 105, 106].map(|ino| readers(&cache, Ino(ino), &outputs));
        assert_eq!(found, [Some(0), Some(2), None, None, None]);
    }
}
