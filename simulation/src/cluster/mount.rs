//! Stands in for the kernel's side of a FUSE mount. It holds each request until an agent has answered it, sends it
//! again to the next agent if one dies, and caches attributes and names for as long as it is told to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use drover_fs::{Caller, Done, FsError, KernelCache, Lookup, Volume};
use drover_model::{Attr, Ino};

use super::names::{Names, Slot};
use crate::machine::{self, Watched};

/// A lane carries the calls of one program. The last is the audit's.
pub const LANES: usize = 3;

type Request = Arc<dyn Fn(&Volume) + Send + Sync>;

#[derive(Default)]
struct Attributes {
    /// Each with the time until which it may be used.
    cached: BTreeMap<Ino, (Attr, Duration)>,
    /// An answer that an invalidation has overtaken is not cached.
    invalidations: u64,
}

#[derive(Default)]
pub struct Mount {
    pub id: u64,
    lanes: [Watched<Option<Request>>; LANES],
    requests_made: Watched<u64>,
    attributes: Watched<Attributes>,
    pub names: Arc<Names>,
}

impl Mount {
    pub fn new() -> Self {
        Self { id: machine::draw(|rng| rng.u64(1..)), ..Self::default() }
    }

    /// Has the agent carry out `call`, which may happen more than once, and waits for its answer.
    pub fn call<T: Send + 'static>(
        &self,
        lane: usize,
        call: impl Fn(&Volume, Caller) -> T + Send + Sync + 'static,
    ) -> T {
        let request = self.requests_made.with(|made| std::mem::replace(made, *made + 1)) + 1;
        let (caller, answer) = (Caller { request, uid: 0, gid: 0 }, Arc::new(Watched::new(None)));
        let slot = answer.clone();
        let carry_out = move |volume: &Volume| {
            let outcome = call(volume, caller);
            slot.with(|slot| *slot = Some(outcome));
        };
        self.lanes[lane].change(|lane| *lane = Some(Arc::new(carry_out)));
        self.lanes[lane].wait(|lane| lane.is_none().then_some(()));
        answer.with(Option::take).expect("an answer")
    }

    /// A thread of the agent.
    pub fn serve(&self, lane: usize, volume: &Volume) {
        loop {
            self.lanes[lane].wait(|lane| lane.clone())(volume);
            // It may die between doing and answering.
            machine::effect();
            self.lanes[lane].change(Option::take);
        }
    }

    pub fn stat(&self, lane: usize, ino: Ino) -> Result<Attr, FsError> {
        let (cached, before) = self.attributes.with(|it| (it.cached.get(&ino).copied(), it.invalidations));
        let asked = machine::now();
        if let Some((attr, _)) = cached.filter(|(_, until)| asked < *until) {
            return Ok(attr);
        }
        let stat = self.call(lane, move |volume, _| volume.stat(ino))?;
        self.attributes
            .with(|it| (it.invalidations == before).then(|| it.cached.insert(ino, (stat.attr, asked + stat.ttl))));
        Ok(stat.attr)
    }

    pub fn lookup(&self, lane: usize, slot: Slot) -> Result<Ino, FsError> {
        // The caller needs leave to search the directory before it may use what is cached there.
        if self.names.get(&slot).is_some() {
            self.stat(lane, slot.0)?;
        }
        let ask = || {
            let (asked, (dir, name)) = (machine::now(), slot.clone());
            let (found, ttl) = match self.call(lane, move |volume, _| volume.look_up(dir, &name))? {
                Lookup::Found(entry) => (Some(entry.stat.ino), entry.ttl),
                Lookup::Absent(ttl) => (None, ttl),
            };
            self.names.keep(slot.clone(), found, asked + ttl);
            Ok::<_, FsError>(found)
        };
        let found = self.names.get(&slot).map_or_else(|| self.names.locked(std::slice::from_ref(&slot), ask), Ok);
        found?.ok_or(FsError::NotFound)
    }
}

impl KernelCache for Mount {
    fn drop_attr(&self, ino: Ino) {
        self.attributes.with(|attributes| {
            attributes.cached.remove(&ino);
            attributes.invalidations += 1;
        });
    }

    fn drop_pages(&self, ino: Ino, done: Done) {
        self.drop_attr(ino);
        done();
    }

    fn drop_name(&self, dir: Ino, name: &[u8], done: Done) {
        let (names, slot) = (self.names.clone(), (dir, name.to_vec()));
        std::thread::spawn(move || {
            names.drop_name(&slot);
            done();
        });
    }
}
