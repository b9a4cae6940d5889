//! The operator's two hosts. One leads, and is started again whenever it ends.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use drover_catalog::Catalog;
use drover_operator::Leader;
use drover_proto::tls::Identity;

use super::etcd::Etcd;
use super::settings::Settings;
use super::{OPERATOR_PORT, certificates, runtime};
use crate::machine::{self, HostId, Pid, Watched};
use crate::trace::note;

const RESTART: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(1)];

pub struct Operators {
    pub hosts: [HostId; 2],
    pub etcd: Etcd,
    identity: Identity,
    settings: Settings,
    /// The one that was started last, with the index of its host.
    latest: Watched<Option<(Pid, usize)>>,
    /// While set, none is started.
    pub held_down: Watched<bool>,
}

impl Operators {
    pub fn new(identity: Identity, settings: Settings) -> Self {
        let [first, second, etcd] =
            ["operator-1", "operator-2", "etcd"].map(|name| machine::with(|it| it.add_host(name)));
        let (latest, held_down) = Default::default();
        Self { hosts: [first, second], etcd: Etcd::new(etcd), identity, settings, latest, held_down }
    }

    pub fn leader(&self) -> (Pid, HostId) {
        self.latest.with(|latest| latest.map(|(pid, index)| (pid, self.hosts[index]))).expect("a start")
    }

    /// Starts one on the other host, as when the leader's Lease has run out. The last is left to find out.
    pub fn fail_over(&'static self) {
        self.start(self.latest.with(|latest| latest.map_or(0, |(_, index)| 1 - index)));
    }

    fn start(&'static self, index: usize) {
        machine::with(|machine| machine.kill_all(self.hosts[index]));
        let pid = machine::spawn(self.hosts[index], || {
            let cause = runtime().block_on(self.serve()).unwrap_or_else(|error| format!("{error:#}"));
            note!("the operator exits: {cause}");
        });
        self.latest.with(|latest| *latest = Some((pid, index)));
        std::thread::spawn(move || {
            machine::await_exit(pid);
            sleep(machine::between(RESTART[0], RESTART[1]));
            self.held_down.wait(|held| (!*held).then_some(()));
            if self.leader().0 == pid {
                self.start(index);
            }
        });
    }

    async fn serve(&self) -> anyhow::Result<String> {
        let catalog = Catalog::open(self.etcd.client(), self.settings.catalog.clone()).await?;
        let listen = SocketAddr::from((machine::this_host().address(), OPERATOR_PORT));
        let (credentials, settings) = (certificates::load(&self.identity), self.settings.operator.clone());
        let leader = Leader::start_local(catalog, credentials, listen, settings).await?;
        let cause = leader.failed().await;
        leader.stop().await;
        Ok(cause)
    }
}
