//! The lock around the running catalog, and the threads that give it durability and time.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use drover_model::VolumeId;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{oneshot, watch};

use crate::db::Db;
use crate::engine::Engine;
use crate::live::Live;
use crate::metrics::METRICS;
use crate::pace::Pace;
use crate::store::{Head, Loaded, Store, entry_weight};
use crate::{Config, Error};

struct Guarded {
    live: Live,
    /// When `live.now` was last moved on.
    clocked: Instant,
    /// When the last call began in which the engine found that nobody has taken it over.
    confirmed: Instant,
    /// Those who wait for the next such call.
    confirming: Vec<oneshot::Sender<()>>,
    replacement: Option<(Db, oneshot::Sender<Result<(), Error>>)>,
    stopped: Option<Error>,
}

pub struct Shared {
    pub config: Config,
    guarded: Mutex<Guarded>,
    wake_committer: Condvar,
    wake_ticker: Condvar,
    /// Signalled when a catalog that could not serve may be able to, and when it stops.
    resumed: watch::Sender<()>,
}

/// Stops the catalog when the last handle on it is dropped.
pub struct Driver {
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// Runs a closure on the running catalog when it is dropped, so that a cancelled task leaves nothing held.
pub struct Cleanup<'a, F: FnMut(&mut Live)>(pub &'a Shared, pub F);

impl<F: FnMut(&mut Live)> Drop for Cleanup<'_, F> {
    fn drop(&mut self) {
        self.0.write(&mut self.1);
    }
}

impl Driver {
    pub fn join(&self) {
        // Held throughout, so that a second caller waits too. A thread's panic has been reported.
        let mut threads = self.threads.lock();
        threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.shared.stop(Error::Closed);
    }
}

/// Stops the catalog when one of its threads ends, even by a panic.
struct StopOnExit(Arc<Shared>);

impl Drop for StopOnExit {
    fn drop(&mut self) {
        self.0.stop(Error::Closed);
    }
}

fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>, Error> {
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    spawned.map_err(|error| Error::Busy(format!("cannot start a thread: {error}")))
}

impl Shared {
    pub fn start(engine: Arc<dyn Engine>, config: Config) -> Result<(Arc<Self>, Driver), Error> {
        let (store, began) = (Store(engine), Instant::now());
        let Loaded { db, head, next_entry, log_bytes } = store.open()?;
        let (cluster, volumes, blocks) = (db.cluster, db.volumes.len(), db.blocks.len());
        tracing::info!(%cluster, volumes, blocks, seconds = began.elapsed().as_secs_f64(), "the catalog is loaded");
        let live = Live::new(db, config.clone())?;
        let (confirming, replacement, stopped) = Default::default();
        let guarded = Guarded { live, clocked: Instant::now(), confirmed: began, confirming, replacement, stopped };
        let shared = Arc::new(Self {
            config,
            guarded: Mutex::new(guarded),
            wake_committer: Condvar::new(),
            wake_ticker: Condvar::new(),
            resumed: watch::Sender::new(()),
        });
        let driver = Driver { shared: shared.clone(), threads: Mutex::default() };
        let mut committer = Committer { shared: shared.clone(), store, head, next_entry, log_bytes, imaging: None };
        let (committing, ticking) = (StopOnExit(shared.clone()), StopOnExit(shared.clone()));
        driver.threads.lock().push(spawn("catalog-commit", move || committer.run(&committing))?);
        driver.threads.lock().push(spawn("catalog-tick", move || Self::tick(&ticking))?);
        Ok((shared, driver))
    }

    /// How long a confirmation lets the catalog answer. A client trusts its leases for `lapse` after an answer, and a
    /// successor gives them away no sooner than `patience` after it took over; this is half of what lies between.
    fn authority(&self) -> Duration {
        (self.config.patience - self.config.lapse) / 2
    }

    fn tick_period(&self) -> Duration {
        (self.config.lapse / 16).min(Duration::from_millis(250))
    }

    fn may_serve(&self, guarded: &Guarded, now: Instant) -> bool {
        now.duration_since(guarded.confirmed) < self.authority() && !guarded.live.is_backlogged()
    }

    /// Clients are not blamed for time in which the catalog could not listen: its clock stands still while it cannot
    /// serve, and skips little when the whole process was paused.
    fn advance_clock(&self, guarded: &mut Guarded) -> bool {
        let now = Instant::now();
        let serving = self.may_serve(guarded, now);
        if serving {
            guarded.live.now += now.duration_since(guarded.clocked).min(4 * self.tick_period());
        }
        guarded.clocked = now;
        serving
    }

