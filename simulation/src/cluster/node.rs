//! One node: its disks, its mount, and the agent and the keeper that serve it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use clap::Parser;
use drover_agent::data;
use drover_fs::{CacheBudget, Options, StandIn, Volume};
use drover_model::VolumeId;
use drover_proto::rpc;
use drover_proto::tls::Identity;

use super::mount::{KERNEL_LANE, Mount};
use super::settings::{DEVICES, DOMAIN_LABEL, Settings, domain_of};
use super::{certificates, operator_address, runtime};
use crate::machine::disk::DiskId;
use crate::machine::{self, HostId, Pid, Watched};
use crate::trace::note;

const AGENT_PORT: u16 = 7410;
const STATE: &str = "/var/lib/drover/agent";
const MOUNTS: &str = "/var/lib/drover/agent/mounts";
const RESTART: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(1)];
const RETRY: Duration = Duration::from_millis(500);

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    tuning: data::Tuning,
}

pub struct Node {
    pub number: usize,
    pub name: String,
    pub host: HostId,
    pub disks: [DiskId; 2],
    /// While set, no agent is started.
    pub held_down: Watched<bool>,
    identity: Identity,
    settings: Settings,
    tuning: data::Tuning,
    running: Watched<Option<(Arc<Mount>, Pid)>>,
}

impl Node {
    pub fn new(number: usize, identity: Identity, settings: Settings) -> Self {
        let name = format!("node-{number}");
        let (host, disks) = machine::with(|machine| {
            let (host, disks) = (machine.add_host(&name), DEVICES.map(|_| machine.add_disk(settings.disk_bytes)));
            DEVICES.iter().zip(disks).for_each(|(point, disk)| machine.mount(host, point, Some(disk)));
            (host, disks)
        });
        let tuning = data::Tuning {
            labels: vec![(DOMAIN_LABEL.into(), domain_of(number)), ("name".into(), name.clone())],
            disk_timeout: settings.disk_timeout.as_secs() as u32,
            scrub_interval: 3 * settings.catalog.expiry.as_secs() as u32,
            ..Flags::parse_from(["agent"]).tuning
        };
        let (held_down, running) = Default::default();
        Self { number, name, host, disks, identity, settings, tuning, held_down, running }
    }

    pub fn mount(&self) -> Arc<Mount> {
        self.running.wait(|running| running.as_ref().map(|(mount, _)| mount.clone()))
    }

    /// The one that was started last.
    pub fn agent(&self) -> Pid {
        self.running.wait(|running| running.as_ref().map(|(_, pid)| *pid))
    }

    /// Whether it still has changes of a session that was given up.
    pub fn has_given_up_changes(&self, volume: VolumeId) -> bool {
        let files =
            machine::with(|machine| machine.disks[machine.root_disk(self.host)].list(&format!("{MOUNTS}/{volume}")));
        files.iter().any(|(name, _)| name.starts_with("given-up-"))
    }

    /// Makes a new mount, and starts the keeper. That also stands for the kubelet, and starts the agent.
    pub fn start(&'static self, volume: VolumeId) {
        let mount = Arc::new(Mount::new());
        self.running.with(Option::take);
        machine::spawn(self.host, move || {
            let notified = mount.clone();
            std::thread::spawn(move || notified.deliver());
            loop {
                let served = mount.clone();
                let agent = machine::spawn(self.host, move || {
                    note!(
                        "the agent exits: {:#}",
                        runtime().block_on(self.serve(volume, served)).unwrap_or_else(|it| it)
                    );
                });
                self.running.change(|running| *running = Some((mount.clone(), agent)));
                machine::await_exit(agent);
                let mount_id = mount.id;
                std::thread::spawn(move || self.stand_in(agent, mount_id));
                sleep(machine::between(RESTART[0], RESTART[1]));
                self.held_down.wait(|held| (!*held).then_some(()));
            }
        });
    }

    fn stand_in(&self, departed: Pid, mount: u64) {
        sleep(StandIn::DELAY);
        let credentials = certificates::load(&self.identity);
        let stand_in = StandIn { mounts: MOUNTS.into(), catalog: operator_address(), credentials };
        stand_in.run(|| self.agent() == departed, |_| Some(mount));
    }

    /// Returns why the agent must stop.
    async fn serve(&'static self, volume: VolumeId, mount: Arc<Mount>) -> anyhow::Result<anyhow::Error> {
        let credentials = certificates::load(&self.identity);
        let data = data::Node::start(data::Config {
            node: self.name.as_str().into(),
            state_dir: STATE.into(),
            host_root: "/".into(),
            listen: SocketAddr::from((self.host.address(), AGENT_PORT)),
            advertise: None,
            operator: rpc::Client::new(&operator_address(), credentials.clone()),
            tuning: self.tuning.clone(),
        })
        .await?;
        let (boot, node) = (drover_fs::boot_id()?, data.clone());
        let open = move |mount: &Arc<Mount>| {
            let admitted = node.clone();
            let options = Options {
                volume,
                node: self.name.as_str().into(),
                catalog: operator_address(),
                credentials: credentials.clone(),
                dir: format!("{MOUNTS}/{volume}").into(),
                boot: boot.clone(),
                mount: mount.id,
                patience: self.settings.io_timeout,
                budget: CacheBudget::new(self.settings.metadata_cache_bytes),
                unsent: node.unsent(),
                is_admitted: Box::new(move || admitted.is_admitted()),
            };
            Volume::open(options, node.volume(volume), mount.clone()).inspect_err(|_| sleep(RETRY)).ok()
        };
        std::thread::spawn(move || {
            let volume = std::iter::repeat_with(|| open(&mount)).flatten().next().expect("no end to the attempts");
            for lane in 0..=KERNEL_LANE {
                let (mount, volume) = (mount.clone(), volume.clone());
                std::thread::spawn(move || mount.serve(lane, &volume));
            }
        });
        Ok(data.failed().await)
    }
}
