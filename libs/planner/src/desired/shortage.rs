//! Watches the pools' room: what compaction may take and should free, when trash must go, and how fast writers may be.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use drover_model::{BlockId, Policy, VolumeId, format_bytes};
use drover_policy::space::{Level, fitting_bytes, pace};
use drover_proto::admin::Hazard;
use drover_proto::control::BlockUsage;
use drover_proto::space::{Advice, NO_ROOM, Reclaiming};

use super::compaction;
use super::loans::Loans;
use super::repair::RepairQueue;
use super::schedule::Schedule;
use super::scope::{self, Scope};
use crate::cluster::{Cluster, DeviceIx};

/// A shortage in which nothing has been freed for this long is not worth a writer's wait.
const STALL: Duration = Duration::from_secs(90);
/// Bytes pass from one count to another unseen for a moment, so trash goes only for a lack that has lasted, and
/// only if room is still being asked for then.
const TRASH_DELAY: Duration = Duration::from_millis(1500);
/// Writers are said to be held back for this long after they last were, so that the status does not flicker.
const HELD_BACK_MEMORY: Duration = Duration::from_secs(10);
/// Of all nodes together, while writers wait for their orders.
const HEARTBEATS_PER_SECOND: u32 = 500;
/// Of compactions that have ended, and whose old blocks are still there.
const MAX_LOANS: usize = 256;

/// What the catalog knows of a scope's space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reclaimable {
    /// Compaction can free them.
    pub dead_bytes: u64,
    /// Of blocks that nothing points into.
    pub dying_bytes: u64,
    /// With the dead bytes that are kept for undoing a restore.
    pub trash_bytes: u64,
}

/// What compaction is to do in a scope. Its bytes are of data, each standing for all its copies.
#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    pub scope: Scope,
    pub policies: BTreeSet<String>,
    /// What new compactions may take.
    pub room_bytes: u64,
    /// Present while space is short.
    pub need: Option<Need>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Need {
    /// What compaction is to free, beyond what is on its way.
    pub wanted_bytes: u64,
    /// What is to go of the trash.
    pub trash_bytes: u64,
    pub least_dead_share: f64,
    /// Small compactions free space evenly.
    pub piece_bytes: u64,
    /// Nothing is on its way, so one compaction may start that has no room.
    pub may_overdraw: bool,
    /// Something is being freed, or is to be.
    pub is_busy: bool,
}

#[derive(Default)]
struct Shortage {
    reclaimable: Option<Reclaimable>,
    /// All that will be free by and by, the trash too.
    expected_bytes: u64,
    /// How long a compaction takes to free its space.
    cycle: Duration,
    /// Since when writers have had no room, and none was freed.
    stuck: Option<Duration>,
    lacks_since: Option<Duration>,
    /// When a write or a missing copy last asked for room.
    asked: Duration,
    held_back: Option<Duration>,
}

impl Shortage {
    fn handle_freed(&mut self, took: Duration) {
        (self.cycle, self.stuck) = ((self.cycle * 3 + took) / 4, None);
    }

    fn is_stalled(&self, now: Duration) -> bool {
        self.stuck.is_some_and(|since| now >= since + STALL.max(self.cycle * 3))
    }

    /// `coming_bytes` are being freed, and `spare_bytes`, which include them, can be with no loss to anyone.
    fn assess(&mut self, level: Level, coming_bytes: u64, spare_bytes: u64, now: Duration) -> Need {
        let Reclaimable { dead_bytes, trash_bytes, .. } = self.reclaimable.unwrap_or_default();
        self.expected_bytes = spare_bytes + trash_bytes;
        // Trash that nobody asks for is not failing to go.
        let is_owed = spare_bytes > 0 || (trash_bytes > 0 && now < self.asked + HELD_BACK_MEMORY);
        self.stuck = (level.writable_bytes == 0 && is_owed).then(|| self.stuck.unwrap_or(now));
        let goal = level.goal_bytes(dead_bytes + coming_bytes);
        if level.free_bytes == 0 || level.writable_bytes < goal / 2 {
            // Trash stays for as long as nobody asks for its room, and until then it holds nobody back.
            self.held_back = self.held_back.max(Some(if dead_bytes + coming_bytes > 0 { now } else { self.asked }));
        }
        let lacking = level.lacking_bytes(if self.is_stalled(now) { 0 } else { spare_bytes }).min(trash_bytes);
        self.lacks_since = (lacking > 0).then(|| self.lacks_since.unwrap_or(now));
        let has_lasted = self.lacks_since.take_if(|since| self.asked >= *since + TRASH_DELAY).is_some();
        Need {
            wanted_bytes: goal.saturating_sub(level.free_bytes + coming_bytes).min(dead_bytes),
            trash_bytes: if has_lasted { lacking } else { 0 },
            least_dead_share: level.least_dead_share(),
            piece_bytes: level.size_bytes / 48,
            may_overdraw: false,
            is_busy: false,
        }
    }
}

