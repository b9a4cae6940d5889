//! Stands in for the kernel's side of a FUSE mount. It holds each request until an agent has answered it, sends it
//! again to the next agent if one dies, and caches attributes, names and pages for as long as it is told to.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use drover_fs::{Caller, Done, FsError, KernelCache, Lookup, Volume};
use drover_model::{Attr, Ino};

use super::names::{Names, Slot};
use super::page_cache::{PAGE, PageCache};
use crate::machine::{self, Watched};

/// A lane carries the calls of one program. The last is the audit's.
pub const LANES: usize = 3;
/// A further one carries the kernel's write-backs.
pub const KERNEL_LANE: usize = LANES;

type Request = Arc<dyn Fn(&Volume) + Send + Sync>;
type Notification = Box<dyn FnOnce(&Mount) + Send>;

#[derive(Default)]
struct Attributes {
    /// Each with the time until which it may be used.
    cached: BTreeMap<Ino, (Attr, Duration)>,
    /// An answer that an invalidation of its inode has overtaken is ignored.
    invalidations: BTreeMap<Ino, u64>,
}

#[derive(Default)]
pub struct Mount {
    pub id: u64,
    lanes: [Watched<Option<Request>>; LANES + 1],
    requests_made: Watched<u64>,
    attributes: Watched<Attributes>,
    pub names: Arc<Names>,
    pub pages: PageCache,
    /// For the keeper to deliver.
    notifications: Watched<VecDeque<Notification>>,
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
        let request: Request = Arc::new(carry_out);
        self.lanes[lane].wait(|lane| lane.is_none().then_some(()));
        self.lanes[lane].change(|lane| *lane = Some(request.clone()));
        self.lanes[lane].wait(|lane| lane.as_ref().is_none_or(|next| !Arc::ptr_eq(next, &request)).then_some(()));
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

    /// A thread of the keeper.
    pub fn deliver(self: Arc<Self>) {
        loop {
            let (notification, mount) = (self.notifications.wait(VecDeque::pop_front), self.clone());
            std::thread::spawn(move || notification(&mount));
        }
    }

    /// It goes on if the agent dies meanwhile.
    fn notify(&self, work: impl FnOnce(&Self) + Send + 'static, done: Done) {
        let is_done = Arc::new(Watched::new(false));
        let seen = is_done.clone();
        let notification = move |mount: &Self| {
            work(mount);
            is_done.change(|is_done| *is_done = true);
        };
        self.notifications.change(|queue| queue.push_back(Box::new(notification)));
        std::thread::spawn(move || {
            seen.wait(|is_done| is_done.then_some(()));
            done();
        });
    }

    pub fn invalidations(&self, ino: Ino) -> u64 {
        self.attributes.with(|it| it.invalidations.get(&ino).copied().unwrap_or(0))
    }

    pub fn extend(&self, ino: Ino, size: u64) {
        self.drop_attr(ino);
        self.pages.file(ino, |file| file.size = file.size.max(size));
    }

    pub fn stat(&self, lane: usize, ino: Ino) -> Result<Attr, FsError> {
        let (cached, before) = (self.attributes.with(|it| it.cached.get(&ino).copied()), self.invalidations(ino));
        let asked = machine::now();
        if let Some((attr, _)) = cached.filter(|(_, until)| asked < *until) {
            return Ok(attr);
        }
        let stat = self.call(lane, move |volume, _| volume.stat(ino))?;
        if self.invalidations(ino) == before {
            self.attributes.with(|it| it.cached.insert(ino, (stat.attr, asked + stat.ttl)));
            self.pages.file(ino, |file| file.size = stat.attr.size);
        }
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
                Lookup::Found(entry) => {
                    self.pages.introduce(entry.stat.ino, entry.stat.attr.size);
                    (Some(entry.stat.ino), entry.ttl)
                }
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
            *attributes.invalidations.entry(ino).or_default() += 1;
        });
    }

    fn drop_pages(&self, ino: Ino, done: Done) {
        self.drop_range(ino, 0..u64::MAX, done);
    }

    fn drop_range(&self, ino: Ino, range: Range<u64>, done: Done) {
        let work = move |mount: &Self| {
            mount.drop_attr(ino);
            mount.pages.drop_range(ino, range);
        };
        self.notify(work, done);
    }

    fn grow(&self, ino: Ino, size: u64, done: Done) {
        let work = move |mount: &Self| {
            if mount.pages.file(ino, |file| file.size) < size {
                mount.extend(ino, size);
            }
            mount.pages.locked(ino, (size - 1) / PAGE * PAGE, |_| {});
        };
        self.notify(work, done);
    }

    fn drop_name(&self, dir: Ino, name: &[u8], done: Done) {
        let (names, slot) = (self.names.clone(), (dir, name.to_vec()));
        std::thread::spawn(move || {
            names.drop_name(&slot);
            done();
        });
    }
}
