//! Spending a budget on extra copies: in Memory, superlocal, on more nodes (Aurora) and on more devices (UDR).

use drover_model::Tier;
use drover_policy::allot::{Count, Limits, beside_caches, share};
use drover_policy::aurora::COPY_COST_READS;
use drover_policy::{boost, udr};
use smallvec::SmallVec;

use super::across::Across;
use super::draft::{Draft, Shape};
use super::tiers::{Class, Worth};
use super::{FULL, TIGHT};
use crate::cluster::Why;

/// Extra copies are the first to go from a device that is short of space, the least read first.
pub fn relieve(draft: &mut Draft) {
    let tight: Vec<_> = (0..draft.devices.len() as u32).map(|device| draft.fill(device) > TIGHT).collect();
    let mut extras = Vec::new();
    for (at, block) in draft.blocks.iter().enumerate() {
        let copies = block.copies.iter().filter(|copy| copy.why.is_extra() && tight[copy.device as usize]);
        extras.extend(copies.map(|copy| (block.heat.reads, at, copy.device)));
    }
    extras.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (_, block, device) in extras {
        if draft.fill(device) > FULL {
            draft.remove(block, device);
        }
    }
}

pub fn spend(draft: &mut Draft, budget: usize) {
    let (mut left, mut blocks) = (draft.budgets[budget].capacity_bytes, Vec::new());
    for at in (0..draft.blocks.len()).filter(|&at| draft.rule(at).budget == budget) {
        let block = &draft.blocks[at];
        let extras = block.copies.iter().filter(|copy| copy.why.is_extra()).count() as u64;
        if block.fixed {
            left = left.saturating_sub(extras * draft.len(at));
        } else if extras > 0
            || block.heat.reads > 0.0
            || block.need.is_some()
            || draft.rule(at).superlocal
            || draft.features.mirror
        {
            blocks.push(at);
        }
    }
    blocks.iter().for_each(|&block| tidy(draft, block));
    left -= stage_in_memory(draft, budget, &blocks, left);
    left -= superlocal(draft, &blocks, left);

    let allowance = &draft.budgets[budget];
    let (mut across, mut inside) = (Across::survey(draft, &blocks), Inside::survey(draft, &blocks));
    let (across_bytes, inside_bytes) = (across.wanted_bytes(), inside.wanted_bytes());
    left = beside_caches(left, across_bytes + inside_bytes, allowance.cached_bytes);
    let reserved = share(left, inside_bytes, across_bytes);
    let moves = draft.moves_left[budget];
    let new_copies = if reserved > 0 { moves.div_ceil(2) } else { moves };
    let limits = Limits { budget_bytes: left - reserved, epsilon: allowance.epsilon, new_copies };
    let (spent_bytes, promised) = across.grant(limits);
    let limits = Limits { budget_bytes: left - spent_bytes, new_copies: moves - promised, ..limits };
    udr::counts(&mut inside.counts, &inside.uses, limits);
    inside.apply(draft);
    across.apply(draft, budget);
}

/// Drops what no stage accounts for: a second extra copy on a node with no counted one, and what was found after a
/// restart and has not been read in a whole window since.
fn tidy(draft: &mut Draft, at: usize) {
    let block = &draft.blocks[at];
    if block.copies.iter().all(|copy| !copy.why.is_extra()) {
        return;
    }
    let remote_extras = draft.shaped(at, Shape::OtherNode);
    let node = |device: u32| draft.device(device).node;
    let doubled = remote_extras
        .iter()
        .enumerate()
        .filter(|&(nth, &device)| remote_extras[..nth].iter().any(|&other| node(other) == node(device)));
    let idle = !block.remembers && block.heat.reads == 0.0 && !draft.rule(at).superlocal && block.need.is_none();
    let stale = block.copies.iter().filter(|copy| copy.why == Why::Found && idle).map(|copy| copy.device);
    let to_drop: SmallVec<[u32; 4]> = doubled.map(|(_, &device)| device).chain(stale).collect();
    to_drop.into_iter().for_each(|device| draft.remove(at, device));
}

