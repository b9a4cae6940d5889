//! Waiting on conditions, with deadlines.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Long enough for a busy machine: reaching it means that the condition will never hold.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Asks until `attempt` succeeds. Its last error says what was seen instead.
#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(10);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(seen) => assert!(Instant::now() < deadline, "waited {limit:?} for {what}: {seen}"),
        }
        sleep(pause);
        pause = (pause * 3 / 2).min(Duration::from_millis(500));
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Result<T, String>) -> T {
    wait_within(PATIENCE, what, attempt)
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()).ok_or_else(|| "it never came".to_owned()));
}
