//! Which directories the pools give a node.

use std::collections::BTreeSet;

use drover_model::{DeviceSpec, NodeId, Pool, is_short_lived};
use drover_proto::control::{MAX_DEVICES, Site};

use super::Cluster;
use super::config::Labels;
use super::membership::{Member, Slot};

fn has_labels(selector: &Labels, labels: &Labels) -> bool {
    selector.iter().all(|(key, value)| labels.get(key) == Some(value))
}

/// The devices and patterns that `pool` has for a node with `labels`.
pub fn offered<'a>(pool: &'a Pool, labels: &Labels) -> impl Iterator<Item = &'a DeviceSpec> + Clone {
    let selected = has_labels(&pool.node_selector, labels);
    pool.devices.iter().filter(move |spec| selected && has_labels(&spec.node_selector, labels))
}

/// The same with each pattern replaced by what was found for it. A device that is named comes before one that is found.
fn directories(pool: &Pool, labels: &Labels, member: &Member) -> Vec<DeviceSpec> {
    // Before there were patterns, a directory could have such a name.
    let is_named = |spec: &&DeviceSpec| !spec.is_pattern() || member.slots.iter().any(|had| had.spec.path == spec.path);
    let (named, patterns): (Vec<_>, Vec<_>) = offered(pool, labels).partition(is_named);
    let mut all: Vec<_> = named.into_iter().cloned().collect();
    for path in &member.found {
        let is_free = all.iter().all(|spec| !spec.path.starts_with(path) && !path.starts_with(&spec.path));
        let pattern = patterns.iter().find(|pattern| is_free && pattern.covers(path));
        all.extend(pattern.map(|&pattern| DeviceSpec { path: path.clone(), ..pattern.clone() }));
    }
    all
}

/// The `old` slots, changed into those that are `wanted`. `sought` has the patterns for the node, with their pools.
fn merge(old: &[Slot], wanted: Vec<Slot>, sought: &[(&String, &DeviceSpec)]) -> Vec<Slot> {
    let mut slots: Vec<_> = old.iter().map(|slot| Slot { removed: true, ..slot.clone() }).collect();
    // Where two pools name one directory, the one that has it keeps it.
    let is_kept = |slot: &Slot| old.iter().any(|had| had.pool == slot.pool && had.spec.path == slot.spec.path);
    let (kept, new): (Vec<_>, Vec<_>) = wanted.into_iter().partition(is_kept);
    for slot in kept.into_iter().chain(new) {
        let has_room = slots.len() < MAX_DEVICES;
        match slots.iter_mut().find(|had| had.spec.path == slot.spec.path) {
            Some(had) if had.removed => {
                (had.pool, had.domain, had.spec) = (slot.pool, slot.domain, slot.spec);
                (had.caches, had.removed) = (slot.caches, false);
            }
            None if has_room => slots.push(slot),
            _ => {}
        }
    }
    // A device goes on taking copies until one that is to replace it has opened, as that path may be a slip.
    let named = || slots.iter().filter(|slot| !slot.removed);
    let proven: BTreeSet<_> = named().filter(|slot| slot.has_worked()).map(|slot| &slot.pool).collect();
    let pools = named().map(|slot| &slot.pool).chain(sought.iter().map(|&(pool, _)| pool));
    let unproven: BTreeSet<_> = pools.filter(|pool| !proven.contains(pool)).cloned().collect();
    for (slot, had) in slots.iter_mut().zip(old) {
        let vanished = sought.iter().any(|(_, pattern)| pattern.covers(&had.spec.path));
        slot.removed &= had.removed || vanished || !had.has_worked() || !unproven.contains(&had.pool);
    }
    slots
}

impl Cluster {
    pub fn is_short_lived(&self, node: &NodeId) -> bool {
        match self.settings.open_membership {
            true => self.membership.members.get(node).map(|member| &member.labels),
            false => self.config.as_ref().and_then(|config| config.nodes.get(node)),
        }
        .is_some_and(is_short_lived)
    }

    /// The pools that a node may be in, whatever their selectors.
    fn open_pools<'a>(&'a self, node: &NodeId, member: &'a Member) -> impl Iterator<Item = (&'a String, &'a Pool)> {
        let reserved = self.standing(node).reserved;
        let is_in = |pool: &String| member.slots.iter().any(|slot| slot.pool == *pool && !slot.removed);
        self.membership.pools.iter().filter(move |(name, _)| !reserved || is_in(name))
    }

    /// The patterns that a node is to look for disks by, each with its pool.
    pub fn patterns(&self, node: &NodeId) -> Vec<(&String, &DeviceSpec)> {
        let Some((member, labels)) = self.membership.members.get(node).zip(self.labels(node)) else {
            return Vec::new();
        };
        let specs =
            self.open_pools(node, member).flat_map(|(name, pool)| offered(pool, &labels).map(move |it| (name, it)));
        specs.filter(|(_, spec)| spec.is_pattern()).collect()
    }

    /// Whether writes in a pool would stop without its short-lived members.
    fn relies_on_short_lived(&self, pool: &str) -> bool {
        let used = self.rules.used.keys().filter_map(|name| self.membership.policies.get(name));
        used.filter(|policy| policy.pool == pool).any(|policy| {
            let members = self.membership.members.iter().filter(|(id, _)| !self.is_short_lived(id));
            let able = members.filter(|(_, it)| it.open_slots().any(|slot| slot.serves(policy) && slot.has_worked()));
            able.count() < policy.sync_replicas.into()
        })
    }

    pub(super) fn update_slots(&mut self, node: &NodeId) {
        let Some(member) = self.membership.members.get(node) else { return };
        let mut wanted = Vec::new();
        // A node that no longer exists has no labels, and so no pool.
        for labels in self.labels(node).iter() {
            for (name, pool) in self.open_pools(node, member) {
                let had = || member.slots.iter().filter(|had| had.pool == *name);
                let must_count = || had().any(|had| !had.caches && !had.removed) && self.relies_on_short_lived(name);
                let slot = Slot {
                    pool: name.clone(),
                    domain: labels.get(&pool.failure_domain_key).cloned().unwrap_or_else(|| node.to_string()),
                    added: had().any(|had| had.tier.is_some()),
                    caches: is_short_lived(labels) && !pool.trust_short_lived_nodes && !must_count(),
                    ..Slot::default()
                };
                wanted.extend(directories(pool, labels, member).into_iter().map(|spec| Slot { spec, ..slot.clone() }));
            }
        }
        let slots = merge(&member.slots, wanted, &self.patterns(node));
        if slots != member.slots {
            self.edit_member(node, |member| member.slots = slots);
        }
    }

    /// Where the nodes that have had the directory of `slot` open found it.
    pub fn usual_site(&self, slot: &Slot) -> Option<Site> {
        let slots = self.membership.members.values().flat_map(|member| &member.slots);
        slots
            .filter(|other| other.pool == slot.pool && other.spec.path == slot.spec.path)
            .filter_map(|it| it.site)
            .max()
    }
}
