//! Which of the things that Drover does for speed are at work in this cluster, and what the others lack.

use drover_model::{Dispatch, LocalReads, Policy, RemoteReads, Tier};
use drover_proto::admin::Algorithm;

use super::Status;
use crate::desired;

/// Something that an algorithm needs, and how to say so.
type Condition<'a> = (&'a dyn Fn(&Policy) -> bool, &'a str);

impl Status<'_> {
    pub fn algorithms(&self, knows_links: bool) -> Vec<Algorithm> {
        let (cluster, features) = (self.cluster, self.cluster.settings.features);
        let in_use = |name: &&String| cluster.rules.used.is_empty() || cluster.rules.used.contains_key(*name);
        let policies = &cluster.membership.policies;
        let policies: Vec<_> = policies.keys().filter(in_use).map(|name| &policies[name]).collect();
        let devices = |policy: &Policy| {
            let devices = cluster.open_devices(&policy.pool).filter(|it| policy.tiers.contains(&it.tier()));
            devices.map(|device| (device.node, device.tier())).collect::<Vec<_>>()
        };
        let has = |policy: &Policy, wanted: Tier| devices(policy).iter().any(|&(_, tier)| tier == wanted);
        let has_pair = |policy: &Policy| {
            let mut nodes: Vec<_> = devices(policy).into_iter().filter(|it| it.1.is_durable()).map(|it| it.0).collect();
            nodes.sort_unstable();
            nodes.windows(2).any(|pair| pair[0] == pair[1])
        };
        let is_paid = |policy: &Policy| {
            let name = policy.budget.as_deref();
            cluster
                .budget(name)
                .is_some_and(|it| !it.is_empty() && desired::capacity_bytes(cluster, name.unwrap_or_default()) > 0)
        };
        let is_bulk = |policy: &Policy| {
            cluster.membership.pools.get(&policy.pool).is_some_and(|it| it.dispatch == Dispatch::Bulk)
        };
        let budget: Condition = (&is_paid, "a policy whose budget has some capacity");
        let pair: Condition = (&has_pair, "two devices on a node");
        let on = |is_on: bool| move |_: &Policy| is_on;
        let table: [(&str, &str, &[Condition]); _] = [
            (
                "cache",
                "keeps what a node reads from others",
                &[(&on(features.keeps()), "`keep` and `aurora` taken out of --planner-off"), budget],
            ),
            (
                "ahead",
                "learns lineage, and moves data to its readers before they read it",
                &[(&on(features.learns()), "`learn` and `lineage` taken out of --planner-off"), budget],
            ),
            (
                "ldm",
                "moves data between tiers by lineage",
                &[
                    (&on(features.lineage), "`lineage` taken out of --planner-off"),
                    (
                        &|it| has(it, Tier::Ssd) && (has(it, Tier::Hdd) || has(it, Tier::Memory)),
                        "devices of a second tier",
                    ),
                ],
            ),
            (
                "pfimbi",
                "makes background copies give way to programs",
                &[(&|it| it.transfers.flow_control, "a policy with transfers.flowControl")],
            ),
            (
                "mayflower",
                "reads over the least busy path",
                &[
                    (
                        &|it| it.transfers.remote_reads == RemoteReads::Scheduled,
                        "a policy with transfers.remoteReads: Scheduled",
                    ),
                    (
                        &on(knows_links),
                        "traffic that fills a link, so that its speed is measured, or a pool's linkSpeed",
                    ),
                ],
            ),
            (
                "aurora",
                "puts extra copies where they save the most remote reads",
                &[
                    (&on(features.aurora), "`aurora` taken out of --planner-off"),
                    budget,
                    (&|it| cluster.reach(it, None).nodes > it.replicas.into(), "more nodes than replicas"),
                ],
            ),
            (
                "udr",
                "puts much-read blocks on more devices of a node",
                &[(&on(features.udr), "`udr` taken out of --planner-off"), budget, pair],
            ),
            (
                "laas",
                "stripes or steers reads over a node's copies",
                &[
                    pair,
                    budget,
                    (
                        &|it| it.transfers.local_reads == LocalReads::Adaptive,
                        "a policy with transfers.localReads: Adaptive",
                    ),
                ],
            ),
            (
                "superlocal",
                "gives one node a second copy, and sends pods there",
                &[(&|it| it.superlocal, "a policy with superlocal"), budget, pair],
            ),
            (
                "bid",
                "serves a spinning drive one stream at a time",
                &[(&|it| has(it, Tier::Hdd), "a device of tier HDD"), (&is_bulk, "a pool with dispatch: Bulk")],
            ),
        ];
        let describe = |(name, purpose, conditions): (&str, &str, &[Condition])| {
            let lacks =
                |policy: &&Policy| conditions.iter().filter(|(holds, _)| !holds(policy)).map(|it| it.1).collect();
            let least: Vec<_> = policies.iter().map(lacks).min_by_key(Vec::len).unwrap_or(vec!["a policy"]);
            let needs = Some(least.join(", and ")).filter(|needs| !needs.is_empty());
            Algorithm { name: name.into(), purpose: purpose.into(), active: needs.is_none(), needs }
        };
        table.into_iter().map(describe).collect()
    }
}
