//! The simulation's part of `make test`.

use std::process::{Command, Output};

use drover_model::planted::{Bug, VARIABLE};
use serde_json::Value;

fn simulation(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_drover-simulation"));
    command.args(args.split(' ')).env_remove(VARIABLE);
    command
}

fn report(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

fn passes(args: &str) -> Value {
    let output = simulation(args).output().unwrap();
    let (report, said) = (report(&output), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{said}{:#}", report["violations"]);
    report
}

#[test]
fn two_hundred_seeds_break_no_promise() {
    let report = passes("batch --seeds=200 --faults=10");
    let faults = report["faults"].as_object().unwrap();
    assert_eq!(faults.values().filter_map(Value::as_u64).sum::<u64>(), 2000);
    assert!(faults.len() >= 30, "some kind of fault never came: {faults:?}");
    assert!(report["changes"].as_u64() > Some(5000) && report["reads"].as_u64() > Some(5000), "{report}");
}

#[test]
fn a_seed_gives_the_same_run_byte_for_byte() {
    let trace = |seed| simulation(&format!("replay --seed={seed} --faults=40 --show=debug")).output().unwrap().stdout;
    let [first, again, other] = [1, 1, 2].map(|seed| String::from_utf8(trace(seed)).unwrap());
    assert_eq!(first.matches(" begins: ").count(), 40);
    assert_eq!(first.lines().zip(again.lines()).find(|(first, again)| first != again), None);
    assert!(first == again && first != other);
}

macro_rules! cases {
    ($($name:ident,)*) => {$(
        #[test]
        fn $name() {
            super::passes(&format!("case {} --show=report", stringify!($name)));
        }
    )*};
}

mod case {
    cases! {
        dead_nodes,
        slow_restart,
        no_operator,
        rebooted_holder,
        grown_block,
        late_stat,
        too_few_nodes,
        deposed_leader,
        close_while_reconnecting,
        brief_unmount,
        unmount_while_opening,
        repeated_open,
        unsent_space,
        slow_backup,
        crowded_failover,
        locked_directory,
        unconfirmed_sync,
        torn_sync,
        crashed_append,
        shared_page,
        followed_stream,
    }
}

/// Seeds are tried until one shows the bug, so a change of the product does not call for new ones.
fn is_caught(bug: Bug, kind: &str) {
    is_caught_by(simulation("batch --seeds=200 --faults=40 --until").arg(kind), bug, kind);
}

#[test]
fn a_case_catches_a_cached_name_that_is_used_while_it_waits_to_be_dropped() {
    is_caught_by(&mut simulation("case locked_directory --show=report"), Bug::OpenDirectory, "stale read");
}

#[test]
fn a_case_catches_a_request_that_is_applied_twice() {
    is_caught_by(&mut simulation("case crashed_append --show=report"), Bug::RepeatedRequest, "applied twice");
}

#[test]
fn a_case_catches_a_page_that_is_written_back_whole() {
    is_caught_by(&mut simulation("case shared_page --show=report"), Bug::WholePages, "stale read");
}

#[test]
fn a_case_catches_a_read_that_passes_older_pages_or_an_older_size() {
    for bug in [Bug::EarlyRead, Bug::UntoldSize] {
        is_caught_by(&mut simulation("case followed_stream --show=report"), bug, "out of order");
    }
}

fn is_caught_by(command: &mut Command, bug: Bug, kind: &str) {
    let violations = report(&command.env(VARIABLE, format!("{bug:?}")).output().unwrap())["violations"].take();
    assert!(violations.as_array().unwrap().iter().any(|it| it.as_str().unwrap().starts_with(kind)), "{violations:#}");
}

macro_rules! planted {
    ($($name:ident: $bug:ident as $kind:literal,)*) => {$(
        #[test]
        fn $name() {
            super::is_caught(super::Bug::$bug, $kind);
        }
    )*};
}

mod catches {
    planted! {
        a_lease_handed_over_before_its_sync: EarlyHandover as "stale read",
        a_sync_with_too_few_copies: SkippedCopy as "lost data",
        a_copy_that_was_never_synced: SkippedSync as "lost data",
        a_read_with_no_checksum: UncheckedRead as "wrong read",
        a_name_that_two_nodes_lease_at_once: SharedPart as "stale read",
        garbage_that_stays: KeptGarbage as "garbage",
    }
}