/// Gives one Memory copy to each block that a step will soon read or that is hot, and returns their bytes.
fn stage_in_memory(draft: &mut Draft, budget: usize, blocks: &[usize], budget_bytes: u64) -> u64 {
    let allowance = &draft.budgets[budget];
    let (mut claims, mut rooms) = (Vec::new(), std::collections::BTreeMap::new());
    for &block in blocks
        .iter()
        .filter(|&&block| draft.rules[draft.blocks[block].rule as usize].tiers.contains(&Tier::Memory))
        .collect::<Vec<_>>()
    {
        let (held, mut worth, pool) =
            (draft.shaped(block, Shape::Memory), Worth::of(draft, block, 0), draft.rule(block).pool);
        let room = || draft.devices_in(pool, Tier::Memory).into_iter().map(|device| draft.room(device)).sum::<u64>();
        *rooms.entry(pool).or_insert_with(room) += draft.len(block) * held.len() as u64;
        if !held.is_empty() {
            worth.value *= 1.0 + allowance.epsilon;
        }
        claims.push((worth, block, held));
    }
    claims.sort_by(|a, b| b.0.order(&a.0).then(b.2.len().cmp(&a.2.len())));
    let (mut spent, mut wanted) = (0, Vec::new());
    for (worth, block, held) in claims {
        let (len, room) = (draft.len(block), rooms.entry(draft.rule(block).pool).or_default());
        let deserves = worth.class == Class::ReadSoon || (worth.is_hot() && (allowance.due || !held.is_empty()));
        let chosen = deserves && spent + len <= budget_bytes && len <= *room;
        if chosen {
            (spent, *room) = (spent + len, *room - len);
            match held.first() {
                Some(&device) => draft.keep(block, device, Why::Staged),
                None => wanted.push((block, worth)),
            }
        }
        held.into_iter().skip(chosen.into()).for_each(|device| draft.remove(block, device));
    }
    for (block, worth) in wanted {
        // With no reader known, the blocks of one file go beside one of their holders, where its pod will be sent.
        let holders = draft.counted(block).map(|device| draft.device(device).node);
        let home = boost::superlocal_holder(draft.blocks[block].heat.file, holders);
        let home = draft.counted(block).map(|device| draft.device(device)).find(|device| Some(device.node) == home);
        let seen_from = draft.main_reader(block).filter(|_| worth.class == Class::Unhinted).or(home);
        let target = seen_from.filter(|_| draft.may_copy(block)).and_then(|seen_from| {
            let able = draft
                .devices_in(draft.rule(block).pool, Tier::Memory)
                .into_iter()
                .filter(|&to| draft.can_add(block, to));
            able.max_by(|&a, &b| draft.rating(a, seen_from, 1.0).total_cmp(&draft.rating(b, seen_from, 1.0)))
        });
        if !target.is_some_and(|device| draft.add(block, device, Why::Staged)) {
            spent -= draft.len(block);
        }
    }
    spent
}

/// Gives each block whose policy asks for it a second copy on one of its nodes, and returns their bytes.
fn superlocal(draft: &mut Draft, blocks: &[usize], budget_bytes: u64) -> u64 {
    let mut claims = Vec::new();
    for &block in blocks {
        let local_extras = draft.shaped(block, Shape::SameNode);
        let named = local_extras
            .iter()
            .copied()
            .find(|&device| draft.copy_on(block, device).is_some_and(|copy| copy.why == Why::Superlocal));
        match named {
            _ if draft.rule(block).superlocal => claims.push((block, named.or(local_extras.first().copied()))),
            Some(device) => draft.remove(block, device),
            None => {}
        }
    }
    let reads = |block: usize| draft.blocks[block].heat.reads;
    claims.sort_by(|a, b| b.1.is_some().cmp(&a.1.is_some()).then(reads(b.0).total_cmp(&reads(a.0))));
    let mut spent = 0;
    for (block, local_extra) in claims {
        let affordable = spent + draft.len(block) <= budget_bytes;
        let has_one = match local_extra {
            Some(device) if affordable => {
                draft.keep(block, device, Why::Superlocal);
                true
            }
            Some(device) => {
                draft.remove(block, device);
                false
            }
            None => affordable && add_superlocal(draft, block),
        };
        spent += if has_one { draft.len(block) } else { 0 };
    }
    spent
}

