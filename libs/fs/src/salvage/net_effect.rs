//! What a series of mutations comes to: how each inode ends, and which names it gains and loses. It does no I/O.

use std::collections::BTreeMap;

use drover_model::{Attr, Bytes, Change, ExtentMap, Ino, Mutation};
use rustc_hash::FxHashMap;

use crate::local::journal::Place;
use crate::ranges::RangeSet;

/// Names that are stale can form a loop.
const MAX_DEPTH: usize = 256;

/// A name in a directory.
pub type Slot = (Ino, Bytes);

#[derive(Default)]
pub struct Edit {
    pub created: bool,
    /// Whether more than its names, or a directory's entries, changed.
    pub edited: bool,
    /// The version that the first change was made to.
    pub base: u64,
    pub attr: Attr,
    pub target: Option<Bytes>,
    pub xattrs: BTreeMap<Bytes, Option<Bytes>>,
    /// The bytes that were written or made a hole.
    pub changed: RangeSet,
    pub extents: ExtentMap,
}

/// A rename, or with one side absent a link or a removal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub ino: Ino,
    pub from: Option<Slot>,
    pub to: Option<Slot>,
}

#[derive(Clone, Copy)]
pub struct Occupants {
    pub before: Option<Ino>,
    pub after: Option<Ino>,
}

#[derive(Default)]
pub struct NetEffect {
    pub inodes: BTreeMap<Ino, Edit>,
    pub slots: BTreeMap<Slot, Occupants>,
    /// In the order in which each inode was first named or unnamed. A name that is replaced has no removal of its own.
    pub moves: Vec<Move>,
    /// The inodes that lose their name to another, by that name.
    pub replaced: BTreeMap<Slot, Ino>,
    /// The last name that each inode had.
    places: FxHashMap<Ino, Slot>,
}

/// Each name that a mutation sets, with what it led to before and after. Only the second is recorded, but an inode
/// that loses a name has its attributes set.
fn renamings(mutation: &Mutation) -> Vec<(Slot, Occupants)> {
    let (mut entries, mut touched) = (Vec::new(), Vec::new());
    for change in &mutation.changes {
        match change {
            Change::SetEntry { dir, name, ino } => entries.push(((*dir, name.clone()), *ino)),
            Change::SetAttr { ino, .. } => touched.push(*ino),
            _ => {}
        }
    }
    let is_named = |ino: &Ino| entries.iter().any(|&((dir, _), after)| dir == *ino || after == Some(*ino));
    let unnamed = touched.into_iter().find(|ino| !is_named(ino));
    let is_whiteout = |left| mutation.changes.iter().any(|it| matches!(it, Change::Create { ino, .. } if *ino == left));
    let before = match entries[..] {
        [(_, left), (_, source)] => [source, left.filter(|&left| !is_whiteout(left)).or(unnamed)],
        _ => [unnamed, None],
    };
    entries.into_iter().zip(before).map(|((slot, after), before)| (slot, Occupants { before, after })).collect()
}

impl NetEffect {
    pub fn of(places: &[Place], mutations: &[Mutation]) -> Self {
        let places = places.iter().map(|place| (place.ino, (place.dir, place.name.clone()))).collect();
        let (mut net, mut order) = (Self { places, ..Self::default() }, Vec::new());
        for mutation in mutations {
            let renamings = renamings(mutation);
            mutation.changes.iter().for_each(|change| net.add(change, renamings.is_empty()));
            for (slot, occupants) in renamings {
                order.extend([occupants.before, occupants.after].into_iter().flatten());
                net.places.extend(occupants.after.map(|ino| (ino, slot.clone())));
                net.slots.entry(slot).or_insert(occupants).after = occupants.after;
            }
        }
        net.pair_names(order);
        net
    }

    fn add(&mut self, change: &Change, names_stay: bool) {
        let ino = match change {
            Change::Create { ino, .. }
            | Change::SetAttr { ino, .. }
            | Change::Merge { ino, .. }
            | Change::SetXattr { ino, .. }
            | Change::Map { ino, .. }
            | Change::Append { ino, .. }
            | Change::Unmap { ino, .. } => *ino,
            Change::SetEntry { .. } | Change::Lock { .. } | Change::Unlock { .. } | Change::Seal { .. } => return,
        };
        let edit = self.inodes.entry(ino).or_default();
        edit.edited |= names_stay;
        match change {
            Change::Create { attr, target, .. } => {
                (edit.created, edit.attr, edit.target) = (true, attr.newborn(), target.clone())
            }
            Change::SetAttr { attr, .. } | Change::Merge { attr, .. } => {
                if edit.attr.version == 0 {
                    edit.base = attr.version.saturating_sub(1);
                }
                edit.attr = Attr { born: edit.attr.born, ..*attr };
            }
            Change::SetXattr { name, value, .. } => drop(edit.xattrs.insert(name.clone(), value.clone())),
            Change::Map { extent, .. } | Change::Append { extent, .. } => {
                edit.changed.insert(extent.range());
                edit.extents.map(*extent);
            }
            Change::Unmap { start, end, .. } => {
                edit.changed.insert(*start..*end);
                edit.extents.unmap(*start..*end);
            }
            _ => {}
        }
    }

