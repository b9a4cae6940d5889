//! Sharing a pool's SSDs: data that a step will read comes first, then data that is hot.

use drover_model::Tier;
use drover_policy::ldm::HOT_READS;
use rustc_hash::FxHashMap;

use super::FULL;
use super::draft::Draft;
use crate::cluster::Why;

/// While steps write what later ones read, cold data leaves the SSDs until they are no fuller than this.
const CLEARED: f64 = 0.25;
/// Data that will soon be overwritten frees its space with no move, so it ranks just under what is hot.
const SHORT_LIVED: Worth = Worth { class: Class::Unhinted, value: HOT_READS.next_down() };
/// Each try at a move looks at every device, so a plan gives up after this many that fail.
const MAX_FAILURES: usize = 1000;
/// How many devices a claim tries to make room on.
const MAX_TRIES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    DoneWith,
    Extra,
    Unhinted,
    ReadLater,
    ReadSoon,
}

/// How much a copy deserves a fast device.
#[derive(Clone, Copy, Debug)]
pub struct Worth {
    pub class: Class,
    pub value: f64,
}

impl Worth {
    /// Of the block's fast copy number `nth`, from 0.
    pub fn of(draft: &Draft, block: usize, nth: usize) -> Self {
        let block = &draft.blocks[block];
        match block.need {
            Some(need) if need.tier(nth) == Tier::Hdd => Self { class: Class::DoneWith, value: 0.0 },
            Some(need) if need.is_soon() => Self { class: Class::ReadSoon, value: need.migration_quotient(nth) },
            Some(need) => Self { class: Class::ReadLater, value: need.migration_quotient(nth) },
            None if draft.features.heat => {
                Self { class: Class::Unhinted, value: f64::from(block.heat.reads) / (nth + 1) as f64 }
            }
            None => Self { class: Class::Unhinted, value: 0.0 },
        }
    }

    pub fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.class.cmp(&other.class).then(self.value.total_cmp(&other.value))
    }

    pub fn is_hot(self) -> bool {
        self.class == Class::Unhinted && self.value >= HOT_READS
    }

    fn displaces(self, other: Self, epsilon: f64) -> bool {
        self.order(&Self { value: other.value * (1.0 + epsilon), ..other }).is_gt()
    }
}

struct Tiers<'d, 'a> {
    draft: &'d mut Draft<'a>,
    fast: Vec<u32>,
    slow: Vec<u32>,
    /// By fast device: what could leave it, the least deserving last.
    residents: FxHashMap<u32, Vec<(Worth, usize)>>,
    failures: usize,
}

pub fn arrange(draft: &mut Draft, pool: u32, awaits_output: bool) {
    let (fast, slow) = (draft.devices_in(pool, Tier::Ssd), draft.devices_in(pool, Tier::Hdd));
    if fast.is_empty() || slow.is_empty() || !(draft.features.lineage || draft.features.heat) {
        return;
    }
    let mut tiers = Tiers { draft, fast, slow, residents: FxHashMap::default(), failures: 0 };
    let claims = tiers.survey(pool);
    for device in tiers.fast.clone() {
        tiers.evict_while(device, |_, worth| worth.class == Class::DoneWith);
    }
    for (worth, block) in claims {
        if tiers.failures < MAX_FAILURES && tiers.draft.may_copy(block) && !tiers.promote(block, worth) {
            tiers.failures += 1;
        }
    }
    for device in tiers.fast.clone() {
        tiers.evict_while(device, |draft, worth| {
            draft.fill(device) > FULL && worth.class < Class::ReadSoon && !worth.is_hot()
        });
        if awaits_output {
            tiers.residents.entry(device).or_default().retain(|(worth, _)| worth.class != Class::Extra);
            tiers.evict_while(device, |draft, worth| {
                draft.fill(device) > CLEARED && worth.class == Class::Unhinted && worth.order(&SHORT_LIVED).is_lt()
            });
        }
    }
}

