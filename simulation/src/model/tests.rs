//! Small histories, on either side of each rule.

use super::history::*;
use super::violations;

const PAGE: Key = Key { era: 0, item: Item::Page(0) };
const LOG: Key = Key { era: 0, item: Item::Log(0) };

fn at(second: u64) -> Time {
    Time::from_secs(second)
}

fn span(node: usize, second: u64) -> Span {
    Span { node, began: at(second), ended: at(second) + Time::from_millis(100) }
}

impl History {
    fn change(mut self, key: Key, value: u64, span: Span, is_synced: bool) -> Self {
        let synced = if is_synced { span.ended } else { NEVER };
        self.changes.push(Change { key, value, span, prepared: span.began, synced, is_refused: false });
        self
    }

    fn see(mut self, key: Key, seen: Seen, span: Span) -> Self {
        self.observations.push(Observation { key, seen, span });
        self
    }

    fn end(mut self, node: usize, second: u64, ending: Ending) -> Self {
        self.session_ends.push(SessionEnd { node, at: at(second), ending, name: "report".into() });
        self
    }

    fn kinds(&self) -> Vec<String> {
        violations(self).iter().map(|found| found.split(':').next().unwrap().to_owned()).collect()
    }
}

#[test]
fn an_old_value_may_come_back_only_if_the_new_one_was_never_durable() {
    let rolled_back = |is_synced, is_witnessed: bool| {
        let history = History::default().change(PAGE, 1, span(1, 1), true).change(PAGE, 2, span(1, 2), is_synced);
        let history = history.see(PAGE, Seen::Value(2), span(1 + usize::from(is_witnessed), 3));
        history.end(1, 4, Ending::PowerLoss).see(PAGE, Seen::Value(1), span(2, 5)).kinds()
    };
    assert!(rolled_back(false, false).is_empty());
    assert_eq!([rolled_back(true, false), rolled_back(false, true)], [["stale read"]; 2]);
}

#[test]
fn a_later_sync_or_five_calm_seconds_make_a_change_firm() {
    let unsynced = || History::default().change(PAGE, 1, span(1, 1), false).see(PAGE, Seen::Value(0), span(2, 2));
    assert!(unsynced().kinds().is_empty());
    assert_eq!(unsynced().change(LOG, 2, span(1, 3), true).kinds(), ["stale read"]);
    let calm_until = |second| History { calms: vec![at(0)..at(second)], ..unsynced() }.kinds().len();
    assert_eq!([6, 7].map(calm_until), [0, 1]);
}

#[test]
fn bytes_that_nobody_wrote_are_wrong() {
    for seen in [Seen::Garbage, Seen::Value(7), Seen::Members(vec![7])] {
        assert_eq!(History::default().see(PAGE, seen, span(1, 1)).kinds(), ["wrong read"]);
    }
}

#[test]
fn unsent_lines_go_from_the_end_or_are_reported() {
    let left = |members: &[u64], ending| {
        let history = History::default().change(LOG, 1, span(1, 1), false).change(LOG, 2, span(1, 2), false);
        history.end(1, 3, ending).see(LOG, Seen::Members(members.into()), span(2, 4))
    };
    assert!(left(&[1], Ending::PowerLoss).kinds().is_empty());
    assert_eq!(left(&[2], Ending::PowerLoss).kinds(), ["out of order"]);
    assert_eq!(left(&[1, 2, 2], Ending::PowerLoss).kinds(), ["applied twice"]);
    assert_eq!(left(&[1], Ending::Unsent).kinds(), ["lost change"]);
    assert!(History { reports: ["report".into()].into(), ..left(&[1], Ending::Unsent) }.kinds().is_empty());
}

#[test]
fn a_name_is_found_from_when_it_is_made_and_not_before() {
    let names = Key { era: 0, item: Item::Names(0) };
    let made = || History::default().change(names, 1, span(1, 2), true);
    let kinds = |is_there, second| made().see(names, Seen::Member(1, is_there), span(2, second)).kinds();
    assert!(kinds(false, 1).is_empty() && kinds(true, 3).is_empty());
    assert_eq!([kinds(true, 1), kinds(false, 3)], [["wrong read"], ["stale read"]]);
}

#[test]
fn a_name_and_a_lock_go_to_one_node() {
    let names = Key { era: 0, item: Item::Names(0) };
    let both = History::default().change(names, 1, span(1, 1), true).change(names, 1, span(2, 2), true);
    assert_eq!(both.kinds(), ["two winners"]);
    let locked = |second| History { locked: vec![(0, span(1, 1)), (0, span(2, second))], ..History::default() }.kinds();
    assert_eq!([locked(1), locked(2)], [vec!["two holders"], vec![]]);
}

#[test]
fn a_header_comes_before_its_record_only_if_their_writer_was_given_up() {
    let followed = |is_whole| History {
        followings: vec![Following { era: 0, writer: 1, span: span(2, 5), is_whole }],
        ..History::default()
    };
    assert!(followed(true).kinds().is_empty() && followed(false).end(1, 3, Ending::Unsent).kinds().is_empty());
    assert_eq!(followed(false).end(1, 3, Ending::PowerLoss).kinds(), ["out of order"]);
}

#[test]
fn what_was_preallocated_counts_and_can_be_written() {
    let kinds = |lacking, ran_out| {
        let reservations = vec![Reservation { era: 0, span: span(1, 1), lacking, ran_out }];
        History { reservations, ..History::default() }.kinds()
    };
    assert_eq!(
        [kinds(0, false), kinds(1, false), kinds(0, true)],
        [vec![], vec!["wrong count"], vec!["needless failure"]]
    );
}

#[test]
fn a_call_times_out_only_under_a_fault_and_after_its_whole_wait() {
    let needless = |waited, effect| {
        let span = Span { node: 1, began: at(0), ended: at(waited) };
        let failures = vec![Failure { span, effect: Some(Effect::Wait), message: String::new() }];
        let faults = vec![Fault { kind: None, effects: vec![effect], lasted: at(0)..at(60) }];
        History { io_timeout: at(10), failures, faults, ..History::default() }.kinds().len()
    };
    assert_eq!([needless(10, Effect::Wait), needless(5, Effect::Wait), needless(10, Effect::DataLoss)], [0, 1, 1]);
}
