use proptest::prelude::*;

use super::*;
use crate::testing::{assignments, seeded};

fn limits(budget_bytes: u64, epsilon: f64) -> Limits {
    Limits { budget_bytes, epsilon, new_copies: usize::MAX }
}

fn copies(all: &[Count]) -> Vec<u16> {
    all.iter().map(|count| count.copies).collect()
}

fn sites(domains: &[u32]) -> Vec<Site> {
    domains.iter().map(|&domain| Site { domain, weight: 1.0, room_bytes: u64::MAX }).collect()
}

/// Every set of `copies` sites that spans `wanted` domains.
fn holder_sets(domains: &[u32], copies: usize, wanted: usize) -> Vec<Holders> {
    let sets =
        (0u32..1 << domains.len()).map(|bits| (0..domains.len() as u32).filter(|at| bits >> at & 1 == 1).collect());
    sets.filter(|set: &Holders| set.len() == copies && spread(set.iter().map(|&at| domains[at as usize])) >= wanted)
        .collect()
}

/// Searches from a placement that `blocks` picks, and returns how far above the optimum it ends, in greatest shares.
fn excess(domains: &[u32], wanted: usize, blocks: &[(u8, usize, usize)]) -> f64 {
    let options: Vec<_> = blocks.iter().map(|&(_, copies, _)| holder_sets(domains, copies, wanted)).collect();
    let shares: Vec<_> = blocks.iter().map(|&(reads, copies, _)| f64::from(reads) / copies as f64).collect();
    let layout = |sets: Vec<Holders>| {
        let item = |(holders, &share)| Item { share, bytes: 1, spread: wanted as u8, holders };
        Layout::new(sites(domains), sets.into_iter().zip(&shares).map(item).collect())
    };
    let optimum = assignments(&options).into_iter().map(|sets| layout(sets).greatest_load()).fold(f64::MAX, f64::min);
    let mut found =
        layout(options.iter().zip(blocks).map(|(sets, block)| sets[block.2 % sets.len()].clone()).collect());
    found.search(0.0, usize::MAX, |_| true);
    for (item, sets) in (0..).zip(&options) {
        let mut holders = Holders::from(found.holders(item));
        holders.sort_unstable();
        assert!(sets.contains(&holders), "{holders:?} breaks a constraint");
    }
    assert_eq!(found.search(0.0, usize::MAX, |_| true), []);
    (found.greatest_load() - optimum) / shares.iter().copied().fold(0.0, f64::max)
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn counts_reach_the_optimum_from_any_start(
        blocks in prop::collection::vec((0..12u8, 1..3u16, 1..6u16), 1..5),
        budget in 0..9u16,
    ) {
        let reads: Vec<_> = blocks.iter().map(|block| f64::from(block.0)).collect();
        let mut all: Vec<_> = blocks.iter().map(|&(_, min, copies)| Count { bytes: 1, min, max: 5, copies }).collect();
        let worst = |copies: &[u16]| reads.iter().zip(copies).map(|(p, &k)| p / f64::from(k)).fold(0.0, f64::max);
        let affordable = |copies: &[u16]| copies.iter().zip(&blocks).map(|(k, b)| k - b.1).sum::<u16>() <= budget;
        let options: Vec<Vec<u16>> = blocks.iter().map(|block| (block.1..=5).collect()).collect();
        let best = assignments(&options).iter().filter(|k| affordable(k)).map(|k| worst(k)).fold(f64::MAX, f64::min);
        counts(&mut all, &reads, limits(budget.into(), 0.0));
        prop_assert!(affordable(&copies(&all)));
        prop_assert_eq!(worst(&copies(&all)), best);
    }

    #[test]
    fn counts_of_blocks_of_any_size_keep_to_the_budget(
        blocks in prop::collection::vec((0..40u8, 1..50u64, 1..6u16), 1..30),
        budget in 0..400u64,
    ) {
        let reads: Vec<_> = blocks.iter().map(|block| f64::from(block.0)).collect();
        let mut all: Vec<_> = blocks.iter().map(|&(_, bytes, copies)| Count { bytes, min: 2, max: 5, copies }).collect();
        counts(&mut all, &reads, limits(budget, 0.1));
        prop_assert!(all.iter().map(Count::extra_bytes).sum::<u64>() <= budget);
        prop_assert!(all.iter().all(|count| (2..=5).contains(&count.copies)));
    }

    #[test]
    fn without_domains_the_search_ends_within_one_share_of_the_optimum(
        blocks in prop::collection::vec((1..30u8, 1..3usize, 0..2usize), 1..6),
    ) {
        prop_assert!(excess(&[0; 4], 1, &blocks) <= 1.0 + 1e-6);
    }

    #[test]
    fn with_domains_the_search_ends_within_three_shares_of_the_optimum(
        blocks in prop::collection::vec((1..30u8, 2..4usize, 0..2usize), 1..6),
    ) {
        prop_assert!(excess(&[0, 0, 1, 2], 2, &blocks) <= 3.0 + 1e-6);
    }
}