    fn pair_names(&mut self, order: Vec<Ino>) {
        let mut names = FxHashMap::<Ino, [Vec<&Slot>; 2]>::default();
        for (slot, occupants) in self.slots.iter().filter(|(_, it)| it.before != it.after) {
            for (side, ino) in [occupants.before, occupants.after].into_iter().enumerate() {
                ino.into_iter().for_each(|ino| names.entry(ino).or_default()[side].push(slot));
            }
        }
        for ino in order {
            let [mut lost, mut gained] = names.remove(&ino).unwrap_or_default();
            while !(lost.is_empty() && gained.is_empty()) {
                match (lost.pop().cloned(), gained.pop().cloned()) {
                    (Some(from), None) if self.slots[&from].after.is_some() => drop(self.replaced.insert(from, ino)),
                    (from, to) => self.moves.push(Move { ino, from, to }),
                }
            }
        }
    }

    /// Where an inode was last seen. One of which that is not known gets a name in the root.
    pub fn place(&self, ino: Ino) -> Slot {
        self.places.get(&ino).cloned().unwrap_or_else(|| (Ino::ROOT, numbered_name(ino)))
    }

    /// The directories from below the root down to `dir`, each with its name.
    pub fn trail(&self, mut dir: Ino) -> Vec<(Ino, Bytes)> {
        let mut trail = Vec::new();
        while dir != Ino::ROOT && trail.len() < MAX_DEPTH {
            let (parent, name) = self.place(dir);
            trail.push((std::mem::replace(&mut dir, parent), name));
        }
        trail.reverse();
        trail
    }

    /// For people to read.
    pub fn path(&self, (dir, name): &Slot) -> String {
        let names = self.trail(*dir).into_iter().map(|(_, name)| name).chain([name.clone()]);
        names.map(|name| format!("/{}", String::from_utf8_lossy(&name).replace(char::is_control, "?"))).collect()
    }
}

pub fn numbered_name(ino: Ino) -> Bytes {
    format!("inode-{}", ino.0).into_bytes().into()
}

#[cfg(test)]
mod tests {
    use drover_model::Kind;

    use super::*;

    const A: Ino = Ino::new(1, Kind::File);
    const B: Ino = Ino::new(2, Kind::File);

    fn slot(name: &str) -> Option<Slot> {
        Some((Ino::ROOT, name.as_bytes().into()))
    }

    /// Sets names in the root, and the attributes of `touched`.
    fn naming(entries: &[(&str, Option<Ino>)], touched: &[Ino]) -> Mutation {
        let entry = |&(name, ino): &(&str, _)| Change::SetEntry { dir: Ino::ROOT, name: name.as_bytes().into(), ino };
        let attr = |&ino| Change::SetAttr { ino, attr: Attr { version: 5, ..Attr::default() } };
        let changes = entries.iter().map(entry).chain(touched.iter().chain([&Ino::ROOT]).map(attr)).collect();
        Mutation { sequence: 0, charged_bytes: 0, changes }
    }

    fn rename(from: &str, to: &str, touched: &[Ino]) -> Mutation {
        naming(&[(from, None), (to, Some(touched[0]))], touched)
    }

    #[test]
    fn a_draft_that_is_renamed_into_place_only_replaces_its_target() {
        let net = NetEffect::of(&[], &[naming(&[("draft", Some(B))], &[]), rename("draft", "file", &[B, A])]);
        assert_eq!(net.moves, [Move { ino: B, from: None, to: slot("file") }]);
        assert_eq!(Vec::from_iter(net.replaced), [(slot("file").unwrap(), A)]);
        assert!(net.inodes[&A].base == 4 && !net.inodes[&A].edited);
    }

    #[test]
    fn a_swap_through_a_third_name_is_an_exchange() {
        let slowly = [rename("a", "spare", &[A]), rename("b", "a", &[B]), rename("spare", "b", &[A])];
        let expected =
            [Move { ino: A, from: slot("a"), to: slot("b") }, Move { ino: B, from: slot("b"), to: slot("a") }];
        assert_eq!(NetEffect::of(&[], &slowly).moves, expected);
        assert_eq!(NetEffect::of(&[], &[naming(&[("a", Some(B)), ("b", Some(A))], &[A, B])]).moves, expected);
    }

    #[test]
    fn a_whiteout_is_a_new_file_under_the_old_name() {
        let mut rename = naming(&[("a", Some(B)), ("b", Some(A))], &[A]);
        rename.changes.push(Change::Create { ino: B, attr: Attr::default(), target: None });
        let expected = [Move { ino: A, from: slot("a"), to: slot("b") }, Move { ino: B, from: None, to: slot("a") }];
        assert_eq!(NetEffect::of(&[], &[rename]).moves, expected);
    }

    #[test]
    fn a_file_that_is_renamed_and_removed_loses_its_first_name() {
        let net = NetEffect::of(&[], &[rename("a", "b", &[A]), naming(&[("b", None)], &[A])]);
        assert_eq!(net.moves, [Move { ino: A, from: slot("a"), to: None }]);
    }
}
