//! Spending a budget of bytes on the copies that are worth the most. Aurora and UDR differ only in what a copy is worth.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

/// How many copies something has, and may have. Those above `min` are paid for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count {
    pub bytes: u64,
    /// At least 1.
    pub min: u16,
    pub max: u16,
    pub copies: u16,
}

impl Count {
    pub fn extra_bytes(&self) -> u64 {
        self.bytes * u64::from(self.copies.saturating_sub(self.min))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub budget_bytes: u64,
    /// A copy displaces another only if it is worth this much more, so that noise moves nothing.
    pub epsilon: f64,
    pub new_copies: usize,
}

/// What one of two uses gets of `bytes`: as much as it wants of a half, and of what the other leaves.
pub fn share(bytes: u64, wanted_bytes: u64, other_bytes: u64) -> u64 {
    wanted_bytes.min((bytes / 2).max(bytes.saturating_sub(other_bytes)))
}

/// What extra copies may take of `bytes`. Only those that are worth something compete with the nodes' caches.
pub fn beside_caches(bytes: u64, worthy_bytes: u64, cached_bytes: u64) -> u64 {
    share(bytes, worthy_bytes, cached_bytes).max(bytes.saturating_sub(cached_bytes))
}

/// An item's copy number `rank + 1`, in a heap. It is stale once the item's count has changed.
#[derive(Clone, Copy, PartialEq)]
struct Offer {
    worth: f64,
    item: usize,
    rank: u16,
}

impl Eq for Offer {}

impl Ord for Offer {
    fn cmp(&self, other: &Self) -> Ordering {
        self.worth.total_cmp(&other.worth).then_with(|| other.item.cmp(&self.item))
    }
}

impl PartialOrd for Offer {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

struct Market<'a, F> {
    counts: &'a mut [Count],
    worth: F,
    spent: u64,
    givers: BinaryHeap<Reverse<Offer>>,
}

impl<F: Fn(usize, u16) -> f64> Market<'_, F> {
    fn offer(&self, item: usize, rank: u16) -> Offer {
        Offer { worth: (self.worth)(item, rank), item, rank }
    }

    fn wish(&self, item: usize) -> Option<Offer> {
        let count = self.counts[item];
        (count.copies < count.max).then(|| self.offer(item, count.copies)).filter(|offer| offer.worth > 0.0)
    }

    fn set(&mut self, item: usize, copies: u16) {
        let count = &mut self.counts[item];
        self.spent -= count.extra_bytes();
        count.copies = copies;
        self.spent += count.extra_bytes();
        if copies > count.min {
            self.givers.push(Reverse(self.offer(item, copies - 1)));
        }
    }

    /// Takes away the copy that is worth the least, if that is less than `limit`.
    fn take_below(&mut self, limit: f64) -> Option<usize> {
        while let Some(&Reverse(offer)) = self.givers.peek().filter(|least| least.0.worth < limit) {
            self.givers.pop();
            if self.counts[offer.item].copies == offer.rank + 1 {
                self.set(offer.item, offer.rank);
                return Some(offer.item);
            }
        }
        None
    }
}

/// Changes `copies` in place, from what exists now, so a copy that is no longer wanted stays until its space is.
///
/// `worth(item, k)` is the worth, for each byte, of going from `k` copies to one more. It must not grow with `k`.
pub fn allot(counts: &mut [Count], limits: Limits, worth: impl Fn(usize, u16) -> f64) {
    let spent = counts.iter().map(Count::extra_bytes).sum();
    let mut market = Market { counts, worth, spent, givers: BinaryHeap::new() };
    for item in 0..market.counts.len() {
        let count = market.counts[item];
        market.set(item, count.copies.min(count.max).max(count.min));
    }
    while market.spent > limits.budget_bytes && market.take_below(f64::INFINITY).is_some() {}

    let mut takers: BinaryHeap<_> = (0..market.counts.len()).filter_map(|item| market.wish(item)).collect();
    let smallest = market.counts.iter().map(|count| count.bytes).min().unwrap_or(0);
    // Once a copy finds no room, none that is as large and worth less will.
    let (mut too_large, mut added) = (u64::MAX, 0);
    while let Some(taker) = takers.pop().filter(|_| added < limits.new_copies && too_large > smallest) {
        let count = market.counts[taker.item];
        if count.copies != taker.rank || count.bytes >= too_large {
            continue;
        }
        let mut taken = Vec::new();
        let fits = |market: &Market<_>| market.spent + count.bytes <= limits.budget_bytes;
        while !fits(&market) {
            // Strictly less: on a tie two items would pass one copy back and forth for ever.
            let Some(giver) = market.take_below(taker.worth / (1.0 + limits.epsilon)) else { break };
            taken.push(giver);
        }
        if fits(&market) {
            market.set(taker.item, count.copies + 1);
            added += 1;
            takers.extend(taken.into_iter().chain([taker.item]).filter_map(|item| market.wish(item)));
        } else {
            too_large = count.bytes;
            taken.into_iter().for_each(|giver| market.set(giver, market.counts[giver].copies + 1));
        }
    }
}
