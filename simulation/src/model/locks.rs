//! Two programs never have one exclusive lock at once.

use super::history::History;

pub fn check(history: &History) -> Vec<String> {
    let mut turns = history.locked.clone();
    turns.retain(|&(era, span)| !history.is_restored(era, span));
    turns.sort_by_key(|(era, span)| (*era, span.began));
    let overlapping =
        turns.array_windows().filter(|[(era, first), (next, second)]| era == next && second.began < first.ended);
    overlapping.map(|[(_, first), (_, second)]| format!("two holders: {first} and {second} had the lock")).collect()
}
