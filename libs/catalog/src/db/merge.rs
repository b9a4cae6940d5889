//! Turns the changes that clients make to an inode jointly into plain ones, which are then checked and stored as usual.

use drover_model::{Attr, Change, Extent, Ino, Mutation, NameHash, Timestamp};
use drover_proto::session::Key;

use super::Files;

/// Clocks differ, and changes arrive out of order. Each must move the time on all the same, or it would go unnoticed.
fn later(stored: Timestamp, own: Timestamp) -> Timestamp {
    let next = match stored.nanos {
        999_999_999.. => (stored.seconds.saturating_add(1), 0),
        nanos => (stored.seconds, nanos + 1),
    };
    own.max(next.into())
}

/// Replaces each `Merge` and `Append`, and returns the inodes that they were for. `holds` says whether the session
/// has a key, or a part that covers it, exclusively.
pub fn resolve_merges(files: &Files, mutation: &mut Mutation, holds: impl Fn(Key) -> bool) -> Result<Vec<Ino>, String> {
    let mut merged = Vec::new();
    for index in 0..mutation.changes.len() {
        if let Change::Merge { ino, attr } = mutation.changes[index] {
            let attr = resolve(files, &mut mutation.changes, ino, attr.ctime, &holds)?;
            mutation.changes[index] = Change::SetAttr { ino, attr };
            merged.push(ino);
        }
    }
    Ok(merged)
}

fn resolve(
    files: &Files,
    changes: &mut [Change],
    merged: Ino,
    time: Timestamp,
    holds: impl Fn(Key) -> bool,
) -> Result<Attr, String> {
    let require = |key| if holds(key) { Ok(()) } else { Err(format!("the session has no exclusive lease on {key:?}")) };
    let mut attr = *files.inodes.get(merged).ok_or_else(|| format!("{merged:?} does not exist"))?;
    let mut entries: Vec<(NameHash, Option<Ino>)> = Vec::new();
    let mut lease = Key::Joint(merged);
    for change in changes {
        match *change {
            Change::SetEntry { dir, ref name, ino } if dir == merged => {
                let hash = files.seed.hash(name);
                require(Key::entry(dir, hash))?;
                let earlier = entries.iter().rfind(|(other, _)| *other == hash).map(|&(_, ino)| ino);
                attr.replace_entry(earlier.unwrap_or_else(|| files.lookup(dir, name)), ino);
                entries.push((hash, ino));
            }
            Change::Map { ino, extent } if ino == merged => {
                require(Key::Part(ino, extent.start, extent.end()))?;
                attr.size = attr.size.max(extent.end());
            }
            Change::Append { ino, extent } if ino == merged => {
                let extent = Extent { start: attr.size, ..extent };
                (*change, attr.size, lease) = (Change::Map { ino, extent }, extent.end(), Key::Tail(ino));
            }
            Change::SetAttr { ino, .. } | Change::SetXattr { ino, .. } | Change::Unmap { ino, .. } if ino == merged => {
                return Err(format!("that change to {merged:?} cannot be made jointly"));
            }
            _ => {}
        }
    }
    require(lease)?;
    let time = later(attr.ctime, time);
    Ok(Attr { version: attr.version.saturating_add(1), mtime: time, ctime: time, ..attr })
}
