//! The reference model: what programs did and saw (`history`), held against the promises of `docs/semantics.md`.
//! It does no I/O, and runs after the fact, when it is known which changes became durable.

mod collections;
mod durability;
mod failures;
pub mod history;
mod locks;
mod pages;
mod registers;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use self::durability::Settled;
use self::history::{History, Key, Observation, Seen};

/// One sentence for each promise that was broken, which starts with its kind.
pub fn violations(history: &History) -> Vec<String> {
    let mut keys = BTreeMap::<Key, (Vec<Settled>, Vec<&Observation>)>::new();
    for change in durability::settle(history) {
        keys.entry(change.key).or_default().0.push(change);
    }
    // A program whose session ends under it may be in a directory that is no longer the volume's.
    let counts = |it: &&Observation| !history.is_void(it.key, it.span) && history.is_in_one_session(it.span);
    for observation in history.observations.iter().filter(counts) {
        keys.entry(observation.key).or_default().1.push(observation);
    }
    let mut found = Vec::new();
    for (changes, observations) in keys.values_mut() {
        durability::note_witnesses(changes, observations);
        for observation in observations.iter() {
            found.extend(match &observation.seen {
                Seen::Value(value) => registers::check(history, changes, observation, *value),
                Seen::Members(members) => collections::check(history, changes, observation, members),
                &Seen::Member(member, is_there) => {
                    collections::check_member(history, changes, observation, member, is_there)
                }
                Seen::Garbage => registers::check_garbage(history, changes, observation),
            });
        }
        found.extend(collections::check_winners(changes));
    }
    let settled: Vec<_> = keys.into_values().flat_map(|(changes, _)| changes).collect();
    found.extend(collections::check_unsent(history, &settled));
    found.extend(locks::check(history));
    found.extend(pages::check(history));
    found.extend(failures::check(history));
    let overfull = history.usage.iter().filter(|(used, size)| used > size);
    found.extend(overfull.map(|(used, size)| format!("wrong count: a volume of {size} bytes held {used}")));
    found
}
