//! Takes in a client's requests for leases: it checks them, and queues them or says that the inode is crowded.

use drover_model::{ClientId, Ino, VolumeId};
use drover_proto::rpc::CallError;
use drover_proto::session::{Acquire, JOINT_REVISION, Key, Level, MAX_JOINT_LEASES, MAX_LEASES_PER_MESSAGE, Want};
use rustc_hash::FxHashSet;

use super::{Live, Request, invalid};

pub fn check_count(count: usize) -> Result<(), CallError> {
    if count > MAX_LEASES_PER_MESSAGE {
        return Err(invalid(format!("a message names {count} leases, over the limit of {MAX_LEASES_PER_MESSAGE}")));
    }
    Ok(())
}

/// Checks the leases of one message, from a client that has `joint_count` joint ones already.
pub fn check_leases(leases: &[(Key, Level)], joint_count: usize) -> Result<(), CallError> {
    check_count(leases.len())?;
    for &(key, level) in leases.iter().filter(|(key, _)| key.is_joint()) {
        let is_sound = match key {
            Key::Part(ino, start, end) => {
                start < end && end - start <= Key::longest_part(ino) && level != Level::Attributes
            }
            _ => level == Level::Exclusive,
        };
        if !is_sound {
            return Err(invalid(format!("{key:?} cannot be leased as {level:?}")));
        }
        if joint_count + leases.len() > MAX_JOINT_LEASES {
            return Err(invalid(format!("a session holds at most {MAX_JOINT_LEASES} joint leases")));
        }
    }
    Ok(())
}

/// What one request wants must go together.
fn check_together(wants: &[(Key, Level)]) -> Result<(), CallError> {
    if wants.iter().all(|(key, _)| !key.is_joint()) {
        return Ok(());
    }
    let leased = wants.iter().filter(|(key, level)| key.is_joint() || *level >= Level::Shared);
    let keys: FxHashSet<Key> = leased.map(|&(key, _)| key).collect();
    let fits = |&key: &Key| match key {
        Key::Part(ino, ..) => keys.contains(&Key::Joint(ino)),
        Key::Joint(ino) => !keys.contains(&Key::Inode(ino)) && !keys.contains(&Key::Tail(ino)),
        Key::Tail(ino) => !keys.contains(&Key::Inode(ino)),
        Key::Inode(_) | Key::Name(_) | Key::Locks(_) => true,
    };
    let misfit = keys.iter().find(|key| !fits(key));
    misfit.map_or(Ok(()), |key| Err(invalid(format!("{key:?} does not go with the other leases of its request"))))
}

impl Live {
    pub(super) fn acquire(&mut self, volume: VolumeId, client: ClientId, acquire: Acquire) -> Result<(), CallError> {
        let connection = self.sessions.get_mut(&client).and_then(|session| session.connection.as_mut());
        let (Some(connection), Some(state)) = (connection, self.volumes.get_mut(&volume)) else { return Ok(()) };
        let mut wants: Vec<_> = acquire.wants.iter().map(|want| (want.key, want.level)).collect();
        check_leases(&wants, state.leases.joint_count(client)).and_then(|()| check_together(&wants))?;
        if connection.revision < JOINT_REVISION {
            // It may remove a file's name, and does not know that other kernels cache those.
            let files = acquire.wants.iter().filter_map(|want| match *want {
                Want { key: Key::Inode(ino), level: Level::Exclusive, .. } if !ino.is_dir() => Some(ino),
                _ => None,
            });
            wants.extend(files.map(|ino| (Key::Name(ino), Level::Exclusive)));
        }
        connection.waiting += 1;
        let ticket = state.leases.enqueue(client, wants);
        state.requests.insert(ticket, Request::Client { client, acquire, since: self.now });
        Ok(())
    }

    /// Those of the inodes that `acquire` wants whole which other sessions are changing at the same time.
    pub(super) fn crowded(&self, volume: VolumeId, client: ClientId, acquire: &Acquire, held_up: &[Ino]) -> Vec<Ino> {
        let Some(leases) = self.volumes.get(&volume).map(|state| &state.leases) else { return Vec::new() };
        let is_rival =
            |other| other != client && self.sessions.get(&other).is_some_and(|it| it.revision() >= JOINT_REVISION);
        let whole = acquire.wants.iter().filter(|want| want.is_whole());
        let is_crowded = |&ino: &Ino| {
            leases.has_company(client, ino) || (held_up.contains(&ino) && leases.writers_of(ino).any(is_rival))
        };
        whole.map(|want| want.key.ino()).filter(is_crowded).collect()
    }
}