impl Tiers<'_, '_> {
    /// Fills `residents`, and returns the claims to be promoted, the most deserving first.
    fn survey(&mut self, pool: u32) -> Vec<(Worth, usize)> {
        let (draft, mut claims) = (&*self.draft, Vec::new());
        for (at, block) in draft.blocks.iter().enumerate() {
            let rule = draft.rule(at);
            if block.fixed || rule.pool != pool || !(rule.tiers.contains(&Tier::Ssd) && rule.tiers.contains(&Tier::Hdd))
            {
                continue;
            }
            let mut copies = block.copies.clone();
            copies.retain(|copy| draft.device(copy.device).tier == Tier::Ssd);
            // The copy that stays longest is the one beside the reader.
            let share = |device: u32| block.heat.share_of(draft.device(device).node);
            copies.sort_by(|a, b| share(b.device).total_cmp(&share(a.device)).then(a.device.cmp(&b.device)));
            let mut fast = 0;
            for copy in copies {
                let extra = Worth { class: Class::Extra, value: block.heat.reads.into() };
                let worth = if copy.why.is_extra() { extra } else { Worth::of(draft, at, fast) };
                let is_spared = block.heat.is_short_lived && !copy.why.is_extra() && worth.order(&SHORT_LIVED).is_lt();
                let worth = if is_spared { SHORT_LIVED } else { worth };
                fast += usize::from(!copy.why.is_extra());
                self.residents.entry(copy.device).or_default().push((worth, at));
            }
            let wishes = (fast..draft.counted(at).count()).map(|nth| Worth::of(draft, at, nth));
            let due = draft.budgets[rule.budget].due;
            claims.extend(
                wishes
                    .filter(|worth| worth.class == Class::ReadSoon || (due && worth.is_hot()))
                    .map(|worth| (worth, at)),
            );
        }
        self.residents.values_mut().for_each(|residents| residents.sort_by(|a, b| b.0.order(&a.0)));
        claims.sort_by(|a, b| b.0.order(&a.0));
        claims
    }

    fn evict_while(&mut self, device: u32, go_on: impl Fn(&Draft, Worth) -> bool) {
        while self.failures < MAX_FAILURES
            && let Some((worth, block)) =
                self.residents.entry(device).or_default().pop_if(|last| go_on(self.draft, last.0))
        {
            let draft = &mut *self.draft;
            if worth.class == Class::Extra {
                draft.remove(block, device);
            } else if draft.may_copy(block) {
                let able =
                    self.slow.iter().copied().filter(|&to| draft.fits(block, to) && draft.can_shift(block, device, to));
                let rating = |to: u32| draft.rating(to, draft.device(device), 0.0);
                let why = if worth.class == Class::DoneWith { Why::DoneWith } else { Why::Displaced };
                let target = able.max_by(|&a, &b| rating(a).total_cmp(&rating(b)));
                self.failures += usize::from(!target.is_some_and(|to| draft.shift(block, device, to, why)));
            }
        }
    }

    fn promote(&mut self, block: usize, worth: Worth) -> bool {
        let draft = &*self.draft;
        // A pod that lineage knows of is sent to its data. Other readers stay where they are.
        let reader = draft.main_reader(block).filter(|_| worth.class == Class::Unhinted);
        let mut options = Vec::new();
        for from in draft.counted(block).filter(|&from| draft.device(from).tier == Tier::Hdd) {
            let seen_from = reader.unwrap_or(draft.device(from));
            let now = if reader.is_some() { draft.rating(from, seen_from, worth.value) } else { 0.0 };
            let rated = self.fast.iter().map(|&to| (draft.rating(to, seen_from, worth.value), from, to));
            options.extend(rated.filter(|&(rating, _, to)| rating > now && draft.can_shift(block, from, to)));
        }
        // Of the copies that could make way for one device, that of its own node costs no transfer.
        let local = |from: u32, to: u32| draft.device(from).node == draft.device(to).node;
        options.sort_by(|a, b| b.0.total_cmp(&a.0).then(local(b.1, b.2).cmp(&local(a.1, a.2))));
        let epsilon = draft.budgets[draft.rule(block).budget].epsilon;
        let can_make_room = |to: u32| {
            let residents = self.residents.get(&to).into_iter().flatten().rev();
            let size = (draft.device(to).size_bytes as f64 * FULL) as u64;
            let mut excess = (draft.used[to as usize] + draft.len(block)).saturating_sub(size);
            let mut weaker = residents.take_while(|(other, _)| worth.displaces(*other, epsilon));
            weaker.any(|&(_, other)| {
                excess = excess.saturating_sub(draft.len(other));
                excess == 0
            })
        };
        let roomy = options.iter().take(MAX_TRIES).find(|option| draft.fits(block, option.2));
        let displacing = || options.iter().take(MAX_TRIES).find(|option| can_make_room(option.2));
        let far = || options.iter().find(|option| draft.fits(block, option.2));
        let Some(&(_, from, to)) = roomy.or_else(displacing).or_else(far) else { return false };
        self.evict_while(to, |draft, other| !draft.fits(block, to) && worth.displaces(other, epsilon));
        self.draft.shift(block, from, to, if worth.class == Class::ReadSoon { Why::ReadSoon } else { Why::Hot })
    }
}
