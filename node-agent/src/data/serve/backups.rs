//! Serves the operator's and administrators' calls for backups of the catalog.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;

use drover_proto::backup::{is_routine, is_saved};
use drover_proto::peer::{Cause, Link, Refusal, Reply, Request};
use drover_store::{Device, StoreError};

use super::failure::{Failure, invalid, refusal};
use crate::data::devices::Devices;
use crate::data::runtime::{Buffer, HeartbeatTrigger};

/// The most that one reply lists: those with the greatest names.
const MAX_LISTED: usize = 512;

/// On a full filesystem, older backups make way for the one after `latest`. Those that a restore saved stay.
fn make_room(device: &Device, latest: &str) -> Result<(), StoreError> {
    let backups = BTreeMap::from_iter(device.backups()?);
    let Some(&len) = backups.get(latest).filter(|_| !is_saved(latest)) else { return Ok(()) };
    let older = backups.keys().filter(|name| name.as_str() < latest && is_routine(name));
    older.take_while(|_| device.lacks_backup_room(len)).try_for_each(|name| device.remove_backup(name))
}

pub fn serve(
    all_devices: &Devices,
    heartbeat: &HeartbeatTrigger,
    link: &mut Link,
    request: Request,
) -> Result<(), Failure> {
    let mut devices = all_devices.in_use();
    devices.retain(|device| device.tier().is_durable());
    let reply = match request {
        Request::PutBackup(name) => {
            // One that has backups has room for the next, however full it is.
            let worth = |device: &&Arc<Device>| {
                let free_bytes = device.space().free_bytes;
                (!all_devices.is_draining(device), free_bytes, !device.backup_names().is_empty())
            };
            let roomiest = devices.iter().max_by_key(worth);
            let device = roomiest.ok_or_else(|| StoreError::Failed("the node has no durable device".into()))?;
            let (mut backup, mut buffer) = (device.write_backup(&name)?, Buffer::take());
            link.send(&Reply::Done, &[])?;
            loop {
                let Request::BackupPart(len) = link.receive()? else { return Err(invalid("a backup was cut short")) };
                if len == 0 {
                    break;
                }
                let part = link.receive_raw(len, &mut buffer.0)?;
                backup.append(part).map_err(|error| Failure::Fatal(refusal(&error)))?;
            }
            backup.finish()?;
            make_room(device, &name)?;
            devices
                .iter()
                .filter(|other| other.id() != device.id())
                .try_for_each(|other| other.remove_backup(&name))?;
            heartbeat.fire();
            Reply::Done
        }
        Request::GetBackup(name) => {
            let has = |backups: Vec<(String, u64)>| backups.iter().any(|(other, _)| *other == name);
            let missing = |cause: String| Failure::Refused(Refusal::new(Cause::Missing, cause));
            let device = devices.iter().find(|device| device.backups().is_ok_and(has));
            let device = device.ok_or_else(|| missing(format!("the node has no backup {name:?}")))?;
            let (mut backup, mut buffer) = (device.read_backup(&name)?, Buffer::take());
            while let len @ 1.. = backup.read(&mut buffer.0).map_err(|error| missing(error.to_string()))? {
                link.send(&Reply::BackupPart(len as u32), &buffer.0[..len])?;
            }
            Reply::BackupPart(0)
        }
        Request::ListBackups => {
            let all: BTreeMap<_, _> = devices.iter().flat_map(|device| device.backups().unwrap_or_default()).collect();
            let surplus = all.len().saturating_sub(MAX_LISTED);
            Reply::Backups(all.into_iter().skip(surplus).collect())
        }
        Request::RemoveBackup(name) => {
            devices.iter().try_for_each(|device| device.remove_backup(&name))?;
            Reply::Done
        }
        _ => return Err(invalid("only an agent may read or write blocks")),
    };
    Ok(link.send(&reply, &[])?)
}
