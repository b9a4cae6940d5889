//! Keeps every volume mounted on every node, and no others.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use drover_csi::keeper::{Keeper, mount_table};
use drover_model::VolumeId;
use drover_proto::admin;
use drover_proto::rpc::Client;
use futures::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::sync::Mutex;

use super::child::is_held_down;
use crate::output::note;

const POLL: Duration = Duration::from_secs(1);
/// A mount dies when its agent stays away past the deadline. Mounting it again replaces it, and is otherwise harmless.
const RECHECK: Duration = Duration::from_secs(10);

type Volumes = BTreeMap<String, VolumeId>;

pub struct Node {
    home: PathBuf,
    keeper: Keeper,
    mounted: Volumes,
    /// The agent that served when all mounts were last checked, and when that was.
    checked: Option<(String, Instant)>,
    /// What went wrong last, so that it is said once.
    complaint: Option<String>,
}

impl Node {
    pub fn new(home: PathBuf, keeper: Keeper) -> Self {
        Self { home, keeper, mounted: Volumes::new(), checked: None, complaint: None }
    }

    fn point(&self, volume: &str) -> PathBuf {
        self.home.join("mnt").join(volume)
    }

    /// One volume's failure does not keep the others from their turn.
    fn update(&mut self, wanted: &Volumes) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        for (name, id) in self.mounted.clone() {
            if wanted.get(&name) != Some(&id) {
                outcome = outcome.and(self.unmount(&name));
            }
        }
        if wanted.is_empty() || is_held_down(&self.home) {
            return outcome;
        }
        let agent = fs::read_to_string(self.home.join("pid")).unwrap_or_default();
        let is_due = self.checked.as_ref().is_none_or(|(seen, at)| *seen != agent || at.elapsed() >= RECHECK);
        let present: BTreeSet<PathBuf> = mount_table()?.ours().into_iter().collect();
        for (name, &id) in wanted {
            let point = self.point(name);
            if is_due || !self.mounted.contains_key(name) || !present.contains(&point) {
                self.mounted.entry(name.clone()).or_insert(id);
                outcome = outcome.and(self.mount(id, &point, present.contains(&point)));
            }
        }
        if outcome.is_err() {
            self.checked = None;
        } else if is_due {
            self.checked = Some((agent, Instant::now()));
        }
        outcome
    }

    fn mount(&self, id: VolumeId, point: &Path, is_present: bool) -> anyhow::Result<()> {
        if !is_present {
            fs::create_dir_all(point).with_context(|| format!("cannot create {}", point.display()))?;
        }
        let mounted = self.keeper.mount(id, point).inspect_err(|_| discard(point));
        mounted.with_context(|| format!("cannot mount {}", point.display()))
    }

    fn unmount(&mut self, name: &str) -> anyhow::Result<()> {
        let point = self.point(name);
        self.keeper.unmount(&point).with_context(|| format!("cannot unmount {}", point.display()))?;
        self.mounted.remove(name);
        discard(&point);
        Ok(())
    }
}

/// Left in place, a mount point with nothing on it would take writes that are meant for the volume.
pub fn discard(point: &Path) {
    fs::remove_dir(point).ok();
}

#[derive(Clone)]
pub struct Mounts {
    /// Held across a call, so that an older list of volumes never replaces a newer one. Gone once the cluster stops.
    operator: Arc<Mutex<Option<Client>>>,
    wanted: Arc<std::sync::Mutex<Volumes>>,
    nodes: Vec<Arc<Mutex<Node>>>,
}

impl Mounts {
    pub fn new(operator: Client, nodes: Vec<Node>) -> Self {
        let nodes = nodes.into_iter().map(|node| Arc::new(Mutex::new(node))).collect();
        Self { operator: Arc::new(Mutex::new(Some(operator))), wanted: Arc::default(), nodes }
    }

    fn wanted(&self) -> std::sync::MutexGuard<'_, Volumes> {
        self.wanted.lock().expect("nothing panics under this lock")
    }

    async fn refresh(&self) -> anyhow::Result<()> {
        let operator = self.operator.lock().await;
        let volumes = operator.as_ref().context("the cluster is stopping")?.call(admin::Status).await?.volumes;
        let mountable = |volume: &admin::VolumeStatus| {
            !volume.snapshot && Path::new(&volume.name).file_name().is_some_and(|name| *name == *volume.name)
        };
        *self.wanted() = volumes.into_iter().filter(mountable).map(|volume| (volume.name, volume.id)).collect();
        Ok(())
    }

    async fn update_all(&self) -> anyhow::Result<()> {
        let update = async |node: &Arc<Mutex<Node>>| {
            let (mut node, wanted) = (node.clone().lock_owned().await, self.wanted().clone());
            tokio::task::spawn_blocking(move || node.update(&wanted)).await?
        };
        let mut updates = Vec::new();
        for node in &self.nodes {
            updates.push(update(node));
        }
        join_all(updates).await.into_iter().collect()
    }

    /// Returns when the mounts are as the catalog has the volumes now.
    pub async fn settle(&self) -> anyhow::Result<()> {
        self.refresh().await?;
        self.update_all().await
    }

    pub async fn unmount_all(&self) -> anyhow::Result<()> {
        *self.operator.lock().await = None;
        self.wanted().clear();
        self.update_all().await
    }

    /// Follows the catalog, and answers the commands that wait for a mount. It never returns.
    pub async fn follow(&self, requests: &UnixListener) {
        let poll = async {
            loop {
                tokio::time::sleep(POLL).await;
                // While the operator is away the mounts stay as they are.
                if self.refresh().await.is_ok() {
                    self.nudge();
                }
            }
        };
        let answer = async {
            loop {
                let Ok((mut stream, _)) = requests.accept().await else {
                    tokio::time::sleep(POLL).await;
                    continue;
                };
                let this = self.clone();
                tokio::spawn(async move {
                    let outcome = this.settle().await.map_err(|error| format!("{error:#}"));
                    stream.write_all(serde_json::json!(outcome).to_string().as_bytes()).await.ok();
                });
            }
        };
        tokio::join!(poll, answer);
    }

    /// Starts an update on each node that is not busy with one, so that a stuck agent holds up only its own node.
    fn nudge(&self) {
        for mut node in self.nodes.iter().filter_map(|node| node.clone().try_lock_owned().ok()) {
            let wanted = self.wanted().clone();
            tokio::task::spawn_blocking(move || {
                let complaint = node.update(&wanted).err().map(|error| format!("{error:#}"));
                if let Some(new) = complaint.as_ref().filter(|_| complaint != node.complaint) {
                    note(new);
                }
                node.complaint = complaint;
            });
        }
    }
}
