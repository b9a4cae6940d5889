//! One conformance suite for every engine.

use drover_catalog::Engine;
use drover_catalog::engine::{Embedded, EngineError, MAX_BATCH_BYTES, MAX_BATCH_OPS, WriteBatch};

fn keys(engine: &impl Engine, range: std::ops::Range<&str>, limit: usize) -> Vec<String> {
    engine.scan(range, limit).unwrap().into_iter().map(|(key, _)| key).collect()
}

fn puts(keys: impl IntoIterator<Item = impl Into<String>>) -> WriteBatch {
    WriteBatch { puts: keys.into_iter().map(|key| (key.into(), vec![0, 255])).collect(), deletes: Vec::new() }
}

/// `handle` gives a new handle on one storage, which starts empty.
pub fn conform<E: Engine>(handle: impl Fn() -> E) {
    let engine = handle();
    assert!(keys(&engine, "".."~", 10).is_empty());
    assert_eq!((engine.confirm(), engine.commit(&puts(["a"]))), (Err(EngineError::Deposed), Err(EngineError::Deposed)));
    engine.take_over().unwrap();
    scans_are_ordered_and_deletes_take_ranges(&engine);
    a_batch_that_breaks_a_rule_changes_nothing(&engine);
    commits_from_many_threads_all_happen(&engine);
    only_the_latest_token_commits(engine, &handle);
}

fn scans_are_ordered_and_deletes_take_ranges(engine: &impl Engine) {
    engine.commit(&puts(["b", "a/2", "a", "a/10", "c"])).unwrap();
    assert_eq!(keys(engine, "a".."c", 10), ["a", "a/10", "a/2", "b"]);
    assert_eq!(keys(engine, "a/".."~", 2), ["a/10", "a/2"]);
    assert!(keys(engine, "a".."c", 0).is_empty() && keys(engine, "c".."a", 10).is_empty());
    let deletes = vec!["a/".into().."b".into(), "a".into().."a/2".into(), "c".into().."c".into()];
    engine.commit(&WriteBatch { puts: vec![("b".into(), Vec::new())], deletes }).unwrap();
    assert_eq!(engine.scan("".."~", 10).unwrap(), [("b".into(), vec![]), ("c".into(), vec![0, 255])]);
}

fn a_batch_that_breaks_a_rule_changes_nothing(engine: &impl Engine) {
    let many = |count| puts((0..count).map(|index| format!("m{index:03}")));
    let inside = WriteBatch { deletes: vec!["m".into().."n".into()], ..puts(["m1"]) };
    for bad in [puts(["m1", "m1"]), inside, many(MAX_BATCH_OPS + 1), WriteBatch::put("m", vec![0; MAX_BATCH_BYTES])] {
        assert!(matches!(engine.commit(&bad), Err(EngineError::BadBatch(_))));
    }
    assert!(keys(engine, "m".."n", 1).is_empty());
    engine.commit(&many(MAX_BATCH_OPS)).unwrap();
    for key in ["n", "o", "p", "q"] {
        engine.commit(&WriteBatch::put(key, vec![7; MAX_BATCH_BYTES - 1])).unwrap();
    }
    let found = engine.scan("m".."r", 1000).unwrap();
    assert!(found.len() == MAX_BATCH_OPS + 4 && found[MAX_BATCH_OPS].1 == vec![7; MAX_BATCH_BYTES - 1]);
}

fn commits_from_many_threads_all_happen(engine: &impl Engine) {
    std::thread::scope(|scope| {
        for thread in 0..3 {
            scope.spawn(move || (0..5).for_each(|index| engine.commit(&puts([format!("t{thread}{index}")])).unwrap()));
        }
    });
    assert_eq!(keys(engine, "t".."u", 100).len(), 15);
}

fn only_the_latest_token_commits<E: Engine>(mut leader: E, handle: impl Fn() -> E) {
    let mut token = 1;
    for round in 0..10 {
        // The old leader is busy until the moment when it is deposed.
        let next = handle();
        let key = |index: usize| format!("x{round}/{index:04}");
        let committed = std::thread::scope(|scope| {
            let old =
                scope.spawn(|| (0..10_000).take_while(|&index| leader.commit(&puts([key(index)])).is_ok()).count());
            let taken = next.take_over().unwrap();
            assert!(taken > std::mem::replace(&mut token, taken));
            let seen = keys(&next, &key(0)..&key(9999), 10_000).len();
            assert_eq!(old.join().unwrap(), seen, "a commit came after the takeover");
            seen
        });
        assert_eq!(
            (leader.confirm(), leader.commit(&puts([key(9998)]))),
            (Err(EngineError::Deposed), Err(EngineError::Deposed))
        );
        assert_eq!((next.confirm(), keys(&next, &key(0)..&key(9999), 10_000).len()), (Ok(()), committed));
        leader = next;
    }
}

#[test]
fn the_embedded_engine_conforms() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Embedded::open(&dir.path().join("new")).unwrap();
    conform(|| engine.handle());
}
