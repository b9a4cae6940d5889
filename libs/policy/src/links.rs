//! What links can carry where no speed is declared, judged by the most that they have carried.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

/// A link that has never carried this much has been idle, and has shown nothing of its speed.
const LEAST_BYTES_PER_SECOND: f64 = 1e6;
const HALF_LIFE: Duration = Duration::from_secs(3600);
/// Nodes report at different moments, so their traffic is summed over twice the time between reports.
const WINDOW: Duration = Duration::from_secs(2);

/// The greatest rate seen, fading so that a link which has become slower is seen to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Peak(f64);

impl Peak {
    pub fn bytes_per_second(self) -> f64 {
        self.0
    }

    pub fn handle_sample(&mut self, bytes: u64, elapsed: Duration) {
        if !elapsed.is_zero() {
            self.0 = (self.0 * (-elapsed.div_duration_f64(HALF_LIFE)).exp2()).max(bytes as f64 / elapsed.as_secs_f64());
        }
    }
}

/// The peak of one of an interface's counters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gauge {
    pub peak: Peak,
    changed: Option<(u64, Instant)>,
}

impl Gauge {
    /// Some drivers update their counters only every second or two, so a sample runs from one change to the next.
    pub fn handle_count(&mut self, bytes: u64, now: Instant) {
        if self.changed.is_none_or(|(before, _)| before != bytes)
            && let Some((before, since)) = self.changed.replace((bytes, now))
        {
            self.peak.handle_sample(bytes.saturating_sub(before), now.saturating_duration_since(since));
        }
    }
}

fn median(peaks: impl Iterator<Item = f64>) -> f64 {
    let mut peaks: Vec<f64> = peaks.filter(|&peak| peak >= LEAST_BYTES_PER_SECOND).collect();
    peaks.sort_unstable_by(f64::total_cmp);
    peaks.get(peaks.len() / 2).copied().unwrap_or(0.0)
}

/// Links are mostly alike, so one that has not shown its speed yet is taken to be as fast as the typical one.
fn estimate(own: f64, typical: f64) -> Option<f64> {
    Some(own.max(typical)).filter(|&speed| speed >= LEAST_BYTES_PER_SECOND)
}

/// A failure domain, and the address of a network.
pub type UplinkId = (String, IpAddr);

#[derive(Debug, Default)]
struct Uplink {
    nodes: usize,
    window_bytes: u64,
    peak: Peak,
}

/// The measured speeds of a cluster's links and uplinks, in bytes a second.
#[derive(Debug, Default)]
pub struct Speeds {
    uplinks: FxHashMap<UplinkId, Uplink>,
    typical_link: f64,
    typical_uplink: f64,
    window_began: Option<Instant>,
}

impl Speeds {
    /// Of a node's link with this peak.
    pub fn link(&self, peak_bytes_per_second: u64) -> Option<f64> {
        estimate(peak_bytes_per_second as f64, self.typical_link)
    }

    pub fn uplink(&self, id: &UplinkId) -> Option<f64> {
        estimate(self.uplinks.get(id)?.peak.0, self.typical_uplink)
    }

    /// Notes bytes that a node has received from other domains.
    pub fn handle_crossed(&mut self, id: &UplinkId, bytes: u64) {
        if let Some(uplink) = self.uplinks.get_mut(id) {
            uplink.window_bytes = uplink.window_bytes.saturating_add(bytes);
        }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.window_began.is_none_or(|began| now.saturating_duration_since(began) >= WINDOW)
    }

    /// Ends a window. `links` has each link that reports, as its uplink and its peak.
    pub fn survey(&mut self, links: impl Iterator<Item = (Option<UplinkId>, u64)>, now: Instant) {
        let elapsed = self.window_began.replace(now).map_or(WINDOW, |began| now.saturating_duration_since(began));
        let (ids, peaks): (Vec<_>, Vec<_>) = links.unzip();
        ids.into_iter().flatten().for_each(|id| self.uplinks.entry(id).or_default().nodes += 1);
        // The uplink of a node that is a domain by itself is its own link, which is measured more finely.
        self.uplinks.retain(|_, uplink| {
            uplink.peak.handle_sample(std::mem::take(&mut uplink.window_bytes), elapsed);
            std::mem::take(&mut uplink.nodes) > 1
        });
        self.typical_link = median(peaks.into_iter().map(|peak| peak as f64));
        self.typical_uplink = median(self.uplinks.values().map(|uplink| uplink.peak.0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_that_moves_in_steps_or_starts_again_shows_no_false_peak() {
        let (mut gauge, start) = (Gauge::default(), Instant::now());
        for (tick, bytes) in (0..).zip([7000, 7000, 7000, 7000, 8000, 8000, 8000, 8000, 9000, 0]) {
            gauge.handle_count(bytes, start + Duration::from_millis(250) * tick);
        }
        assert_eq!(gauge.peak.bytes_per_second().round(), 1000.0);
        gauge.peak.handle_sample(0, HALF_LIFE);
        assert_eq!(gauge.peak.bytes_per_second().round(), 500.0);
    }

    #[test]
    fn a_link_is_as_fast_as_it_has_been_or_as_the_typical_busy_one() {
        let mut speeds = Speeds::default();
        assert_eq!([900, 2_000_000].map(|peak| speeds.link(peak)), [None, Some(2e6)]);
        let peaks = [0, 0, 900, 900, 2_000_000, 5_000_000, 9_000_000];
        speeds.survey(peaks.into_iter().map(|peak| (None, peak)), Instant::now());
        assert_eq!([900, 2_000_000, 9_000_000].map(|peak| speeds.link(peak)), [Some(5e6), Some(5e6), Some(9e6)]);
    }

    #[test]
    fn an_uplink_is_as_fast_as_its_nodes_have_been_together() {
        let (mut speeds, now) = (Speeds::default(), Instant::now());
        let id = |domain: &str| (domain.to_owned(), IpAddr::from([0; 4]));
        let links = || ["a", "a", "b", "b", "alone"].into_iter().map(|domain| (Some(id(domain)), 0));
        speeds.survey(links(), now);
        assert_eq!(speeds.uplink(&id("a")), None);
        ["a", "a", "alone"].iter().for_each(|domain| speeds.handle_crossed(&id(domain), 3_000_000));
        speeds.survey(links(), now + WINDOW);
        assert_eq!(["a", "b", "alone"].map(|domain| speeds.uplink(&id(domain))), [Some(3e6), Some(3e6), None]);
    }
}
