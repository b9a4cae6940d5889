//! Decides when the keeper stands in for its agent.
//!
//! Only the keeper can tell an agent that restarts from a node that is dead: the agent's process has ended, and the
//! keeper's has not. For an agent that hangs it does not stand in, and from a node that is cut off it cannot.

use std::time::{Duration, Instant};

use drover_fs::StandIn;

use super::{Keeper, MountError, WATCH_INTERVAL, failed};

#[derive(Clone, Copy)]
pub(super) struct Absence {
    /// When the last agent's process ended, unless another is connected.
    gone: Option<Instant>,
    /// Since when no agent has served a mount. One that crashes in a loop does not move it on.
    unserved: Option<Instant>,
    deadline: Duration,
}

impl Absence {
    pub fn new(deadline: Duration, now: Instant) -> Self {
        Self { gone: Some(now), unserved: Some(now), deadline }
    }

    pub fn handle_arrival(&mut self) {
        self.gone = None;
    }

    pub fn handle_serving(&mut self) {
        self.unserved = None;
    }

    pub fn handle_departure(&mut self, now: Instant) {
        (self.gone, self.unserved) = (Some(now), self.unserved.or(Some(now)));
    }

    /// The departure that calls for a stand-in, if one does.
    fn to_cover(self, now: Instant) -> Option<Instant> {
        let in_time = self.unserved.is_some_and(|since| now.saturating_duration_since(since) < self.deadline);
        self.gone.filter(|&gone| in_time && now >= gone + StandIn::DELAY)
    }
}

impl Keeper {
    /// From now on, keeps the agent's sessions alive whenever it is away, up to its deadline.
    pub fn stand_in(&self, stand_in: StandIn) -> Result<(), MountError> {
        let (shared, mounts) = (self.0.clone(), stand_in.mounts.clone());
        let watch = move || {
            let to_cover = || shared.state.lock().absence.to_cover(Instant::now());
            let mount_of = |volume| shared.state.lock().mounts.get(&volume).map(|held| held.id.nonce);
            let mut covered = None;
            loop {
                std::thread::sleep(WATCH_INTERVAL);
                if let Some(departure) = to_cover().filter(|&departure| covered != Some(departure)) {
                    covered = Some(departure);
                    stand_in.run(|| to_cover() == covered, mount_of);
                }
            }
        };
        std::thread::Builder::new()
            .name("keeper-stand-in".into())
            .spawn(watch)
            .map(drop)
            .map_err(failed("watch", &mounts))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_agent_is_covered_up_to_one_deadline_from_when_it_last_served() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut absence = Absence::new(Duration::from_secs(100), start);
        let covered = |absence: Absence, times: [u64; 3]| times.map(|time| absence.to_cover(at(time)).is_some());
        absence.handle_arrival();
        absence.handle_serving();
        assert_eq!(covered(absence, [0, 5, 50]), [false; 3]);
        absence.handle_departure(at(200));
        assert_eq!(covered(absence, [200, 205, 300]), [false, true, false]);
        absence.handle_arrival();
        absence.handle_departure(at(250));
        assert_eq!(covered(absence, [250, 299, 300]), [false, true, false]);
    }
}
