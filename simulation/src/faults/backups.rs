//! Snapshots of the volume, and restores of the catalog from its backups.

use std::thread::sleep;

use drover_model::VolumeId;
use drover_proto::admin::{CreateVolume, DeleteVolume, Fsck};
use drover_proto::backup::{is_routine, is_saved};
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::trash::ReadSnapshot;

use super::strike::{Strike, Target, any};
use crate::cluster::settings::VOLUME;
use crate::cluster::{Cluster, stored_backups};
use crate::machine::{self, draw, one_in};
use crate::model::history::Effect::{DataLoss, NoRoomOnDisks, SessionLoss, Wait};
use crate::model::history::{Fault, Item, Key, NEVER, Observation, Span, Time};
use crate::trace::note;
use crate::workload::{items, rotation};
use crate::world::{HISTORY, eventually};

/// The number under which the history has what an administrator saw.
const ADMIN: usize = 0;

fn read_snapshot(cluster: &Cluster, snapshot: VolumeId, key: Key) -> Result<Option<Vec<u8>>, CallError> {
    let (mut bytes, path) = (Vec::new(), format!("/{}", items::path(key)));
    loop {
        let offset = items::offset(key.item) + bytes.len() as u64;
        match cluster.admin.call(ReadSnapshot { snapshot, path: path.clone().into_bytes().into(), offset }) {
            Ok(page) if page.is_empty() => return Ok(Some(bytes)),
            Ok(page) => bytes.extend(page.iter()),
            Err(error) if error.code == ErrorCode::NotFound => return Ok(None),
            Err(error) => return Err(error),
        }
    }
}

/// However much later it is read, a snapshot must show the volume as it was while it was taken.
pub fn snapshot(strike: &mut Strike) -> Option<()> {
    strike.claim(&[Target::Volume])?;
    let (cluster, began, era) = (&strike.world.cluster, machine::now(), strike.world.control.with(|it| it.era));
    let name = format!("snapshot-{}", began.as_millis());
    strike.begin(&[Wait], &name);
    let (policy, source) = ("default".into(), Some(VOLUME.into()));
    let taken = cluster.admin.call(CreateVolume {
        name: name.clone(),
        size_bytes: 0,
        policy,
        claim: None,
        source,
        snapshot: true,
    });
    let (span, log) = (Span { node: ADMIN, began, ended: machine::now() }, rotation());
    let snapshot = taken.expect("a snapshot").id;
    strike.last();
    for item in
        draw(|rng| [Item::Document(rng.u32(..items::DOCUMENTS)), Item::Page(rng.u32(..items::PAGES)), Item::Log(log)])
    {
        let key = Key { era, item };
        // Its holders may be away.
        let Ok(bytes) = read_snapshot(cluster, snapshot, key) else { continue };
        let seen = items::decode(item, bytes.as_deref());
        note!("sees {seen:?} in {item:?} of {name}");
        HISTORY.with(|history| history.observations.push(Observation { key, seen, span }));
    }
    cluster.admin.call(DeleteVolume { name, force: false }).expect("the snapshot to go");
    Some(())
}

/// Restores a backup, and runs `then` with the name of the one that it saved. Whatever programs do in the present era
/// from just before has no meaning, until `then` says that the restore is undone.
fn restoring(strike: &mut Strike, name: &str, then: impl FnOnce(&Strike, &str) -> bool) -> Option<()> {
    let (world, cluster) = (strike.world, &strike.world.cluster);
    // It takes back every edit. And the only copy of what it saves may be on the fragile node.
    strike.claim(&[Target::Pool, Target::Policy, Target::Budget, Target::Lineage, Target::Drain, Target::Volume])?;
    strike.claim(&cluster.fragile_node().disks.map(Target::Disk))?;
    strike.begin(&[Wait, SessionLoss, DataLoss, NoRoomOnDisks], name);
    let (era, began) = (world.control.with(|control| control.era), machine::now());
    let is_undone = cluster.admin.restore(Some(name), draw(|rng| rng.u64(..))).is_err() || {
        world.restores.with(|restores| *restores.get_or_insert(true));
        then(strike, &stored_backups(is_saved).pop().expect("what was replaced to be saved"))
    };
    // Nodes of which the restored catalog knows nothing may still trust their leases.
    sleep(cluster.settings.catalog.lapse);
    let ended = if is_undone { machine::now() } else { NEVER };
    HISTORY.with(|history| history.restores.push((era, began..ended)));
    world.control.with(|control| control.era += u32::from(!is_undone));
    Some(())
}

/// The programs go on in a new era. The audit reads the old one's logs, which only grow, so the latest backup has them.
pub fn restore(strike: &mut Strike) -> Option<()> {
    let name = stored_backups(is_routine).pop()?;
    restoring(strike, &name, |strike, saved| {
        let was_latest =
            stored_backups(is_routine).into_iter().rfind(|other| other.as_str() < saved).as_ref() == Some(&name);
        strike.world.restores.with(|restores| *restores = restores.map(|all| all && was_latest));
        strike.world.cluster.reset().expect("the usual resources to be taken");
        if one_in(2) {
            note!("{:?}", strike.world.cluster.admin.call(Fsck { volume: None, delete_unknown: true }));
        }
        false
    })
}

/// A pool that runs short gives up the blocks that an undo needs. A backup may bring a small pool back.
fn may_have_run_short(since: Time) -> bool {
    let is_short = |fault: &Fault| match fault.kind {
        Some("full_disk" | "full_pool") => fault.lasted.end > since,
        kind => kind == Some("small_pool"),
    };
    HISTORY.with(|history| history.faults.iter().any(is_short))
}

pub fn undone_restore(strike: &mut Strike) -> Option<()> {
    let (names, began) = (Some(stored_backups(is_routine)).filter(|names| !names.is_empty())?, machine::now());
    restoring(strike, any(&names).as_str(), |strike, saved| {
        strike.last();
        let (cluster, transfer) = (&strike.world.cluster, draw(|rng| rng.u64(..)));
        eventually("the undo", || Ok(cluster.admin.restore(Some(saved), transfer)?)).expect("a way back");
        let is_whole = !may_have_run_short(began);
        strike.world.restores.with(|restores| *restores = restores.map(|all| all && is_whole));
        is_whole
    })
}