/// A scope as it is now.
struct Survey<'a> {
    policies: BTreeMap<&'a String, &'a Policy>,
    level: Level,
    /// With the reserves.
    whole_room_bytes: u64,
    nodes: usize,
    copies: usize,
}

#[derive(Default)]
pub struct Shortages {
    by_scope: BTreeMap<Scope, Shortage>,
    /// Absent until the pools have been looked at.
    advice: Option<Advice>,
}

impl Shortages {
    pub fn note_writes(&mut self, cluster: &Cluster, usage: &[BlockUsage]) {
        let writes = usage.iter().filter(|used| used.written_bytes > 0 || used.block == NO_ROOM);
        for (scope, shortage) in &mut self.by_scope {
            let mut policies = writes
                .clone()
                .filter_map(|used| cluster.membership.policies.get(&cluster.volumes.get(&used.volume)?.policy));
            if policies.any(|it| it.pool == scope.pool && it.tiers.iter().any(|tier| scope.tiers.contains(tier))) {
                shortage.asked = cluster.now;
            }
        }
    }

    pub fn set_reclaimable(&mut self, scope: &Scope, reclaimable: Reclaimable) {
        self.by_scope.get_mut(scope).into_iter().for_each(|shortage| shortage.reclaimable = Some(reclaimable));
    }

    pub fn watch_space(
        &mut self,
        cluster: &Cluster,
        loans: &mut Loans,
        repairs: &RepairQueue,
        schedule: &mut Schedule,
    ) -> Vec<Task> {
        self.close_loans(cluster, loans);
        let (mut before, mut shortages) = (std::mem::take(&mut self.by_scope), BTreeMap::new());
        let (mut tasks, mut advice) = (Vec::new(), Advice { unsure: !cluster.fleet.settled, ..Advice::default() });
        let mut has_extras = false;
        for (scope, survey) in surveys(cluster) {
            let (level, loans) = (survey.level, loans.loan_totals(cluster, &scope));
            let room_bytes = survey.whole_room_bytes.saturating_sub(level.free_bytes / 4 * 3 + loans.unplaced_bytes);
            let policies = survey.policies.keys().map(|&name| name.clone()).collect();
            let mut task = Task { scope: scope.clone(), policies, room_bytes, need: None };
            if level.is_short(before.contains_key(&scope)) {
                let shortage = shortages.entry(scope.clone()).or_insert(before.remove(&scope).unwrap_or_default());
                let (going, extra) = spare_copies(cluster, repairs, &scope, &survey);
                let found = shortage.reclaimable.unwrap_or_default();
                if found.trash_bytes > 0 && is_repair_cramped(cluster, repairs, &survey) {
                    shortage.asked = cluster.now;
                }
                let freeing = found.dying_bytes + going / survey.copies as u64 + loans.replacing_bytes;
                let coming = freeing.saturating_sub(loans.lent_bytes);
                let without_trash = coming + found.dead_bytes + extra / survey.copies as u64;
                let mut need = shortage.assess(level, coming, without_trash, cluster.now);
                need.may_overdraw = freeing + loans.lent_bytes == 0;
                need.is_busy = need.wanted_bytes + freeing > 0;
                if shortage.reclaimable.is_none()
                    || (shortage.expected_bytes + freeing > 0 && !shortage.is_stalled(cluster.now))
                {
                    let bytes_per_second =
                        pace(level.writable_bytes / (survey.nodes / survey.copies) as u64, shortage.cycle);
                    let tiers: BTreeSet<_> = survey.policies.values().map(|policy| policy.tiers.clone()).collect();
                    let reclaiming = |tiers| Reclaiming { pool: scope.pool.clone(), tiers, bytes_per_second };
                    advice.reclaiming.extend(tiers.into_iter().map(reclaiming));
                    let spacing = Duration::from_secs(1) * cluster.fleet.by_name.len() as u32 / HEARTBEATS_PER_SECOND;
                    advice.heartbeat =
                        advice.heartbeat.or(Some(spacing).filter(|it| need.is_busy && it.as_millis() < 500));
                }
                has_extras |= extra > 0 && level.writable_bytes == 0;
                task.need = Some(need);
            }
            tasks.push(task);
        }
        if has_extras {
            schedule.replan();
        }
        (self.by_scope, self.advice) = (shortages, Some(advice));
        tasks
    }

