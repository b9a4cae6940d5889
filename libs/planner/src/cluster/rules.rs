//! What the policies ask of each block. Blocks with the same users share one rule, the strongest of theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use drover_model::{Budget, NodeId, Policy, Tier, VolumeId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Cluster;
use super::config::Config;
use super::membership::Member;
use super::nodes::Device;

/// Sorted.
pub type Users = SmallVec<[VolumeId; 2]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClassId(u32);

/// How many nodes and failure domains can take a policy's copies, up or down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub nodes: usize,
    pub domains: usize,
    /// Leaving nodes up to this [`turn`](super::nodes::Lifecycle::turn) are among them, as too few others are left.
    pub last_turn: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    /// The user whose policy is the strongest. Its flow carries the copies, and its budget pays for extra ones.
    pub volume: VolumeId,
    pub policy: String,
    pub pool: Option<u32>,
    /// No drop goes below these two, however small the pool has become.
    pub replicas: usize,
    pub spread: usize,
    /// The copies that must be on nodes which stay, before another may go.
    pub sync_replicas: usize,
    pub reach: Reach,
    pub tiers: Vec<Tier>,
    pub superlocal: bool,
    pub budget: Option<String>,
    pub window: Duration,
    /// Something that the rule depends on is missing, so it may ask for too little. Copies are made, and none dropped.
    pub frozen: bool,
}

impl Rule {
    pub fn wanted_copies(&self) -> usize {
        self.replicas.min(self.reach.nodes).max(1)
    }

    pub fn wanted_spread(&self) -> usize {
        self.spread.min(self.reach.domains).min(self.wanted_copies())
    }

    /// Whether a copy belongs on `device`.
    pub fn allows(&self, device: &Device) -> bool {
        self.pool.is_some()
            && device.assignment.pool == self.pool
            && device.assignment.turn <= self.reach.last_turn
            && self.tiers.contains(&device.tier())
    }
}

pub struct Class {
    pub users: Users,
    /// Absent when no user has a policy that was ever seen.
    pub rule: Option<Rule>,
    pub blocks: u64,
    pub extra_copies: u64,
    pub extra_bytes: u64,
}

#[derive(Default)]
pub struct Rules {
    pub classes: FxHashMap<ClassId, Class>,
    by_users: FxHashMap<Users, ClassId>,
    next: u32,
    /// By policy.
    pub reaches: BTreeMap<String, Reach>,
    /// How many volumes have each policy that any has.
    pub used: BTreeMap<String, usize>,
}

impl Rules {
    pub fn rule(&self, class: ClassId) -> Option<&Rule> {
        self.classes.get(&class)?.rule.as_ref()
    }

    /// A volume has changed from one policy to another. Says whether either has come into use, or gone out of it.
    pub fn count_user(&mut self, old: Option<&String>, new: Option<&String>) -> bool {
        let mut changed = false;
        for (name, step) in new.map(|name| (name, 1)).into_iter().chain(old.map(|name| (name, -1))) {
            let before = self.used.remove(name).unwrap_or(0);
            let after = before.saturating_add_signed(step);
            self.used.extend((after > 0).then(|| (name.clone(), after)));
            changed |= before.min(after) == 0;
        }
        changed
    }

    pub fn leave(&mut self, id: ClassId) {
        let Some(class) = self.classes.get_mut(&id) else { return };
        class.blocks -= 1;
        if class.blocks == 0 {
            self.by_users.remove(&class.users);
            self.classes.remove(&id);
        }
    }
}

impl Cluster {
    pub fn reach(&self, policy: &Policy, without: Option<&NodeId>) -> Reach {
        let members = self.membership.members.iter().filter(|(id, _)| Some(*id) != without);
        let turn = |id| self.fleet.named(id).map_or(0, |node| node.lifecycle.turn);
        let able =
            members.filter_map(|(id, it)| Some((turn(id), &it.open_slots().find(|it| it.serves(policy))?.domain)));
        let mut able: Vec<_> = able.collect();
        able.sort_unstable_by_key(|&(turn, _)| turn);
        able.truncate(able.partition_point(|&(turn, _)| turn == 0).max(policy.replicas.into()));
        let domains: BTreeSet<_> = able.iter().map(|&(_, domain)| domain).collect();
        Reach { nodes: able.len(), domains: domains.len(), last_turn: able.last().map_or(0, |&(turn, _)| turn) }
    }

    fn rule_of(&self, volume: VolumeId) -> Option<Rule> {
        let name = &self.volumes.get(&volume)?.policy;
        let policy = self.membership.policies.get(name)?;
        let declared = |config: &Config| config.policies.contains_key(name) && config.pools.contains_key(&policy.pool);
        Some(Rule {
            volume,
            policy: name.clone(),
            pool: self.membership.pool_index(&policy.pool),
            replicas: policy.replicas.max(1).into(),
            spread: policy.min_failure_domains.min(policy.replicas).into(),
            sync_replicas: policy.sync_replicas.max(1).into(),
            reach: self.rules.reaches.get(name).copied().unwrap_or_default(),
            tiers: policy.tiers.clone(),
            superlocal: policy.superlocal,
            budget: policy.budget.clone(),
            window: self.budget(policy.budget.as_deref()).map_or(Budget::default().window, |budget| budget.window),
            frozen: !self.config.as_ref().is_some_and(declared),
        })
    }

