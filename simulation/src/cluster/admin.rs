//! The administrator's calls to the operator.

use std::thread::sleep;
use std::time::Duration;

use drover_model::Resource;
use drover_proto::admin::{Apply, DeleteVolume, ListVolumes};
use drover_proto::backup::RestoreCatalog;
use drover_proto::rpc::{Call, CallError, Client, ErrorCode};
use drover_proto::tls::Identity;
use drover_proto::trash::{EmptyTrash, ListDeletedVolumes};
use tokio::runtime::Runtime;

use super::settings::VOLUME;
use super::{certificates, operator_address, runtime};
use crate::machine;
use crate::trace::note;

const RETRY: Duration = Duration::from_millis(300);
/// No fault keeps the operator away for this long.
const PATIENCE: Duration = Duration::from_secs(1800);

pub struct Admin {
    runtime: Runtime,
    client: Client,
}

impl Admin {
    pub fn new(identity: &Identity) -> Self {
        Self { runtime: runtime(), client: Client::new(&operator_address(), certificates::load(identity)) }
    }

    /// Repeats it while the operator says to, or is away.
    pub fn call<C: Call + Clone>(&self, call: C) -> Result<C::Reply, CallError> {
        let deadline = machine::now() + PATIENCE;
        loop {
            match self.runtime.block_on(self.client.call(call.clone())) {
                Err(error) if error.code == ErrorCode::Unavailable && machine::now() < deadline => sleep(RETRY),
                outcome => return outcome,
            }
        }
    }

    pub fn apply(&self, resources: Vec<Resource>) -> Result<(), CallError> {
        let resources = resources.into_iter().map(|resource| ("default".into(), resource)).collect();
        self.call(Apply { resources, if_absent: false }).map(drop)
    }

    /// From a backup on the devices, or else from the pages that were sent as `transfer`.
    pub fn restore(&self, stored: Option<&str>, transfer: u64) -> Result<(), CallError> {
        let outcome =
            self.call(RestoreCatalog { transfer, stored: stored.map(Into::into), force: true, unsaved: false });
        note!("restoring {stored:?} gives {outcome:?}");
        outcome
    }

    /// Deletes the snapshots, and gives up all that was deleted.
    pub fn empty_trash(&self) -> Result<(), CallError> {
        let snapshots = self.call(ListVolumes { limit: 1000, snapshots: true, ..ListVolumes::default() })?;
        snapshots.into_iter().try_for_each(|it| self.call(DeleteVolume { name: it.status.name, force: true }))?;
        let deleted = self.call(ListDeletedVolumes)?.into_iter().map(|volume| volume.id.to_string());
        deleted.chain([VOLUME.into()]).try_for_each(|volume| self.call(EmptyTrash { volume }).map(drop))
    }
}
