//! Appended lines and new names: each is there once, none is lost, and those that were not durable go in order.

use std::collections::BTreeSet;

use super::durability::Settled;
use super::history::{Ending, History, Item, NEVER, Observation, Seen, Span};

pub fn check(history: &History, changes: &[Settled], look: &Observation, members: &[u64]) -> Option<String> {
    let (&Observation { key, span, .. }, mut found) = (look, BTreeSet::new());
    for &member in members {
        if !found.insert(member) {
            return Some(format!("applied twice: {span} found {member} twice in {key:?}"));
        }
        if !changes.iter().any(|change| change.value == member && change.span.began < span.ended) {
            return Some(format!("wrong read: {span} found {member} in {key:?}, which nobody had put there"));
        }
    }
    let missing = changes.iter().find(|change| !found.contains(&change.value) && change.precedes(history, span))?;
    Some(format!("lost change: {span} did not find {} in {key:?}, which {} had added", missing.value, missing.span))
}

pub fn check_member(
    history: &History,
    changes: &[Settled],
    look: &Observation,
    member: u64,
    is_there: bool,
) -> Option<String> {
    let (&Observation { key, span, .. }, mut makers) = (look, changes.iter().filter(|change| change.value == member));
    if is_there {
        let message = || format!("wrong read: {span} found {member} in {key:?}, which nobody had put there");
        return (!makers.any(|change| change.span.began < span.ended)).then(message);
    }
    let missed = makers.find(|change| change.precedes(history, span))?;
    Some(format!("stale read: {span} did not find {member} in {key:?}, which {} had added", missed.span))
}

/// No two nodes both make one name.
pub fn check_winners(changes: &[Settled]) -> Option<String> {
    let mut firm = BTreeSet::new();
    let second = changes.iter().find(|change| change.is_firm && !firm.insert(change.value))?;
    Some(format!("two winners: {} made {} in {:?}, as another had", second.span, second.value, second.key))
}

/// Whether a line is in its log at the end of the run, if that was read.
fn is_kept(history: &History, line: &Settled) -> Option<bool> {
    let last = history.observations.iter().rev().find(|look| look.key == line.key)?;
    let Seen::Members(members) = &last.seen else { return None };
    (!history.is_void(line.key, Span { ended: NEVER, ..line.span })).then(|| members.contains(&line.value))
}

/// What becomes of acknowledged lines that were not durable when their session ended. A loss of power takes the
/// latest first. Otherwise they are applied or reported.
pub fn check_unsent(history: &History, changes: &[Settled]) -> Vec<String> {
    let is_line = |it: &&Settled| matches!(it.key.item, Item::Log(_)) && it.span.ended != NEVER;
    let lines = || changes.iter().filter(is_line).filter(|line| history.is_in_one_session(line.span));
    let check = |lost: &Settled| {
        let (Span { node, ended, .. }, end) = (lost.span, history.session_end(lost.span)?);
        if end.ending == Ending::PowerLoss {
            let is_later = |it: &&Settled| it.span.node == node && (ended..end.at).contains(&it.span.began);
            let kept = lines().filter(is_later).find(|line| is_kept(history, line) == Some(true))?;
            return Some(format!("out of order: the line of {} was lost, and that of {} kept", lost.span, kept.span));
        }
        let mut reboots = history.session_ends.iter().filter(|it| it.node == node && it.ending == Ending::PowerLoss);
        let is_excused = history.reports.contains(&end.name) || reboots.any(|reboot| reboot.at > end.at);
        (!is_excused).then(|| format!("lost change: the line of {} was neither applied nor reported", lost.span))
    };
    lines().filter(|line| line.by == NEVER && is_kept(history, line) == Some(false)).filter_map(check).collect()
}