    pub fn space_hazards(&self, cluster: &Cluster) -> Vec<Hazard> {
        let unknown_bytes = if self.is_short() { cluster.unknown_copies().1 } else { 0 };
        let hazard = |(scope, Survey { level, .. }): (Scope, Survey)| {
            let (shortage, pool) = (self.by_scope.get(&scope), &scope.pool);
            let expected = shortage.filter(|it| !it.is_stalled(cluster.now)).map_or(0, |it| it.expected_bytes);
            let mut message = if level.lacking_bytes(expected) > 0 {
                match level.free_bytes {
                    0 => format!("pool {pool} is full"),
                    free => format!("pool {pool} is nearly full, with room for {}B", format_bytes(free)),
                }
            } else if cluster.now < shortage?.held_back? + HELD_BACK_MEMORY {
                format!("pool {pool} is short of space, and its writers are slowed while dead bytes are freed")
            } else {
                return None;
            };
            message += ": add devices, or delete files and snapshots";
            if unknown_bytes > level.size_bytes / 8 {
                message += "; after a restore, `drover fsck --delete-unknown` frees what was written since the backup";
            }
            Some(Hazard::new("PoolFull", Some(pool), message))
        };
        surveys(cluster).filter_map(hazard).collect()
    }

    pub fn is_short(&self) -> bool {
        !self.by_scope.is_empty()
    }

    pub fn advice(&self, loans: &Loans) -> Advice {
        let advice = self.advice.clone().unwrap_or(Advice { unsure: true, ..Advice::default() });
        Advice { compacted: loans.compactions.keys().copied().collect(), ..advice }
    }

    /// Forgets the compactions that have freed all that they will.
    fn close_loans(&mut self, cluster: &Cluster, loans: &mut Loans) {
        let (blocks, fleet) = (&cluster.blocks, &cluster.fleet);
        let is_going = |id: &BlockId| {
            let block = blocks.map.get(id).filter(|block| block.record.as_ref().is_none_or(|record| !record.needed));
            block.is_some_and(|block| block.copies.iter().any(|copy| fleet.holder(copy.device).up))
        };
        let is_gone = |id: &BlockId| blocks.map.get(id).is_none_or(|block| block.record.is_none());
        let crowded = loans.compactions.len() > MAX_LOANS;
        loans.compactions.retain(|_, loan| {
            let Some(shortage) = self.by_scope.get_mut(&loan.scope).filter(|_| loan.ended && !crowded) else {
                return !loan.ended;
            };
            let is_open = loan.sources.iter().any(is_going);
            if !is_open && loan.sources.iter().any(is_gone) {
                shortage.handle_freed(cluster.now - loan.began);
            }
            is_open
        });
    }
}

fn survey<'a>(cluster: &Cluster, scope: &Scope, policies: BTreeMap<&'a String, &'a Policy>) -> Option<Survey<'a>> {
    let mut nodes = BTreeMap::<_, [u64; 3]>::new();
    for device in cluster.open_devices(&scope.pool).filter(|device| scope::is_within(cluster, scope, device)) {
        let figures = [device.whole_bytes(), device.report.free_bytes, device.whole_room_bytes()];
        let sums = nodes.entry(device.node).or_default();
        *sums = std::array::from_fn(|at| sums[at].saturating_add(figures[at]));
    }
    let most = |count: fn(&Policy) -> u8| policies.values().map(|it| usize::from(count(it)).min(nodes.len())).max();
    let (copies, synced) = (most(|it| it.replicas).filter(|&copies| copies > 0)?, most(|it| it.sync_replicas)?);
    let fitting = |figure: usize, copies| fitting_bytes(nodes.values().map(|sums| sums[figure]), copies);
    let writable_bytes = (fitting(1, synced) / copies as u64 * synced as u64).max(fitting(1, copies));
    let level = Level { size_bytes: fitting(0, copies), free_bytes: fitting(1, copies), writable_bytes };
    Some(Survey { policies, level, whole_room_bytes: fitting(2, copies), nodes: nodes.len(), copies })
}