    fn run<T>(&self, guarded: &mut Guarded, work: impl FnOnce(&mut Live) -> T) -> T {
        let outcome = work(&mut guarded.live);
        if let Some(why) = &guarded.stopped {
            guarded.live.shut_down(why);
        } else if guarded.live.has_log() {
            self.wake_committer.notify_one();
        }
        outcome
    }

    pub fn read<T>(&self, look: impl FnOnce(&Live) -> T) -> T {
        look(&self.guarded.lock().live)
    }

    pub fn write<T>(&self, work: impl FnOnce(&mut Live) -> T) -> T {
        let mut guarded = self.guarded.lock();
        self.advance_clock(&mut guarded);
        self.run(&mut guarded, work)
    }

    /// Like [`Self::write`], but it waits until the catalog is sure that it leads, and the engine has kept up.
    pub async fn serve<T>(&self, work: impl FnOnce(&mut Live) -> T) -> Result<T, Error> {
        loop {
            let mut resumed = {
                let mut guarded = self.guarded.lock();
                guarded.stopped.clone().map_or(Ok(()), Err)?;
                if self.advance_clock(&mut guarded) {
                    return Ok(self.run(&mut guarded, work));
                }
                self.resumed.subscribe()
            };
            resumed.changed().await.map_err(|_| Error::Closed)?;
        }
    }

    /// Like [`Self::serve`], and returns once all that `work` saw or did is durable, whether it succeeded or not.
    pub async fn change<T>(&self, work: impl FnOnce(&mut Live) -> Result<T, Error>) -> Result<T, Error> {
        let (outcome, durable) = self.serve(|live| (work(live), live.barrier())).await?;
        durable.await.map_err(|_| self.why_stopped().unwrap_or(Error::Closed))?;
        outcome
    }

    /// Returns once the engine has found that the catalog still leads. Unless `anew`, a recent finding will do.
    pub async fn confirm(&self, anew: bool) -> Result<(), Error> {
        let (sender, confirmed) = oneshot::channel();
        {
            let mut guarded = self.guarded.lock();
            guarded.stopped.clone().map_or(Ok(()), Err)?;
            if !anew && guarded.confirmed.elapsed() < self.authority() {
                return Ok(());
            }
            guarded.confirming.push(sender);
        }
        self.wake_committer.notify_one();
        confirmed.await.map_err(|_| self.why_stopped().unwrap_or(Error::Closed))
    }

    /// Returns once clients have sent every change to a volume. They can make none until the guard is dropped.
    pub async fn freeze(&self, volume: VolumeId, timeout: Duration) -> Result<impl Send + use<'_>, Error> {
        let still = self.serve(|live| live.freeze(volume)).await?;
        let frozen = Cleanup(self, move |live: &mut Live| live.thaw(volume));
        match tokio::time::timeout(timeout, still).await {
            Ok(Ok(())) => Ok(frozen),
            Ok(Err(_)) => Err(self.why_stopped().unwrap_or(Error::NotFound("the source was deleted".into()))),
            Err(_) => Err(Error::Busy("a node has not yet sent its writes to the source: try again".into())),
        }
    }

    /// Makes `db` the stored state, and stops.
    pub async fn replace(&self, mut db: Db) -> Result<(), Error> {
        let (sender, receiver) = oneshot::channel();
        {
            let mut guarded = self.guarded.lock();
            guarded.stopped.clone().map_or(Ok(()), Err)?;
            db.succeed(&guarded.live.db);
            guarded.replacement = Some((db, sender));
        }
        self.wake_committer.notify_one();
        receiver.await.unwrap_or(Err(Error::Closed))
    }

    pub fn stop(&self, why: Error) {
        let mut guarded = self.guarded.lock();
        if guarded.stopped.is_none() {
            guarded.live.shut_down(&why);
            (guarded.stopped, guarded.replacement) = (Some(why), None);
            self.wake_committer.notify_one();
            self.wake_ticker.notify_one();
            self.resumed.send_replace(());
        }
    }

    fn why_stopped(&self) -> Option<Error> {
        self.guarded.lock().stopped.clone()
    }

    pub async fn stopped(&self) -> Error {
        let mut resumed = self.resumed.subscribe();
        loop {
            if let Some(why) = self.why_stopped() {
                return why;
            }
            // The sender is ours, so it cannot fail.
            let _ = resumed.changed().await;
        }
    }

    fn tick(StopOnExit(shared): &StopOnExit) {
        let mut guarded = shared.guarded.lock();
        while guarded.stopped.is_none() {
            if shared.advance_clock(&mut guarded) {
                shared.run(&mut guarded, Live::handle_tick);
            }
            shared.wake_ticker.wait_for(&mut guarded, shared.tick_period());
            let discarded = std::mem::take(&mut guarded.live.discarded);
            MutexGuard::unlocked(&mut guarded, || drop(discarded));
        }
    }
}

