//! Which nodes hold the blocks that are read, and the local search that evens out their loads.

use smallvec::SmallVec;

use super::spread;

/// How many other domains a loaded node looks in for a partner. It keeps a search linear in the number of nodes.
const PARTNER_DOMAINS: usize = 16;
/// A gain below this part of a load is rounding.
const ROUNDING: f64 = 1e-9;

/// Indexes of sites.
pub type Holders = SmallVec<[u32; 4]>;

/// A node.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub domain: u32,
    /// Its capacity, in any unit. Above zero.
    pub weight: f64,
    pub room_bytes: u64,
}

/// A block.
#[derive(Clone, Debug)]
pub struct Item {
    /// The load that each copy carries.
    pub share: f64,
    pub bytes: u64,
    /// No transfer takes it below this many domains.
    pub spread: u8,
    pub holders: Holders,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub item: u32,
    pub from: u32,
    pub to: u32,
}

pub struct Layout {
    sites: Vec<Site>,
    items: Vec<Item>,
    /// For each site, the sum of its shares over its weight.
    loads: Vec<f64>,
    held: Vec<Vec<u32>>,
}

impl Layout {
    pub fn new(sites: Vec<Site>, items: Vec<Item>) -> Self {
        let (mut loads, mut held) = (vec![0.0; sites.len()], vec![Vec::new(); sites.len()]);
        for (index, item) in (0..).zip(&items) {
            for site in item.holders.iter().map(|&site| site as usize) {
                loads[site] += item.share / sites[site].weight;
                held[site].push(index);
            }
        }
        Self { sites, items, loads, held }
    }

    pub fn holders(&self, item: u32) -> &[u32] {
        &self.items[item as usize].holders
    }

    pub fn load(&self, site: u32) -> f64 {
        self.loads[site as usize]
    }

    pub fn greatest_load(&self) -> f64 {
        self.loads.iter().copied().fold(0.0, f64::max)
    }

    pub fn can_take(&self, item: u32, site: u32) -> bool {
        let item = &self.items[item as usize];
        self.sites[site as usize].room_bytes >= item.bytes && !item.holders.contains(&site)
    }

    /// The site for one more copy of `item`: the one whose load would then be the least.
    pub fn least_loaded(&self, item: u32, permit: impl Fn(u32) -> bool) -> Option<u32> {
        let share = self.items[item as usize].share;
        let mut best = (f64::INFINITY, None);
        for (index, (site, load)) in (0..).zip(self.sites.iter().zip(&self.loads)) {
            let after = load + share / site.weight;
            if after < best.0 && self.can_take(item, index) && permit(index) {
                best = (after, Some(index));
            }
        }
        best.1
    }

    /// The most loaded holder that `item` can do without.
    pub fn most_loaded(&self, item: u32) -> Option<u32> {
        let spare = self.holders(item).iter().copied().filter(|&site| self.keeps_spread(item, site, None));
        spare.max_by(|&a, &b| self.load(a).total_cmp(&self.load(b)))
    }

    pub fn add(&mut self, item: u32, site: u32) {
        let (entry, at) = (&mut self.items[item as usize], site as usize);
        entry.holders.push(site);
        self.held[at].push(item);
        self.loads[at] += entry.share / self.sites[at].weight;
        self.sites[at].room_bytes = self.sites[at].room_bytes.saturating_sub(entry.bytes);
    }

    /// The copy's room is not given back: it is free only once the copy is really gone.
    pub fn remove(&mut self, item: u32, site: u32) {
        let (entry, at) = (&mut self.items[item as usize], site as usize);
        entry.holders.retain(|holder| *holder != site);
        self.held[at].retain(|held| *held != item);
        self.loads[at] -= entry.share / self.sites[at].weight;
    }

    fn keeps_spread(&self, item: u32, from: u32, to: Option<u32>) -> bool {
        let item = &self.items[item as usize];
        let domain = |site: u32| self.sites[site as usize].domain;
        // A few holders are enough to tell, and a popular block may have hundreds.
        let mut after = Holders::new();
        for site in item.holders.iter().copied().filter(|&site| site != from).chain(to) {
            if !after.contains(&domain(site)) {
                after.push(domain(site));
            }
            if after.len() >= item.spread.into() {
                return true;
            }
        }
        after.len() >= spread(item.holders.iter().map(|&site| domain(site)))
    }

    /// What could go from one site to another, the greatest share first.
    fn movable(&self, from: u32, to: u32, permit: &impl Fn(Transfer) -> bool) -> Vec<(f64, Transfer)> {
        let transfers = self.held[from as usize].iter().map(|&item| Transfer { item, from, to });
        let mut found: Vec<_> = transfers
            .filter(|&step| {
                self.can_take(step.item, to) && self.keeps_spread(step.item, from, Some(to)) && permit(step)
            })
            .map(|step| (self.items[step.item as usize].share, step))
            .filter(|(share, _)| *share > 0.0)
            .collect();
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        found
    }

