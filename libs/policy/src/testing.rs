//! What the property tests of placement share.

use proptest::test_runner::{Config, RngSeed};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Every way to pick one of each list.
pub fn assignments<T: Clone>(choices: &[Vec<T>]) -> Vec<Vec<T>> {
    choices.iter().fold(vec![Vec::new()], |heads, options| {
        let extend = |head: &Vec<T>, option: &T| [head.as_slice(), std::slice::from_ref(option)].concat();
        heads.iter().flat_map(|head| options.iter().map(move |option| extend(head, option))).collect()
    })
}