/// Writes the log. Records that arrive during one commit go together in the next.
struct Committer {
    shared: Arc<Shared>,
    store: Store,
    head: Head,
    next_entry: u64,
    log_bytes: u64,
    imaging: Option<JoinHandle<Result<Head, Error>>>,
}

impl Committer {
    fn run(&mut self, StopOnExit(shared): &StopOnExit) {
        let Err(why) = self.commit_until_stopped();
        if !matches!(why, Error::Closed | Error::Restored) {
            tracing::error!(%why, "the catalog stops");
        }
        shared.stop(why);
        // It has seen the stop, and says so.
        let _ = self.finish_image();
    }

    fn finish_image(&mut self) -> Result<(), Error> {
        if let Some(imaging) = self.imaging.take() {
            self.head = imaging.join().map_err(|_| Error::Closed)??;
        }
        Ok(())
    }

    fn commit_until_stopped(&mut self) -> Result<std::convert::Infallible, Error> {
        let shared = self.shared.clone();
        let confirm_period = (shared.authority() / 4).min(Duration::from_secs(1));
        let mut pace = Pace::default();
        loop {
            if self.imaging.as_ref().is_some_and(JoinHandle::is_finished) {
                self.finish_image()?;
            }
            let mut guarded = shared.guarded.lock();
            let mut deadline = guarded.confirmed + confirm_period;
            let is_asked = |it: &Guarded| it.replacement.is_some() || !it.confirming.is_empty() || it.live.is_pressing;
            while guarded.stopped.is_none() && !is_asked(&guarded) {
                let now = Instant::now();
                if guarded.live.has_log() {
                    deadline = deadline.min(pace.due(guarded.live.prepared_in_log, now));
                }
                if deadline <= now || shared.wake_committer.wait_until(&mut guarded, deadline).timed_out() {
                    break;
                }
            }
            let confirming = std::mem::take(&mut guarded.confirming);
            guarded.stopped.clone().map_or(Ok(()), Err)?;
            let (prepared, mut came, began) = (guarded.live.prepared_in_log, 0, Instant::now());
            let (entries, replacement) = (guarded.live.poll_log(), guarded.replacement.take());
            let image_due =
                self.imaging.is_none() && self.log_bytes > shared.config.min_log_bytes.max(self.head.image_bytes);
            let image = image_due.then(|| guarded.live.db.clone());
            drop(guarded);

            if let Some((db, done)) = replacement {
                let outcome = self.restore(&db);
                let why = outcome.clone().err().unwrap_or(Error::Restored);
                // The caller may have gone.
                let _ = done.send(outcome);
                return Err(why);
            }
            if entries.is_empty() {
                self.call_engine(|store| Ok(store.0.confirm()?), |_| ())?;
            }
            for entry in entries {
                let append = |store: &Store| {
                    let _timer = METRICS.commit_seconds.start_timer();
                    store.append(self.next_entry, &entry.records)
                };
                self.call_engine(append, |live| {
                    came = live.prepared_in_log;
                    live.handle_durable(&entry);
                })?;
                self.next_entry += 1;
                self.log_bytes += entry_weight(&entry.records);
            }
            pace.handle_commit(prepared + came, began.elapsed(), Instant::now());
            confirming.into_iter().for_each(|waiter| _ = waiter.send(()));
            if let Some(db) = image {
                self.start_image(db)?;
            }
            METRICS.log_bytes.set(self.log_bytes as i64);
        }
    }

    /// Makes a call that the engine fences, so that its success shows that the catalog still led when it began.
    fn call_engine(
        &self,
        call: impl FnOnce(&Store) -> Result<(), Error>,
        then: impl FnOnce(&mut Live),
    ) -> Result<(), Error> {
        let began = Instant::now();
        call(&self.store)?;
        let mut guarded = self.shared.guarded.lock();
        let was_serving = self.shared.advance_clock(&mut guarded);
        guarded.confirmed = began;
        self.shared.run(&mut guarded, then);
        if !was_serving {
            self.shared.resumed.send_replace(());
        }
        Ok(())
    }

    fn start_image(&mut self, db: Db) -> Result<(), Error> {
        let (shared, store, head, log_from) = (self.shared.clone(), self.store.clone(), self.head, self.next_entry);
        self.log_bytes = 0;
        self.imaging = Some(spawn("catalog-image", move || {
            let head = store.write_image(&db, head, log_from, || shared.why_stopped().is_some())?;
            METRICS.images.inc();
            Ok(head)
        })?);
        Ok(())
    }

    fn restore(&mut self, db: &Db) -> Result<(), Error> {
        self.finish_image()?;
        self.store.write_image(db, self.head, self.next_entry, || false).map(drop)
    }
}