#[test]
fn a_tie_moves_no_copy_and_an_unread_block_gets_none() {
    let mut all = [2, 1, 1].map(|copies| Count { bytes: 1, min: 1, max: 9, copies });
    counts(&mut all, &[6.0, 6.0, 0.0], limits(1, 0.0));
    assert_eq!(copies(&all), [2, 1, 1]);
    counts(&mut all, &[6.0, 6.0, 0.0], limits(100, 0.0));
    assert_eq!(copies(&all), [9, 9, 1]);
}

#[test]
fn an_unwanted_copy_stays_until_its_space_is_needed() {
    let mut all = [3, 1].map(|copies| Count { bytes: 1, min: 1, max: 3, copies });
    counts(&mut all, &[0.0, 5.0], limits(4, 0.1));
    assert_eq!(copies(&all), [3, 3]);
    counts(&mut all, &[0.0, 5.0], limits(3, 0.1));
    assert_eq!(copies(&all), [2, 3]);
}

#[test]
fn many_small_blocks_spread_onto_new_nodes_by_weight() {
    let mut all = sites(&[0, 0, 1, 1, 2]);
    all[4].weight = 2.0;
    let item = Item { share: 1.0, bytes: 1, spread: 2, holders: [0, 2].into_iter().collect() };
    let mut layout = Layout::new(all, vec![item; 600]);
    assert_eq!(layout.search(0.1, 7, |_| true).len(), 7);
    layout.search(0.02, usize::MAX, |_| true);
    assert!(layout.greatest_load() < 210.0, "{} where 200 is even", layout.greatest_load());
    assert!((0..600).all(|item| layout.holders(item)[0] / 2 != layout.holders(item)[1] / 2));
}

#[test]
fn a_swap_is_found_where_no_move_helps() {
    let item = |share, site| Item { share, bytes: 1, spread: 1, holders: [site].into_iter().collect() };
    let mut layout = Layout::new(sites(&[0, 0]), vec![item(5.0, 0), item(5.0, 0), item(4.0, 1), item(4.0, 1)]);
    assert_eq!(layout.search(0.2, 10, |_| true), [], "the gain is under epsilon");
    assert_eq!(layout.search(0.05, 1, |_| true), [], "half a swap is not made");
    assert_eq!(layout.search(0.05, 10, |_| true).len(), 2);
    assert_eq!(layout.greatest_load(), 9.0);
}

#[test]
fn first_placement_meets_the_spread_and_then_stays_in_its_domains() {
    let nodes = [(0, 0.5), (1, 0.0), (1, 0.9), (2, 0.3), (2, 0.2)];
    let nodes: Vec<_> = (0..).zip(nodes).map(|(id, (domain, load))| Candidate { id, domain, load }).collect();
    assert_eq!(next_holder(&nodes, &[0], 2), Some(4));
    assert_eq!(next_holder(&nodes[..4], &[0, 2], 2), Some(3));
    assert_eq!(next_holder(&nodes[..1], &[0], 2), Some(0));
}
