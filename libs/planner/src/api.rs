//! The planner's calls that are only handed on to one layer, in the order of the layers.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use drover_model::{BlockId, NodeId, Span, VolumeId};
use drover_proto::admin::{
    Algorithm, BlockPlacement, BudgetStatus, Damage, DrainProgress, Hazard, NodeStatus, PlanReport, PolicyStatus,
    PoolStatus,
};
use drover_proto::control::{BlockUsage, Location};

use crate::cluster::{BackupHolder, BlockRecord, Config, Labels, Membership, Volume};
use crate::desired::optimise::{Plan, Snapshot};
use crate::desired::{self, Readiness, Reclaimable, Scope, Task};
use crate::orders::Compacted;
use crate::planner::Planner;
use crate::status::{NodeScore, Totals, VolumeHealth};

impl Planner {
    pub fn config(&self) -> Option<&Config> {
        self.cluster.config.as_ref()
    }

    pub fn volumes(&self) -> &BTreeMap<VolumeId, Volume> {
        &self.cluster.volumes
    }

    /// What must outlive this run. It is to be stored before a directive that follows from it is sent.
    pub fn membership(&self) -> &Membership {
        &self.cluster.membership
    }

    pub fn set_volumes(&mut self, volumes: BTreeMap<VolumeId, Volume>) {
        self.cluster.set_volumes(volumes);
    }

    /// Adds or changes one volume, or removes it.
    pub fn put_volume(&mut self, id: VolumeId, volume: Option<Volume>) {
        self.cluster.put_volume(id, volume);
    }

    /// Replaces all records: at the start, and when the catalog's changes have been missed.
    pub fn load_blocks(&mut self, records: impl Iterator<Item = BlockRecord>) {
        self.cluster.load_blocks(records);
    }

    pub fn put_block(&mut self, record: BlockRecord) {
        self.cluster.put_block(record);
    }

    /// The catalog has no record of the block any more. That alone deletes nothing: see [`Self::collect`].
    pub fn remove_block(&mut self, id: BlockId) {
        self.cluster.remove_block(id);
    }

    /// Asks about up to `limit` blocks that have copies and no record, new ones first and the rest in turn, and deletes
    /// those that `is_garbage`.
    pub fn collect(&mut self, limit: usize, is_garbage: impl Fn(BlockId) -> bool) {
        self.cluster.collect(limit, is_garbage);
    }

    /// The nodes whose agents have reported and that have these labels, by name.
    pub fn nodes_with(&self, labels: &Labels) -> Vec<NodeId> {
        let has_them = |id: &&NodeId| labels.iter().all(|(key, value)| self.cluster.label(id, key) == Some(value));
        self.cluster.membership.members.keys().filter(has_them).cloned().collect()
    }

