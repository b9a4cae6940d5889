//! Nodes that are cordoned or leaving: when their data starts to move, and when they may go.
//!
//! A cordon alone moves nothing, as it may be for a reboot. It is taken for a departure once it has lasted, or once it
//! is clear that the node could not go unless data moves.

mod guard;

use std::time::Duration;

use drover_model::{NodeId, Outlook, Standing};

pub use self::guard::Exposures;
use crate::Planner;

#[derive(Clone, Copy, Debug, Default)]
pub struct Lifecycle {
    /// As its taints say, but `Leaving` under a cordon that is taken for a departure.
    pub outlook: Outlook,
    /// When it began to be one that may go, or last went down or came back.
    pub since: Duration,
    /// Zero unless its data moves. Where too few nodes are left, those with the first turns still take copies.
    pub turn: u32,
    /// Its Node no longer exists.
    pub deleted: bool,
    /// An administrator is emptying it.
    draining: bool,
}

impl Lifecycle {
    pub fn stays(&self) -> bool {
        !self.outlook.may_go() && !self.draining && !self.deleted
    }
}

impl Planner {
    pub(crate) fn standing(&self, node: &NodeId) -> Standing {
        self.config.as_ref().and_then(|config| config.standings.get(node)).copied().unwrap_or_default()
    }

    /// Brings each node's lifecycle in line with the configuration.
    pub(crate) fn follow_outlooks(&mut self) {
        let mut moving = Vec::new();
        for (id, &index) in &self.fleet.by_name {
            let before = self.fleet[index].lifecycle;
            let outlook = match self.standing(id).outlook {
                Outlook::Cordoned if before.outlook == Outlook::Leaving => Outlook::Leaving,
                outlook => outlook,
            };
            let exists = self.settings.open_membership || self.config.iter().all(|it| it.nodes.contains_key(id));
            let lifecycle = Lifecycle {
                outlook,
                since: if outlook.may_go() == before.outlook.may_go() { before.since } else { self.now },
                turn: 0,
                deleted: !exists,
                draining: self.membership.members.get(id).is_some_and(|member| member.draining),
            };
            if lifecycle.stays() != before.stays() {
                self.repairs.rescan();
            }
            self.fleet.nodes[index.0 as usize].lifecycle = lifecycle;
            moving.extend(outlook.moves_data().then_some((outlook, index)));
        }
        moving.sort_by_key(|&(outlook, _)| outlook);
        (1..).zip(moving).for_each(|(turn, (_, index))| self.fleet[index].lifecycle.turn = turn);
    }

    /// Takes cordons for departures where that is due, and says whether it did. The time starts anew when a node goes
    /// down and when it is back, so that a drain, a reboot and an uncordon each have the grace period.
    pub(crate) fn watch_cordons(&mut self) -> bool {
        let (informed, mut changed) = (self.fleet.settled && !self.repairs.is_scanning(), false);
        for index in self.fleet.by_name.values().copied().collect::<Vec<_>>() {
            let node = &self.fleet[index];
            let lasted = self.now.saturating_sub(node.lifecycle.since);
            let is_stuck = || informed && node.up && lasted >= Outlook::LEAST_CORDON && self.is_stranded(index);
            if node.lifecycle.outlook == Outlook::Cordoned && (lasted >= self.settings.repair_grace || is_stuck()) {
                (self.fleet[index].lifecycle.outlook, changed) = (Outlook::Leaving, true);
            }
        }
        changed
    }
}
