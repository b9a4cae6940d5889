//! Works out, with hindsight, from when each change had to be seen by every node.

use std::ops::Deref;
use std::time::Duration;

use super::history::{Change, Ending, History, NEVER, Observation, Seen, Span, Time};

/// After `close`, with no `fsync`.
const DURABLE_WITHIN: Duration = Duration::from_secs(5);

pub struct Settled<'a> {
    change: &'a Change,
    /// It is known to have become durable in the session that made it. It then took effect before it was acknowledged.
    pub is_firm: bool,
    /// By then it had taken effect, for good.
    pub by: Time,
}

impl Deref for Settled<'_> {
    type Target = Change;

    fn deref(&self) -> &Change {
        self.change
    }
}

impl Settled<'_> {
    /// Whether it had taken effect for one who looks. A node sees its own changes for as long as its session lasts.
    pub fn precedes(&self, history: &History, look: Span) -> bool {
        let is_own = || {
            let both = Span { ended: look.ended, ..self.span };
            self.span.node == look.node && history.is_in_one_session(both) && !history.is_void(self.key, both)
        };
        self.by < look.began || (self.span.ended < look.began && is_own())
    }
}

fn is_firm(history: &History, index: usize) -> bool {
    let Change { key, span, .. } = history.changes[index];
    let holds_until =
        |ended| history.is_in_one_session(Span { ended, ..span }) && !history.is_void(key, Span { ended, ..span });
    // A node's changes become durable in order, so the sync of a later one covers it too.
    let later =
        history.changes[index + 1..].iter().filter(|it| it.span.node == span.node && it.span.began >= span.ended);
    let flushes = history.flushes.iter().filter(|it| it.node == span.node && it.began >= span.ended);
    let syncs = [&history.changes[index]].into_iter().chain(later).map(|it| it.synced).filter(|&at| at != NEVER);
    holds_until(span.ended)
        && (syncs.take(1).chain(flushes.map(|flush| flush.ended)).any(holds_until)
            || history
                .session_end(span)
                .is_some_and(|end| end.ending == Ending::Clean && holds_until(end.at - Duration::from_nanos(1)))
            || history.calms.iter().any(|calm| calm.start <= span.began && span.ended + DURABLE_WITHIN <= calm.end))
}

pub fn settle(history: &History) -> impl Iterator<Item = Settled<'_>> {
    history.changes.iter().enumerate().filter(|(_, change)| !change.is_refused).map(|(index, change)| {
        let is_firm = is_firm(history, index);
        Settled { change, is_firm, by: if is_firm { change.span.ended } else { NEVER } }
    })
}

/// Whatever one node has seen of another's changes is durable. Both are of one key.
pub fn note_witnesses(changes: &mut [Settled], observations: &[&Observation]) {
    for Observation { seen, span, .. } in observations {
        let values = match seen {
            Seen::Value(value) | Seen::Member(value, true) => std::slice::from_ref(value),
            Seen::Members(members) => members,
            Seen::Member(_, false) | Seen::Garbage => &[],
        };
        for &value in values {
            let mut makers = changes.iter_mut().filter(|change| change.value == value);
            // Of several that raced for one name, nobody knows whose it saw.
            if let (Some(change), None) = (makers.next(), makers.next())
                && change.span.node != span.node
            {
                change.by = change.by.min(span.ended);
            }
        }
    }
}