    fn strongest_rule(&self, users: &[VolumeId]) -> Option<Rule> {
        let rules: Vec<_> = users.iter().filter_map(|&volume| self.rule_of(volume)).collect();
        let strongest = rules.iter().rev().max_by_key(|rule| (rule.replicas, rule.spread))?;
        Some(Rule {
            spread: rules.iter().map(|rule| rule.spread).max()?,
            sync_replicas: rules.iter().map(|rule| rule.sync_replicas).max()?,
            superlocal: rules.iter().any(|rule| rule.superlocal),
            frozen: rules.len() < users.len() || rules.iter().any(|rule| rule.frozen),
            ..strongest.clone()
        })
    }

    pub(super) fn join_class(&mut self, users: Users) -> ClassId {
        let id = self.rules.by_users.get(&users).copied().unwrap_or_else(|| {
            let (id, rule) = (ClassId(self.rules.next), self.strongest_rule(&users));
            self.rules.next = self.rules.next.wrapping_add(1);
            self.rules.by_users.insert(users.clone(), id);
            self.rules.classes.insert(id, Class { users, rule, blocks: 0, extra_copies: 0, extra_bytes: 0 });
            id
        });
        self.rules.classes.entry(id).and_modify(|class| class.blocks += 1);
        id
    }

    /// The most nodes that the policy has had. A new one starts with all of its pool, whatever its tiers.
    fn size(&self, name: &str, policy: &Policy) -> u8 {
        let known = self.membership.sizes.get(name).copied();
        // A membership that was stored with no sizes has only its members to go by.
        let is_new = known.is_none() && self.config.is_some();
        let counts = |member: &&Member| match is_new {
            true => member.slots.iter().any(|slot| slot.pool == policy.pool && slot.has_worked() && !slot.caches),
            false => member.open_slots().any(|slot| slot.serves(policy) && slot.has_worked()),
        };
        // The pool may be in the middle of a slip, which the others' users have not agreed to.
        let others = self.membership.policies.iter().filter(|(_, other)| is_new && other.pool == policy.pool);
        let needed =
            others.filter_map(|(name, other)| Some(other.sync_replicas.min(*self.membership.sizes.get(name)?)));
        known
            .or(needed.max())
            .unwrap_or(0)
            .max(self.membership.members.values().filter(counts).take(u8::MAX.into()).count() as u8)
    }

    pub(super) fn update_reaches(&mut self) {
        let policies = self.membership.policies.iter();
        let sizes = policies.clone().map(|(name, policy)| (name.clone(), self.size(name, policy))).collect();
        let reaches = policies.map(|(name, policy)| (name.clone(), self.reach(policy, None))).collect();
        if sizes != self.membership.sizes {
            self.membership.sizes = sizes;
            self.membership.version += 1;
        }
        if reaches != self.rules.reaches {
            self.rules.reaches = reaches;
            for rule in self.rules.classes.values_mut().filter_map(|class| class.rule.as_mut()) {
                let reach = self.rules.reaches.get(&rule.policy).copied().unwrap_or_default();
                if std::mem::replace(&mut rule.reach, reach) != reach {
                    self.changes.rescan();
                    self.changes.replan();
                }
            }
        }
    }

    /// Of the classes with a user that has `changed`.
    pub(super) fn update_rules(&mut self, changed: impl Fn(&VolumeId) -> bool) {
        let classes = self.rules.classes.iter().filter(|(_, class)| class.users.iter().any(&changed));
        let rules = classes.map(|(&id, class)| (id, self.strongest_rule(&class.users)));
        for (id, rule) in rules.collect::<Vec<_>>() {
            if let Some(class) = self.rules.classes.get_mut(&id).filter(|class| class.rule != rule) {
                class.rule = rule;
                self.changes.rescan();
                self.changes.replan();
            }
        }
    }

    /// Notes which volumes have extra copies, so that the next run knows them for what they are.
    pub fn remember_spenders(&mut self) {
        let spenders = self.rules.classes.values().filter(|class| class.extra_copies > 0);
        let boosted = spenders.filter_map(|class| Some(class.rule.as_ref()?.volume)).collect();
        if boosted != self.membership.boosted {
            self.membership.boosted = boosted;
            self.membership.version += 1;
        }
    }

    pub fn copies_made(&self, name: &str, policy: &Policy) -> usize {
        usize::from(policy.replicas).min(self.rules.reaches.get(name).map_or(0, |reach| reach.nodes)).max(1)
    }
}
