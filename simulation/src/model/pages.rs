//! A reader with an open file sees one node's writes in their order, and space that was set aside can be written.

use super::history::{Ending, Following, History, Reservation, SessionEnd};

fn check_following(history: &History, &Following { era, writer, span, is_whole }: &Following) -> Option<String> {
    // A writer that is given up between a record and its header learns of that only from an `fsync`.
    let lost_record = |end: &SessionEnd| end.node == writer && end.ending == Ending::Unsent && end.at < span.ended;
    let is_excused = || history.is_restored(era, span) || history.session_ends.iter().any(lost_record);
    (!is_whole && history.is_in_one_session(span) && !is_excused())
        .then(|| format!("out of order: {span} found a header of node-{writer} before its record"))
}

fn check_reservation(history: &History, &Reservation { era, span, lacking, ran_out }: &Reservation) -> Option<String> {
    let found = match (lacking, ran_out) {
        (0, false) => return None,
        (0, true) => format!("needless failure: {span} had no room in what it had preallocated"),
        _ => format!("wrong count: {lacking} bytes that {span} had preallocated did not count"),
    };
    (history.is_in_one_session(span) && !history.is_restored(era, span)).then_some(found)
}

pub fn check(history: &History) -> impl Iterator<Item = String> {
    let order = history.followings.iter().filter_map(|following| check_following(history, following));
    order.chain(history.reservations.iter().filter_map(|reservation| check_reservation(history, reservation)))
}
