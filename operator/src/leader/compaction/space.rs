//! Carries word between the planner, which knows the pools' room, and the catalog, which knows what can be freed.

use std::collections::BTreeMap;

use drover_catalog::{Allowance, Shortage};
use drover_model::VolumeId;
use drover_planner::{Need, Reclaimable, Scope, Task};

use crate::leader::Shared;

pub fn allowance(task: &Task) -> Allowance {
    let shortage = |Need { wanted_bytes, least_dead_share, piece_bytes, may_overdraw, .. }| Shortage {
        wanted_bytes,
        least_dead_share,
        piece_bytes,
        may_overdraw,
    };
    Allowance { policies: task.policies.clone(), room_bytes: task.room_bytes, shortage: task.need.map(shortage) }
}

/// What was last found of the scopes that are short.
#[derive(Clone, Default)]
pub struct Findings {
    pub tasks: Vec<Task>,
    /// The dead bytes that can be freed, and those that are kept for undoing a restore.
    pub waste: BTreeMap<Scope, (u64, u64)>,
    /// The volumes whose trash is to go, and how much of it.
    pub trash: Vec<(Vec<VolumeId>, u64)>,
    /// Trash has just been given up, and may not show as dead bytes yet.
    pub awaits_trash: bool,
    /// Writers may be waiting for space that is being freed.
    pub is_pressed: bool,
}

impl Findings {
    /// It blocks.
    pub fn refresh(mut self, shared: &Shared) -> Self {
        let catalog = &shared.catalog;
        let short: Vec<_> = self.tasks.iter().filter(|task| task.need.is_some()).collect();
        self.waste.retain(|scope, _| short.iter().any(|task| task.scope == *scope));
        let trash = if short.is_empty() { BTreeMap::new() } else { catalog.trash_bytes() };
        let dying: Vec<_> = short.iter().map(|task| catalog.dying_bytes(&allowance(task))).collect();
        let mut state = shared.current();
        if self.is_pressed {
            state.planner.catch_up();
            state.collect(catalog);
        }
        let planner = &mut state.planner;
        let trash_of = |planner: &drover_planner::Planner, task: &Task| -> Vec<VolumeId> {
            let is_within =
                |id: &VolumeId| planner.volumes().get(id).is_some_and(|it| task.policies.contains(&it.policy));
            trash.keys().copied().filter(is_within).collect()
        };
        for (task, &dying_bytes) in short.iter().zip(&dying) {
            let Some(&(dead_bytes, saved_bytes)) = self.waste.get(&task.scope) else { continue };
            let trash_bytes = trash_of(planner, task).iter().map(|id| trash[id]).sum::<u64>() + saved_bytes;
            let trash_bytes = trash_bytes.max(self.awaits_trash.into());
            planner.set_reclaimable(&task.scope, Reclaimable { dead_bytes, dying_bytes, trash_bytes });
        }
        self.tasks = planner.watch_space();
        let needs = self.tasks.iter().filter_map(|task| Some((task, task.need?)));
        let unwanted = needs.clone().filter(|(_, need)| need.trash_bytes > 0);
        self.trash = unwanted.map(|(task, need)| (trash_of(planner, task), need.trash_bytes)).collect();
        drop(state);
        self.is_pressed = needs.into_iter().any(|(_, need)| need.is_busy);
        catalog.set_space_short(self.is_pressed);
        if self.is_pressed && catalog.backup_state().retained_bytes > 0 {
            shared.transfers.backups.wanted.notify_one();
        }
        self
    }
}
