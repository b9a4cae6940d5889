//! Tells a file's path from the lookups that led to it, and which of the paths that lineage names it lies in.

use drover_model::{Ino, NodeId, pattern};
use drover_proto::control::Output;

use super::Cache;

/// Names that are stale can form a loop.
const MAX_DEPTH: usize = 256;

/// The names from the root down to `ino`, if they are all known. One that is no text comes as a wildcard.
pub fn path(cache: &Cache, mut ino: Ino) -> Option<Vec<&str>> {
    let mut names = Vec::new();
    while ino != Ino::ROOT {
        let inode = cache.get(ino).filter(|_| names.len() < MAX_DEPTH)?;
        names.push(str::from_utf8(&inode.found_as).unwrap_or(pattern::WILDCARD));
        ino = inode.found_at?.0;
    }
    names.reverse();
    Some(names)
}

fn holding<'a>(cache: &'a Cache, ino: Ino, outputs: &'a [Output]) -> impl Iterator<Item = &'a Output> {
    let path = outputs.first().and_then(|_| path(cache, ino));
    outputs.iter().filter(move |Output { names, .. }| {
        let holds = |path: &Vec<&str>| names.iter().zip(path).all(|(wanted, name)| pattern::matches(wanted, name));
        path.as_ref().is_some_and(|path| names.len() <= path.len() && holds(path))
    })
}

/// The steps that are yet to read a file, by the innermost output that holds it.
pub fn readers(cache: &Cache, ino: Ino, outputs: &[Output]) -> Option<u16> {
    holding(cache, ino, outputs).map(|output| (output.names.len(), output.readers)).max().map(|(_, readers)| readers)
}

/// The nodes on which they will read it.
pub fn nodes(cache: &Cache, ino: Ino, outputs: &[Output]) -> Vec<NodeId> {
    holding(cache, ino, outputs).flat_map(|output| output.nodes.iter().cloned()).collect()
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
            let place = (Some((Ino(parent), cache.seed.hash(name.as_bytes()))), name.as_bytes().into());
            cache.update(Ino(ino), |inode| (inode.found_at, inode.found_as) = place);
        }
        let output = |path: &str, readers, node: &str| Output {
            names: path.split('/').map(Into::into).collect(),
            readers,
            nodes: vec![node.into()],
        };
        let outputs = [output("a", 2, "x"), output("\0/b", 0, "y"), output("a/f/deeper", 5, "z")];
        let found = [102, 103, 104, 105, 106].map(|ino| readers(&cache, Ino(ino), &outputs));
        assert_eq!(found, [Some(0), Some(2), None, None, None]);
        assert_eq!(nodes(&cache, Ino(102), &outputs), ["x".into(), "y".into()]);
    }
}
