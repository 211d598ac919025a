//! The one steady clock of this process.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use super::UnixTime;
use super::steering::Steering;

/// How often the machine's wall clock is read while it is the reference.
const WALL_INTERVAL: Duration = Duration::from_secs(1);
/// A first reading that moves the clock by less is not worth a warning.
const NOTABLE: Duration = Duration::from_secs(1);

static STEADY: LazyLock<Mutex<Steady>> = LazyLock::new(|| {
    let steering = Steering::set_to(wall(), Duration::ZERO);
    Mutex::new(Steady { started: Instant::now(), steering, has_shared_reference: false })
});

struct Steady {
    started: Instant,
    steering: Steering,
    /// Set by the first reading of the state store's clock. From then on the wall clock is ignored, even while the
    /// store is unreachable.
    has_shared_reference: bool,
}

pub(super) fn now() -> UnixTime {
    let mut steady = STEADY.lock();
    let uptime = steady.started.elapsed();
    let is_due = !steady.has_shared_reference && steady.steering.since_reading(uptime) >= WALL_INTERVAL;
    let stepped = is_due.then(|| steady.steering.steer(wall(), uptime)).flatten();
    let time = steady.steering.time(uptime);
    drop(steady);
    if let Some(before) = stepped {
        log_step(before, time, "this machine's clock");
    }
    UnixTime::default() + time
}

pub(super) fn follow(reference: Duration) {
    let mut steady = STEADY.lock();
    let uptime = steady.started.elapsed();
    let stepped = if std::mem::replace(&mut steady.has_shared_reference, true) {
        steady.steering.steer(reference, uptime)
    } else {
        let before = std::mem::replace(&mut steady.steering, Steering::set_to(reference, uptime)).time(uptime);
        (before.abs_diff(reference) >= NOTABLE).then_some(before)
    };
    drop(steady);
    if let Some(before) = stepped {
        log_step(before, reference, "the state store's clock");
    }
}

fn wall() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn log_step(from: Duration, to: Duration, reference: &str) {
    let [from, to] = [from, to].map(|time| UnixTime::default() + time);
    tracing::warn!(%from, %to, "stepped the time of this process to {reference}");
}