    /// Why a node runs no errands now, if it does not.
    pub fn errand_obstacle(&self, node: &NodeId) -> Option<&'static str> {
        match self.cluster.fleet.named(node) {
            Some(node) if node.up && node.revision < 2 && node.incarnation.is_some() => Some("has an older agent"),
            Some(node) if node.up => None,
            _ => Some("is down"),
        }
    }

    /// By name. Absent while a node that is up has yet to report.
    pub fn backup_holders(&self) -> Option<Vec<BackupHolder>> {
        self.cluster.backup_holders()
    }

    /// Nodes with devices whose copies are not known, or cannot be read.
    pub fn silent_nodes(&self) -> Vec<NodeId> {
        self.cluster.silent_nodes()
    }

    /// The number and bytes of copies whose block the catalog neither has nor has given up.
    pub fn unknown_copies(&self) -> (u64, u64) {
        self.cluster.unknown_copies()
    }

    /// In order.
    pub fn unknown_blocks(&self) -> Vec<BlockId> {
        self.cluster.unknown_blocks()
    }

    /// What the next period would start from. It changes nothing.
    pub fn preview(&self) -> Snapshot {
        self.desired.schedule.preview(&self.cluster, &self.desired.hints, &self.desired.repairs)
    }

    pub fn adopt(&mut self, plan: Plan) {
        self.desired.schedule.adopt(plan);
    }

    /// How much more data each policy could hold without the trash, of which `trash` has each volume's bytes.
    pub fn trash_room(&self, trash: &BTreeMap<VolumeId, u64>) -> BTreeMap<&String, u64> {
        desired::trash_room(&self.cluster, trash)
    }

    /// Takes note of the pools in which programs write, or try to.
    pub fn note_writes(&mut self, usage: &[BlockUsage]) {
        self.desired.shortages.note_writes(&self.cluster, usage);
    }

    pub fn set_reclaimable(&mut self, scope: &Scope, reclaimable: Reclaimable) {
        self.desired.shortages.set_reclaimable(scope, reclaimable);
    }

    /// Brings the advice to agents up to date, and says what is to be done in each scope. Of those that are short,
    /// [`Self::set_reclaimable`] is to tell before the next call.
    pub fn watch_space(&mut self) -> Vec<Task> {
        self.desired.shortages.watch_space(
            &self.cluster,
            &mut self.desired.loans,
            &self.desired.repairs,
            &mut self.desired.schedule,
        )
    }

    pub fn space_hazards(&self) -> Vec<Hazard> {
        self.desired.shortages.space_hazards(&self.cluster)
    }

    /// A new block that is not protected will do if it has every copy that can be made now, and those are as many as
    /// a write needs. Waiting for a node that is down or full would let the others fill up too.
    pub fn readiness(&self, into: BlockId) -> Readiness {
        desired::readiness(&self.cluster, &self.desired.loans, &self.desired.repairs, into)
    }

    /// Whether nodes that are up hold all the copies of `block` that its policy asks for, and no fewer than they hold
    /// of any block that it `replaces`.
    pub fn is_protected(&self, block: BlockId, replaces: impl Iterator<Item = BlockId>) -> bool {
        desired::is_protected(&self.cluster, block, replaces)
    }

    /// Whether no node that is up has a whole copy of `block`, so that it can get no more.
    pub fn is_unreadable(&self, block: BlockId) -> bool {
        self.desired.repairs.is_unreadable(block)
    }

    /// The blocks that compaction should leave alone, as durability has work to do on them, or too few of their
    /// nodes are up. Absent until that is known.
    pub fn unfit_for_compaction(&self) -> Option<HashSet<BlockId>> {
        desired::unfit_for_compaction(&self.cluster, &self.desired.repairs)
    }

    /// The blocks of which nodes that are up lack a copy.
    pub fn thin_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.desired.repairs.thin_blocks()
    }

    /// Reviews a batch of the blocks that changes have touched, so that a status which follows one shows it.
    pub fn catch_up(&mut self) {
        self.dispatcher().catch_up();
    }

    /// Has the node that holds the most of `parts` write them as the block `into`. False if none can now.
    pub fn order_compaction(&mut self, into: BlockId, volume: VolumeId, parts: &[Span]) -> bool {
        self.dispatcher().order_compaction(into, volume, parts)
    }

    /// The block `into` has been written. The nodes that read `parts` are to have it, as a copy or in their caches.
    pub fn bequeath(&mut self, into: BlockId, volume: VolumeId, parts: Arc<[Span]>) {
        self.cluster.bequeath(into, volume, parts);
    }

    /// The compaction is over, and the next record of `into` names all its users.
    pub fn end_compaction(&mut self, into: BlockId) {
        self.dispatcher().end_compaction(into);
    }

    /// Whether every copy of `block` on a node that reports has been read back. It orders the checks that are missing,
    /// and a copy that fails one is reported as damaged or gone.
    pub fn is_proven(&mut self, block: BlockId) -> bool {
        self.dispatcher().is_proven(block)
    }

    pub fn take_compacted(&mut self) -> Vec<Compacted> {
        std::mem::take(&mut self.orders.ledger.compacted)
    }

    /// Why the last order that failed did so, once.
    pub fn take_failure(&mut self) -> Option<String> {
        self.orders.ledger.last_failure.take()
    }

    pub fn budget_statuses(&self) -> Vec<BudgetStatus> {
        self.status().budget_statuses()
    }

    /// Which of them are at work, and what would turn the others on. Reads are scheduled once `knows_links`.
    pub fn algorithms(&self, knows_links: bool) -> Vec<Algorithm> {
        self.status().algorithms(knows_links)
    }

    /// Names a device that is nearly full, if one is.
    pub fn shortage(&self) -> Option<String> {
        self.status().shortage()
    }

    pub fn drain_progress(&self, id: &NodeId) -> Option<DrainProgress> {
        self.status().drain_progress(id)
    }

    /// Holders come best first: whole copies on faster tiers, then those that may be partial or about to go.
    pub fn locate(&self, id: BlockId) -> Location {
        self.status().locate(id)
    }

    /// What keeps a policy from being met, each as `field: cause`.
    pub fn policy_problems(&self, name: &str) -> Vec<String> {
        self.status().policy_problems(name)
    }

    /// Their `trash_bytes` are left for [`Self::trash_room`] to give.
    pub fn policy_statuses(&self) -> Vec<PolicyStatus> {
        self.status().policy_statuses()
    }

    pub fn pool_statuses(&self) -> Vec<PoolStatus> {
        self.status().pool_statuses()
    }

    pub fn node_statuses(&self) -> Vec<NodeStatus> {
        self.status().node_statuses()
    }

    /// What keeps repair and deletion from starting.
    pub fn awaited(&self) -> Option<String> {
        self.status().awaited()
    }

    pub fn volume_health(&self) -> BTreeMap<VolumeId, VolumeHealth> {
        self.status().volume_health()
    }

    pub fn health_of(&self, volume: VolumeId) -> VolumeHealth {
        self.status().health_of(volume)
    }

    pub fn totals(&self) -> Totals {
        self.status().totals()
    }

    pub fn hazards(&self) -> Vec<Hazard> {
        self.status().hazards()
    }

    /// `bytes` is how much of the file in question lies in the block.
    pub fn placement(&self, id: BlockId, bytes: u64) -> BlockPlacement {
        self.status().placement(id, bytes)
    }

    /// The open orders, then what durability calls for, then the steps of `plan`.
    pub fn report_plan(&self, plan: &Plan, limit: usize) -> PlanReport {
        self.status().report_plan(plan, limit)
    }

    /// How many blocks a volume has, or all have, and how many of them lack copies and can be read.
    pub fn census(&self, volume: Option<VolumeId>) -> (u64, u64) {
        self.status().census(volume)
    }

    /// The blocks that cannot be read, by the volumes that use them. It looks at every block, and trusts no summary.
    pub fn damage(&self) -> BTreeMap<VolumeId, BTreeMap<BlockId, Damage>> {
        self.status().damage()
    }

    /// The nodes that are nearest to these bytes of these blocks, the best first.
    pub fn node_scores(&self, blocks: impl Iterator<Item = (BlockId, u64)>) -> Vec<NodeScore> {
        self.status().node_scores(blocks)
    }

    #[deprecated(note = "renamed to `membership`")]
    pub fn roster(&self) -> &Membership {
        &self.cluster.membership
    }

    #[deprecated(note = "renamed to `backup_holders`")]
    pub fn backup_keepers(&self) -> Option<Vec<BackupHolder>> {
        self.cluster.backup_holders()
    }
}
