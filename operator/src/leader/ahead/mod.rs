//! Moves data ahead of its readers: it feeds the learner, stores what that has learned, and takes requests.
//!
//! Heartbeats only leave their news here and fetch their errands, so they never wait for a look at the files.

mod files;
mod local_pods;
mod requests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use drover_catalog::Catalog;
use drover_lineage::{Errands, Learner, Outlook, Pod, Record};
use drover_model::{BlockId, NodeId};
use drover_proto::cache::{Errand, ErrandProgress};
use drover_proto::control::BlockUsage;
use drover_proto::lineage::{FileUse, LearnedStep, MAX_FILE_USES};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::time::sleep;

use self::files::Claims;
use self::local_pods::LocalPods;
pub use self::local_pods::run_pod;
use self::requests::Requests;
pub use self::requests::{hint_subject, warm};
use super::{NodeScore, REST_FACTOR, Settings, Shared, stored};

const PREFIX: &str = "lineage/";
const TURN: Duration = Duration::from_millis(100);
/// For what changes more slowly: the outputs to come, and the inputs that hints ask for.
const SLOW_TURN: Duration = Duration::from_millis(500);
/// Behind a learner that is busy for longer, a pod starts with no preference.
const SCORING_WAIT: Duration = Duration::from_millis(250);
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// What heartbeats tell beyond this, while the learner is busy, is not learned.
const MAX_WAITING_USES: usize = 1 << 17;

enum News {
    Pods(Vec<Pod>),
    Files(NodeId, Vec<FileUse>),
}

#[derive(Default)]
struct Inbox {
    news: Vec<News>,
    uses: usize,
}

/// What the learner last made known, so that nobody need wait for it.
#[derive(Default)]
pub struct Published {
    pub outlook: Outlook,
    steps: Vec<LearnedStep>,
    errands_version: u64,
}

pub struct Ahead {
    pub errands: Arc<Errands>,
    pub published: Mutex<Published>,
    is_on: bool,
    learner: Mutex<(Learner, Claims)>,
    inbox: Mutex<Inbox>,
    requests: Mutex<Requests>,
    local_pods: Mutex<LocalPods>,
}

/// In seconds. What is learned outlives the process, so this is the wall clock.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

impl Ahead {
    pub fn load(catalog: &Catalog, settings: &Settings, run: u32, is_local: bool) -> Self {
        let features = settings.planner(is_local).features;
        let records = stored::load::<String, Record>(catalog, PREFIX);
        let records =
            records.inspect_err(|error| tracing::warn!(%error, "lineage is learned anew")).unwrap_or_default();
        let (errands, lifetime) = (Arc::new(Errands::new(run)), settings.lineage_lifetime.into());
        let settings = drover_lineage::Settings { learns: features.learns(), lifetime };
        let learner =
            Mutex::new((Learner::new(settings, &errands, records.into_values(), now()), Claims::new(is_local)));
        let (published, inbox, requests, local_pods) = Default::default();
        Self { errands, published, is_on: features.lineage, learner, inbox, requests, local_pods }
    }

    pub fn set_pods(&self, pods: Vec<Pod>) {
        let news = &mut self.inbox.lock().news;
        // Behind a learner that is busy, only the latest count.
        if news.iter().filter(|news| matches!(news, News::Pods(_))).count() > 64 {
            news.retain(|news| !matches!(news, News::Pods(_)));
        }
        news.extend(self.is_on.then_some(News::Pods(pods)));
    }

    /// Takes in a node's heartbeat, and gives its errands.
    pub fn exchange(
        &self,
        node: &NodeId,
        progress: Vec<ErrandProgress>,
        mut files: Vec<FileUse>,
        usage: &[BlockUsage],
    ) -> Vec<Errand> {
        let errands = self.errands.exchange(node, progress, now());
        self.local_pods.lock().note_reads(node, usage);
        let mut inbox = self.inbox.lock();
        files.truncate(MAX_FILE_USES);
        if inbox.uses < MAX_WAITING_USES {
            inbox.uses += 1 + files.len();
            inbox.news.push(News::Files(node.clone(), files));
        }
        errands
    }

    pub fn steps(&self) -> Vec<LearnedStep> {
        self.published.lock().steps.clone()
    }

    fn turn(&self, shared: &Shared, is_slow: bool) {
        if let Some(pods) = shared.declared.as_ref().and_then(|_| local_pods::follow(shared)) {
            self.set_pods(pods);
        }
        let (news, now) = (std::mem::take(&mut *self.inbox.lock()).news, now());
        let mut guard = self.learner.lock();
        let (learner, claims) = &mut *guard;
        let (files, mut reported) = (claims.files(&shared.catalog), FxHashSet::default());
        for news in news {
            match news {
                News::Files(node, uses) => {
                    learner.observe(&files, &node, &uses, now);
                    reported.insert(node);
                }
                News::Pods(pods) => {
                    learner.note_reports(|node| reported.contains(node));
                    reported.clear();
                    learner.set_pods(pods, now);
                }
            }
        }
        learner.note_reports(|node| reported.contains(node));
        learner.tick(&files, now);
        let slow = is_slow.then(|| (learner.outlook(&files, now), learner.steps()));
        drop(files);
        drop(guard);
        if let Some((outlook, steps)) = slow {
            requests::follow(shared, self.is_on);
            let new = Published { outlook, steps, errands_version: self.errands.version() };
            let mut published = self.published.lock();
            if (&new.outlook, new.errands_version) != (&published.outlook, published.errands_version) {
                shared.lineage_changed.notify_one();
            }
            *published = new;
        }
    }
}

pub fn steps(shared: &Shared) -> Vec<LearnedStep> {
    shared.ahead.learner.lock().0.steps()
}

/// The nodes on which a pod that is being made would best read what its step usually does.
pub fn node_scores(shared: &Shared, pod: &Pod) -> Vec<NodeScore> {
    let spans = {
        let Some(mut guard) = shared.ahead.learner.try_lock_for(SCORING_WAIT) else { return Vec::new() };
        let (learner, claims) = &mut *guard;
        learner.inputs(&claims.files(&shared.catalog), pod)
    };
    let mut blocks = FxHashMap::<BlockId, u64>::default();
    spans.into_iter().for_each(|(_, span)| *blocks.entry(span.block).or_default() += u64::from(span.len));
    shared.current().planner.node_scores(blocks.into_iter())
}

pub async fn follow(shared: Arc<Shared>) {
    let turns = async {
        let mut slow_at = Instant::now();
        loop {
            let began = Instant::now();
            let is_slow = began >= slow_at;
            shared.blocking(move |shared| shared.ahead.turn(shared, is_slow)).await;
            if is_slow {
                slow_at = Instant::now() + SLOW_TURN.max(began.elapsed() * REST_FACTOR);
            }
            sleep(TURN.max(began.elapsed() * 2)).await;
        }
    };
    let saves = async {
        let mut unsaved = BTreeMap::new();
        loop {
            sleep(SAVE_INTERVAL).await;
            unsaved.extend(shared.blocking(|shared| shared.ahead.learner.lock().0.take_unsaved()).await);
            let change = |(key, record): (&String, &Option<Record>)| match record {
                Some(record) => stored::put(format!("{PREFIX}{key}"), record).ok(),
                None => Some((format!("{PREFIX}{key}"), None)),
            };
            match stored::put_all(&shared.catalog, unsaved.iter().filter_map(change).collect()).await {
                Ok(()) => unsaved.clear(),
                Err(error) => tracing::warn!(%error, "cannot store what was learned of lineage yet"),
            }
        }
    };
    tokio::join!(turns, saves);
}
