//! Decides when a backup is due, which nodes get it, and which backups are still worth their room.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use drover_model::Timestamp;
use drover_planner::BackupHolder;
use drover_proto::backup::{age_of_cluster, is_saved, is_scheduled};

pub const COPIES: usize = 3;
/// Of the backups in one such stretch of the cluster's running time, only the newest can stay, and only for the latest
/// two stretches. So the last two backups stay, with the last of the hour before, and of the day before.
const STRETCHES_MILLIS: [u128; 3] = [1, 3_600_000, 86_400_000];
/// For how long a restore can be undone.
const SAVED_FOR: Duration = Duration::from_secs(7 * 86_400);
/// In a run of restores, the first ones replaced what the user had, and the last ones what was done since.
const FIRST_SAVED: usize = 8;
const LAST_SAVED: usize = 24;

/// Whether a backup that a restore saved is too old to go back to, now that there is `latest`.
pub fn has_expired(saved: &str, latest: &str) -> bool {
    age_of_cluster(saved).zip(age_of_cluster(latest)).is_some_and(|(then, now)| now > then + SAVED_FOR)
}

/// Those of `names` that are not worth their room any more.
pub fn surplus(names: &BTreeSet<String>) -> impl Iterator<Item = &String> {
    let ours = || names.iter().rev().filter(|name| is_scheduled(name));
    let mut kept = HashSet::new();
    for millis in STRETCHES_MILLIS {
        // The backups of an earlier release count as made at the start, one after the other.
        let stretch = |name: &'_ String| match age_of_cluster(name) {
            None if millis == 1 => Err(name.clone()),
            age => Ok(age.unwrap_or_default().as_millis() / millis),
        };
        let mut seen = HashSet::new();
        kept.extend(ours().filter(|name| !is_saved(name) && seen.insert(stretch(name))).take(2));
    }
    let latest = ours().next().map_or("", String::as_str);
    let saved = || ours().filter(|name| is_saved(name) && !has_expired(name, latest));
    kept.extend(saved().take(LAST_SAVED).chain(saved().rev().take(FIRST_SAVED)));
    ours().filter(move |name| !kept.contains(name))
}

/// The time of day can only bring a backup forward, as it may have been set. It counts for the time before this run.
pub fn has_aged(last: Option<Timestamp>, now: Timestamp, running: Duration, interval: Duration) -> bool {
    running >= interval || last.is_none_or(|last| now.seconds.abs_diff(last.seconds) >= interval.as_secs())
}

pub fn latest(holders: &[BackupHolder]) -> &str {
    holders.iter().filter_map(|holder| holder.backups.last()).max().map_or("", String::as_str)
}

/// The nodes to try, in order: over as many failure domains as there are, and otherwise those that have backups.
pub fn takers(holders: &[BackupHolder]) -> Vec<&BackupHolder> {
    let mut willing: Vec<_> = holders.iter().filter(|holder| holder.takes_more).collect();
    willing.sort_by_key(|holder| std::cmp::Reverse(holder.staying.last()));
    let mut domains = HashSet::new();
    let (first, rest): (Vec<_>, Vec<_>) = willing.into_iter().partition(|holder| domains.insert(holder.domain));
    first.into_iter().chain(rest).take(4 * COPIES).collect()
}

/// The latest backup and those that restores saved, each with the copies that it lacks on devices that are staying.
pub fn lacking(holders: &[BackupHolder]) -> Vec<(String, usize)> {
    let names: BTreeSet<String> = holders.iter().flat_map(|holder| &holder.backups).cloned().collect();
    let (gone, wanted): (HashSet<_>, _) = (surplus(&names).collect(), takers(holders).len().min(COPIES));
    let needed =
        names.iter().rev().filter(|&name| Some(name) == names.last() || is_saved(name) && !gone.contains(name));
    let held = |name| holders.iter().filter(|it| it.staying.contains(name) || (!it.reports && it.takes_more)).count();
    needed.map(|name| (name.clone(), wanted.saturating_sub(held(name)))).filter(|&(_, lack)| lack > 0).collect()
}

#[cfg(test)]
mod tests {
    use drover_proto::backup::name_after;

    use super::*;

    fn at(seconds: i64) -> Timestamp {
        Timestamp { seconds, nanos: 0 }
    }

    /// Makes the next backup, and prunes.
    fn make(names: &mut BTreeSet<String>, elapsed_seconds: u64, clock: i64, saved: bool) -> String {
        let last = names.iter().rfind(|name| is_scheduled(name)).map_or("", String::as_str);
        let name = name_after(last, Duration::from_secs(elapsed_seconds), at(clock), saved);
        assert!(name.as_str() > last && is_saved(&name) == saved, "{name} follows {last}");
        names.insert(name.clone());
        let gone: Vec<String> = surplus(names).cloned().collect();
        names.retain(|name| !gone.contains(name));
        name
    }

    #[test]
    fn the_last_two_backups_stay_with_those_that_closed_the_hour_and_the_day_before() {
        let mut names = BTreeSet::from(["by-hand".to_owned()]);
        (600..86_400 + 3 * 3600).step_by(600).for_each(|clock| drop(make(&mut names, 600, clock, false)));
        let kept = ["01T235000Z", "02T015000Z", "02T024000Z", "02T025000Z"].map(|end| format!("197001{end}"));
        let dates: Vec<_> = names.iter().filter_map(|name| name.rsplit('-').next()).collect();
        assert_eq!(dates, [&["hand".to_owned()], &kept[..]].concat());
    }

    #[test]
    fn the_order_of_backups_owes_nothing_to_the_clock() {
        let old = ["catalog-20990101T000000Z", "catalog-20990101T010000Z"].map(String::from);
        let mut names = BTreeSet::from(old.clone());
        let mut before = old[1].clone();
        for clock in [5000, 5000, i64::MAX, 4_000_000_000, -7, 0] {
            let name = make(&mut names, 0, clock, false);
            assert_eq!(names, [std::mem::replace(&mut before, name.clone()), name].into());
        }
    }

    #[test]
    fn what_a_restore_saved_outlasts_later_backups_and_restores_for_a_week() {
        let mut names = BTreeSet::new();
        let first = make(&mut names, 1, 0, true);
        (0..200).for_each(|round| drop(make(&mut names, 1000, 0, round % 2 == 0)));
        assert!(names.contains(&first) && names.len() <= FIRST_SAVED + LAST_SAVED + 4);
        make(&mut names, SAVED_FOR.as_secs() + 1, 0, false);
        assert!(!names.iter().any(|name| is_saved(name)));
    }

    #[test]
    fn no_clock_puts_a_backup_off() {
        let due = |last: Option<i64>, running| {
            has_aged(last.map(at), at(1000), Duration::from_secs(running), Duration::from_secs(100))
        };
        assert!(due(None, 0) && due(Some(900), 0) && due(Some(5000), 0) && due(Some(1000), 100));
        assert!(!due(Some(950), 50));
    }
}