fn add_superlocal(draft: &mut Draft, block: usize) -> bool {
    let second = |first: u32| {
        let first = draft.device(first);
        let alike = draft.device_on(block, first.node, |tier| tier == first.tier);
        Some((first.node, alike.or_else(|| draft.device_on(block, first.node, Tier::is_durable))?))
    };
    let options: SmallVec<[_; 4]> = draft.counted(block).filter_map(second).collect();
    let holder = boost::superlocal_holder(draft.blocks[block].heat.file, options.iter().map(|option| option.0));
    let chosen = options.iter().find(|option| Some(option.0) == holder);
    chosen.is_some_and(|&(_, device)| draft.add(block, device, Why::Superlocal))
}

/// The number of devices that hold each block, on each node with a counted copy.
#[derive(Default)]
struct Inside {
    /// A block, and the device of the counted copy.
    items: Vec<(usize, u32)>,
    counts: Vec<Count>,
    uses: Vec<udr::Use>,
}

impl Inside {
    fn local_extras(draft: &Draft, block: usize, first: u32) -> impl Iterator<Item = super::Held> {
        let node = draft.device(first).node;
        let copies = draft.blocks[block].copies.iter().copied();
        copies
            .filter(move |&copy| draft.device(copy.device).node == node && draft.shape(block, copy) == Shape::SameNode)
    }

    fn survey(draft: &Draft, blocks: &[usize]) -> Self {
        let mut inside = Self::default();
        for &block in blocks {
            let heat = &draft.blocks[block].heat;
            // Extra copies on other nodes are left out, or the two kinds would take the budget from each other in turn.
            let served = draft.far_reads(block) / draft.counted(block).count().max(1) as f64;
            let due = draft.budgets[draft.rule(block).budget].due;
            for first in draft.counted(block) {
                let device = draft.device(first);
                let min = 1 + Self::local_extras(draft, block, first)
                    .filter(|copy| copy.why == Why::Superlocal)
                    .count()
                    .min(draft.rule(block).superlocal.into()) as u16;
                let copies = 1 + Self::local_extras(draft, block, first).count() as u16;
                // A slower device would hold a striped read back, and a faster one is for tiering to give out.
                let free = draft.by_node[device.node as usize]
                    .iter()
                    .filter(|&&other| due && draft.device(other).tier == device.tier && draft.can_add(block, other));
                let max = if draft.features.udr || draft.features.mirror { copies + free.count() as u16 } else { min };
                let reads = f64::from(heat.reads * heat.share_of(device.node)) + served;
                let usage = match draft.features.mirror {
                    true => udr::Use { reads: 1.0, writes: 0.0 },
                    false => udr::Use { reads: (reads - COPY_COST_READS).max(0.0), writes: heat.writes.into() },
                };
                if copies > min || usage.wanted(max) > min {
                    inside.items.push((block, first));
                    inside.counts.push(Count { bytes: draft.len(block), min, max, copies });
                    inside.uses.push(usage);
                }
            }
        }
        inside
    }

    fn wanted_bytes(&self) -> u64 {
        let wanted = self
            .counts
            .iter()
            .zip(&self.uses)
            .map(|(count, usage)| Count { copies: usage.wanted(count.max), ..*count });
        wanted.map(|count| count.extra_bytes()).sum()
    }

    fn apply(&self, draft: &mut Draft) {
        for ((&(block, first), count), usage) in self.items.iter().zip(&self.counts).zip(&self.uses) {
            let mut local_extras: SmallVec<[_; 4]> = Self::local_extras(draft, block, first).collect();
            local_extras.sort_by_key(|copy| copy.why != Why::Superlocal);
            for (nth, copy) in (1..).zip(&local_extras).skip(usize::from(count.min) - 1) {
                if nth >= count.copies {
                    draft.remove(block, copy.device);
                } else if usage.reads > 0.0 {
                    draft.keep(block, copy.device, Why::Utility);
                }
            }
            let first = draft.device(first);
            for _ in local_extras.len() + 1..count.copies.into() {
                if let Some(device) = draft.device_on(block, first.node, |tier| tier == first.tier) {
                    draft.add(block, device, Why::Utility);
                }
            }
        }
    }
}