/// Of the scopes that volumes use.
fn surveys(cluster: &Cluster) -> impl Iterator<Item = (Scope, Survey<'_>)> {
    let used: BTreeSet<_> = cluster.volumes.values().map(|volume| &volume.policy).collect();
    let mut scopes = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (name, policy) in cluster.membership.policies.iter().filter(|(name, _)| used.contains(name)) {
        scopes.entry(scope::scope_of(cluster, policy)).or_default().insert(name, policy);
    }
    scopes.into_iter().filter_map(|(scope, policies)| survey(cluster, &scope, policies).map(|survey| (scope, survey)))
}

/// The bytes of the copies in a scope that are waiting to be dropped, and of those that a budget pays for.
fn spare_copies(cluster: &Cluster, repairs: &RepairQueue, scope: &Scope, survey: &Survey) -> (u64, u64) {
    let pool = cluster.membership.pool_index(&scope.pool);
    let blocks = repairs.mismatches().keys().filter_map(|id| cluster.blocks.map.get(id));
    let going = blocks.flat_map(|block| block.copies.iter().filter(|it| block.garbage || block.is_dropping(it)));
    let going = going.filter(|it| {
        cluster.fleet[it.device].assignment.pool == pool && scope::is_within(cluster, scope, &cluster.fleet[it.device])
    });
    let classes = cluster.rules.classes.values();
    let classes = classes.filter(|it| it.rule.as_ref().is_some_and(|it| survey.policies.contains_key(&it.policy)));
    (going.map(|copy| u64::from(copy.len)).sum(), classes.map(|class| class.extra_bytes).sum())
}

pub fn trash_room<'a>(cluster: &'a Cluster, trash: &BTreeMap<VolumeId, u64>) -> BTreeMap<&'a String, u64> {
    let mut taken = BTreeMap::<Scope, u64>::new();
    let mut by_policy = BTreeMap::<_, u64>::new();
    for (volume, &bytes) in trash.iter().filter_map(|(id, bytes)| Some((cluster.volumes.get(id)?, bytes))) {
        let sum = by_policy.entry(&volume.policy).or_default();
        *sum = sum.saturating_add(bytes);
    }
    for (name, policy) in &cluster.membership.policies {
        let (bytes, sum) =
            (by_policy.get(name).unwrap_or(&0), taken.entry(scope::scope_of(cluster, policy)).or_default());
        *sum = sum.saturating_add(bytes.saturating_mul(cluster.copies_made(name, policy) as u64));
    }
    let room = |(name, policy)| {
        let scope = scope::scope_of(cluster, policy);
        let devices = cluster.open_devices(&policy.pool).filter(|device| scope.tiers.contains(&device.tier()));
        // Bytes that are shared count for each volume, so the sum can pass what the devices hold.
        let held: u64 = devices.map(|device| device.report.used_bytes).sum();
        (name, taken[&scope].min(held) / cluster.copies_made(String::as_str(name), policy) as u64)
    };
    cluster.membership.policies.iter().map(room).collect()
}

/// Whether a copy that a policy asks for, of the first few that are missing, waits for nothing but room.
fn is_repair_cramped(cluster: &Cluster, repairs: &RepairQueue, survey: &Survey) -> bool {
    let missing = repairs.mismatches().iter().filter(|(_, mismatch)| mismatch.unplaced > 0);
    let states = missing.filter_map(|(&id, _)| cluster.block_state(id)).filter(|state| state.record.needed);
    states.filter(|state| survey.policies.contains_key(&state.rule.policy)).take(64).any(|state| {
        let has_room = |device: DeviceIx| cluster.fleet[device].repair_room_bytes() >= state.record.len.into();
        state.block.work.is_empty()
            && compaction::has_taker(cluster, state, |_| true)
            && !compaction::has_taker(cluster, state, has_room)
    })
}
