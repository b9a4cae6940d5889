//! How long a certificate lasts, in a way that no step of a clock can cut short.
//!
//! A clock alone expires nothing. Each certificate carries a time that the cluster had surely reached when it was
//! issued, and its holder refuses only those that had expired by then. That time never goes back, and a renewal moves
//! it on no further than to when the last certificate was due.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use x509_parser::certificate::X509Certificate;

/// The first day of the year 9999, in seconds since 1970.
pub const FOR_EVER: u64 = 253_370_764_800;
/// Starts a serial number that holds a term.
const MARK: u8 = 1;
const TIME_BYTES: usize = 5;

/// In seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    pub since: u64,
    pub until: u64,
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Term {
    /// The term of a certificate that takes the place of one with the term `last`.
    pub fn after(last: Option<Self>, now: SystemTime, lifetime: Duration) -> Self {
        let (now, lifetime) = (seconds(now).min(FOR_EVER), lifetime.as_secs());
        let since = last.map_or(now, |last| now.min(last.until.saturating_sub(lifetime / 3)).max(last.since));
        Self { since, until: now.max(since).saturating_add(lifetime).min(FOR_EVER) }
    }

    /// The term of a certificate whose holder accepts whatever the holders of either accept.
    pub fn spanning(self, other: Self) -> Self {
        Self { since: self.since.min(other.since), until: self.until.max(other.until) }
    }

    /// Whether it is in the last third of its life, or was issued before the lifetime was shortened.
    pub fn is_due(self, now: SystemTime, lifetime: Duration) -> bool {
        let left = Duration::from_secs(self.until.saturating_sub(seconds(now).max(self.since)));
        left <= lifetime / 3 || left / 2 >= lifetime
    }

    pub(super) fn serial(self, unique: &[u8]) -> Vec<u8> {
        let [since, until] = [self.since, self.until].map(u64::to_be_bytes);
        [&[MARK], &since[8 - TIME_BYTES..], &until[8 - TIME_BYTES..], unique].concat()
    }

    /// Absent for a certificate from a release that wrote no terms, or from another issuer.
    pub(super) fn written_in(cert: &X509Certificate<'_>) -> Option<Self> {
        let [MARK, times @ ..] = cert.raw_serial().first_chunk::<{ 1 + 2 * TIME_BYTES }>()? else { return None };
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let (since, until) = times.split_at(TIME_BYTES);
        (Self::validity(cert).since == 0).then(|| Self { since: number(since), until: number(until) })
    }

    pub(super) fn validity(cert: &X509Certificate<'_>) -> Self {
        let times = [cert.validity().not_before, cert.validity().not_after];
        let [since, until] = times.map(|time| u64::try_from(time.timestamp()).unwrap_or(0));
        Self { since, until }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(last: Term, now: u64) -> Term {
        Term::after(Some(last), UNIX_EPOCH + Duration::from_secs(now), Duration::from_secs(90))
    }

    #[test]
    fn a_term_ends_the_one_before_the_last_and_no_step_of_the_clock_ends_the_last() {
        let first = Term { since: 1000, until: 1090 };
        assert_eq!(after(after(first, 1060), 1120), Term { since: 1120, until: 1210 });
        assert_eq!(after(first, 9000), Term { since: 1060, until: 9090 });
        assert_eq!(after(after(first, 9000), 5), Term { since: 1060, until: 1150 });
    }

    #[test]
    fn a_clock_that_is_behind_makes_nothing_due() {
        let is_due = |now| {
            Term { since: 1000, until: 1090 }.is_due(UNIX_EPOCH + Duration::from_secs(now), Duration::from_secs(90))
        };
        assert_eq!([5, 1059, 1060, 9000].map(is_due), [false, false, true, true]);
    }
}
