//! A call fails, and a session ends, only as the manual says that a fault may make it.

use std::ops::Range;
use std::time::Duration;

use super::history::{Effect, Ending, Failure, History, SessionEnd, Time};

/// A call gives up a little early rather than begin an attempt that it has no time for.
const TIMEOUT_SLACK: Duration = Duration::from_secs(1);
/// For the news that room is back to reach a writer.
const AFTERMATH: Duration = Duration::from_secs(10);

fn may_have(history: &History, effect: Effect, during: Range<Time>) -> bool {
    let mut faults = history.faults.iter().filter(|fault| fault.effects.contains(&effect));
    faults.any(|fault| fault.lasted.start < during.end && during.start < fault.lasted.end.saturating_add(AFTERMATH))
}

/// When the last change began that `node` synced before `at`.
fn last_sign_of_life(history: &History, node: usize, at: Time) -> Option<Time> {
    history.changes.iter().rev().find(|it| it.span.node == node && it.synced < at).map(|change| change.span.began)
}

fn is_excused(history: &History, &Failure { span, effect, .. }: &Failure) -> bool {
    let had_ended = |end: &SessionEnd| end.node == span.node && end.at < span.ended;
    let restored = |(_, lasted): &(u32, Range<Time>)| span.overlaps(lasted);
    match effect {
        None => false,
        Some(Effect::Wait) => {
            span.ended + TIMEOUT_SLACK >= span.began + history.io_timeout
                && may_have(history, Effect::Wait, span.began..span.ended)
        }
        // The next `fsync` of a file tells of its lost changes, however much later that is.
        Some(Effect::SessionLoss) => {
            history.session_ends.iter().filter(|end| had_ended(end)).nth(1).is_some()
                || history.restores.iter().any(restored)
        }
        Some(Effect::DataLoss) => {
            let since = last_sign_of_life(history, span.node, span.began).unwrap_or_default();
            may_have(history, Effect::DataLoss, since..span.ended)
        }
        Some(effect) => may_have(history, effect, span.began..span.ended),
    }
}

fn check_session(history: &History, end: &SessionEnd) -> Option<String> {
    let earlier = history.session_ends.iter().rev().find(|it| it.node == end.node && it.at < end.at)?;
    let since = last_sign_of_life(history, end.node, end.at).unwrap_or_default();
    // The first session after a reboot takes the place of none.
    let is_excused = [earlier.ending, end.ending].contains(&Ending::PowerLoss)
        || may_have(history, Effect::SessionLoss, since..end.at);
    let at = end.at.as_secs_f64();
    (!is_excused).then(|| format!("needless failure: node-{} lost its session at {at:.6} s", end.node))
}

pub fn check(history: &History) -> Vec<String> {
    let calls = history.failures.iter().filter(|failure| !is_excused(history, failure));
    let calls = calls.map(|failure| format!("needless failure: on {}, {}", failure.span, failure.message));
    calls.chain(history.session_ends.iter().filter_map(|end| check_session(history, end))).collect()
}