    /// One step between two sites: a run of moves, one move that overshoots, or a swap. It is empty unless it lowers
    /// the greater of the two loads by `epsilon` of it. A run counts as one step, or a node with thousands of blocks
    /// would never find a step that is large enough.
    fn step(&self, high: u32, low: u32, epsilon: f64, permit: &impl Fn(Transfer) -> bool) -> Vec<Transfer> {
        let (cost, lower) = (self.load(high), self.load(low));
        let (high_weight, low_weight) = (self.sites[high as usize].weight, self.sites[low as usize].weight);
        let after = |shifted: f64| (cost - shifted / high_weight).max(lower + shifted / low_weight);
        let gains = |shifted: f64| cost - after(shifted) >= cost * epsilon.max(ROUNDING);
        let ideal = (cost - lower) / (1.0 / high_weight + 1.0 / low_weight);
        if ideal <= 0.0 || !gains(ideal) {
            return Vec::new();
        }

        let going = self.movable(high, low, permit);
        let (mut run, mut shifted, mut room) = (Vec::new(), 0.0, self.sites[low as usize].room_bytes);
        for &(share, transfer) in &going {
            let bytes = self.items[transfer.item as usize].bytes;
            if shifted + share <= ideal && bytes <= room {
                run.push(transfer);
                (shifted, room) = (shifted + share, room - bytes);
            }
        }
        if gains(shifted) {
            return run;
        }
        if let Some(&(_, transfer)) = going.iter().rfind(|(share, _)| gains(*share)) {
            return vec![transfer];
        }

        let coming = self.movable(low, high, permit);
        let swaps = going.iter().flat_map(|&(share, out)| {
            let at = coming.partition_point(|(other, _)| *other > share - ideal);
            let nearest = &coming[at.saturating_sub(1)..coming.len().min(at + 1)];
            nearest.iter().map(move |&(other, back)| (share - other, [out, back]))
        });
        let best = swaps.filter(|(shifted, _)| gains(*shifted)).min_by(|a, b| after(a.0).total_cmp(&after(b.0)));
        best.map_or_else(Vec::new, |(_, pair)| pair.to_vec())
    }

    /// The least loaded site of the domain of `high`, and those of the least loaded other domains.
    fn partners(&self, high: u32, ascending: &[u32]) -> Vec<u32> {
        let domain = |site: u32| self.sites[site as usize].domain;
        let others = ascending.iter().copied().filter(|&site| site != high && self.sites[site as usize].room_bytes > 0);
        let mut partners: Vec<_> = others.clone().find(|&site| domain(site) == domain(high)).into_iter().collect();
        for site in others {
            if partners.len() > PARTNER_DOMAINS {
                break;
            }
            if partners.iter().all(|&partner| domain(partner) != domain(site)) {
                partners.push(site);
            }
        }
        partners.sort_by(|&a, &b| self.load(a).total_cmp(&self.load(b)));
        partners
    }

    /// Lowers the greatest loads until no step is worth taking, and returns the transfers made, at most `limit`.
    pub fn search(&mut self, epsilon: f64, limit: usize, permit: impl Fn(Transfer) -> bool) -> Vec<Transfer> {
        let mut made = Vec::new();
        let mut ascending: Vec<u32> = (0..self.sites.len() as u32).collect();
        let (mut stuck, mut made_before) = (vec![false; self.sites.len()], 0);
        ascending.sort_by(|&a, &b| self.load(a).total_cmp(&self.load(b)));
        while made.len() < limit {
            let Some(high) = ascending.iter().copied().rfind(|&site| !stuck[site as usize]) else {
                if made.len() == made_before {
                    break;
                }
                // Later steps may have made room for a site that had none to take.
                made_before = made.len();
                stuck.fill(false);
                continue;
            };
            let mut steps =
                self.partners(high, &ascending).into_iter().map(|low| self.step(high, low, epsilon, &permit));
            // Half a swap would make things worse.
            let fits = |step: &[Transfer]| step.iter().all(|t| t.from == high) || made.len() + step.len() <= limit;
            let Some(mut step) = steps.find(|step| !step.is_empty() && fits(step)) else {
                stuck[high as usize] = true;
                continue;
            };
            step.truncate(limit - made.len());
            for transfer in step {
                self.remove(transfer.item, transfer.from);
                self.add(transfer.item, transfer.to);
                made.push(transfer);
            }
            ascending.sort_by(|&a, &b| self.load(a).total_cmp(&self.load(b)));
        }
        made
    }
}
