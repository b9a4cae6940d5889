//! A read gives a value that was written, whole, and none that had been replaced before the read began.

use super::durability::Settled;
use super::history::{Ending, History, Observation};

pub fn check(history: &History, changes: &[Settled], read: &Observation, value: u64) -> Option<String> {
    let Observation { key, span, .. } = *read;
    let source = changes.iter().find(|change| change.value == value && change.span.began < span.ended);
    if source.is_none() && value != 0 {
        return Some(format!("wrong read: {span} found {value} in {key:?}, which nobody had written there"));
    }
    let replaces =
        |later: &&Settled| source.is_none_or(|source| source.by < later.span.began) && later.precedes(history, span);
    let newer = changes.iter().rev().find(replaces)?;
    Some(format!("stale read: {span} found {value} in {key:?}, though {} had written {}", newer.span, newer.value))
}

/// A program that is given up between writing a file and renaming it learns of that only from an `fsync`.
pub fn check_garbage(history: &History, changes: &[Settled], read: &Observation) -> Option<String> {
    let lost_bytes = |change: &Settled| {
        let lasted = change.prepared..change.span.ended.min(read.span.ended);
        let mut ends = history.session_ends.iter().filter(|end| end.node == change.span.node);
        change.prepared < change.span.began && ends.any(|end| end.ending == Ending::Unsent && lasted.contains(&end.at))
    };
    let message = || format!("wrong read: {} found bytes in {:?} that nobody wrote so", read.span, read.key);
    (!changes.iter().any(lost_bytes)).then(message)
}
