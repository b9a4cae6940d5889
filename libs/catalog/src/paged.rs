//! A sorted map in pages that its clones share until one of them writes.
//!
//! Entries lie in vectors with next to no slack, which keeps a file's cost in memory low. A clone copies one pointer,
//! and the first write after it one for each page. That lets snapshots, images and scans work from a still copy with no
//! lock held.

use std::collections::BTreeMap;
use std::sync::Arc;

const MAX_PAGE_ENTRIES: usize = 96;
const GROWTH_ENTRIES: usize = 8;

pub type Page<K, V> = Arc<Vec<(K, V)>>;

#[derive(Clone, Debug)]
pub struct PagedMap<K, V> {
    /// No page is empty. Its keys are at or above the key that it stands under, and below the next page's.
    pages: Arc<BTreeMap<K, Page<K, V>>>,
    len: usize,
}

impl<K, V> Default for PagedMap<K, V> {
    fn default() -> Self {
        Self { pages: Arc::default(), len: 0 }
    }
}

fn search<K: Ord, V>(page: &[(K, V)], key: &K) -> Result<usize, usize> {
    page.binary_search_by(|(other, _)| other.cmp(key))
}

impl<K: Ord + Copy, V: Clone> PagedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: K) -> Option<&V> {
        let (_, page) = self.pages.range(..=key).next_back()?;
        Some(&page[search(page, &key).ok()?].1)
    }

    pub fn contains(&self, key: K) -> bool {
        self.get(key).is_some()
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let (_, page) = Arc::make_mut(&mut self.pages).range_mut(..=key).next_back()?;
        let at = search(page, &key).ok()?;
        Some(&mut Arc::make_mut(page)[at].1)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let pages = Arc::make_mut(&mut self.pages);
        let Some((_, page)) = pages.range_mut(..=key).next_back() else {
            let first = pages.pop_first().map(|(_, page)| page).unwrap_or_default();
            pages.insert(key, first);
            return self.insert(key, value);
        };
        let page = Arc::make_mut(page);
        let at = match search(page, &key) {
            Ok(at) => return Some(std::mem::replace(&mut page[at].1, value)),
            Err(at) => at,
        };
        if page.len() == page.capacity() {
            page.reserve_exact(GROWTH_ENTRIES);
        }
        page.insert(at, (key, value));
        self.len += 1;
        if page.len() >= MAX_PAGE_ENTRIES {
            // Keys that come in order leave full pages behind them.
            let upper = page.split_off(if at + 1 == page.len() { at } else { page.len() / 2 });
            // Allocators keep a block that shrinks by half or less, so the slack goes only with a move.
            let mut lower = Vec::with_capacity(page.len());
            lower.append(page);
            *page = lower;
            pages.insert(upper[0].0, Arc::new(upper));
        }
        None
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let pages = Arc::make_mut(&mut self.pages);
        let (&under, page) = pages.range_mut(..=key).next_back()?;
        let at = search(page, &key).ok()?;
        let page = Arc::make_mut(page);
        let (_, value) = page.remove(at);
        self.len -= 1;
        if page.is_empty() {
            pages.remove(&under);
        } else if page.len() * 3 < page.capacity() {
            page.shrink_to_fit();
        }
        Some(value)
    }

    /// The entries from `key` on, in order.
    pub fn starting_at(&self, key: K) -> impl Iterator<Item = &(K, V)> {
        let first = self.pages.range(..=key).next_back();
        let head = first.map_or(&[][..], |(_, page)| &page[page.partition_point(|(other, _)| *other < key)..]);
        // Most callers stop within the first page, so the others are looked up only when they are reached.
        let rest = std::iter::once(()).flat_map(move |()| {
            self.pages.range((std::ops::Bound::Excluded(key), std::ops::Bound::Unbounded)).map(|(_, page)| page)
        });
        head.iter().chain(rest.flat_map(|page| page.iter()))
    }

    /// The last entry below `key`.
    pub fn before(&self, key: K) -> Option<&(K, V)> {
        let mut pages = self.pages.range(..key).rev();
        pages.find_map(|(_, page)| page[..page.partition_point(|(other, _)| *other < key)].last())
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.pages.values().flat_map(|page| page.iter())
    }

    pub fn keys_where(&self, wanted: impl Fn(K, &V) -> bool) -> Vec<K> {
        self.iter().filter(|(key, value)| wanted(*key, value)).map(|(key, _)| *key).collect()
    }

    pub fn into_entries(self) -> impl Iterator<Item = (K, V)> {
        Arc::unwrap_or_clone(self.pages).into_values().flat_map(Arc::unwrap_or_clone)
    }

    pub fn pages(&self) -> impl Iterator<Item = &Page<K, V>> {
        self.pages.values()
    }

    /// Adds a page after all others. It is refused unless its keys are in order, and above those in the map.
    pub fn push_page(&mut self, page: Page<K, V>) -> bool {
        let Some(&(first, _)) = page.first() else { return false };
        let last = self.pages.values().next_back().and_then(|page| page.last());
        let fits = last.is_none_or(|(last, _)| *last < first) && page.is_sorted_by(|a, b| a.0 < b.0);
        if fits {
            self.len += page.len();
            Arc::make_mut(&mut self.pages).insert(first, page);
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_map_agrees_with_a_btree_and_its_clones_stand_still() {
        for seed in 0..8 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (PagedMap::default(), BTreeMap::new());
            let mut clones = Vec::new();
            for step in 0..6000u32 {
                let key = if seed % 2 == 0 { rng.u32(..1500) } else { (step + rng.u32(..3)) % 1500 };
                if rng.u32(..10) < [8, 1, 6][step as usize / 2000] {
                    assert_eq!(map.insert(key, step), model.insert(key, step));
                } else {
                    assert_eq!(map.remove(key), model.remove(&key));
                }
                let probe = rng.u32(..1501);
                if let Some(value) = map.get_mut(probe) {
                    *value += 1;
                    model.insert(probe, *value);
                }
                assert_eq!(map.get(probe), model.get(&probe));
                assert_eq!(map.before(probe).map(|(k, v)| (k, v)), model.range(..probe).next_back());
                assert!(map.starting_at(probe).take(5).map(|(k, v)| (k, v)).eq(model.range(probe..).take(5)));
                if step % 500 == 0 {
                    clones.push((map.clone(), model.clone()));
                }
            }
            for (map, model) in clones {
                assert_eq!(map.len(), model.len());
                assert!(map.into_entries().eq(model), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_page_out_of_order_is_refused() {
        let mut map = PagedMap::default();
        assert!(map.push_page(Arc::new(vec![(1, ()), (5, ())])));
        for bad in [vec![], vec![(5, ())], vec![(7, ()), (7, ())], vec![(9, ()), (8, ())]] {
            assert!(!map.push_page(Arc::new(bad)));
        }
        assert_eq!(map.len(), 2);
    }
}
