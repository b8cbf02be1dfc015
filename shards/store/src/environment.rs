//! The clock and the source of randomness. They are passed in, so that tests can control them.

use std::fmt::Debug;
use std::time::Duration;

/// Tells the time.
pub trait Clock: Debug + Send + Sync {
    /// Microseconds since 1970 UTC. The time may jump forwards or backwards.
    fn now_micros(&self) -> i64;
}

/// Makes names that no other writer will make.
pub trait Entropy: Debug + Send + Sync {
    /// 32 hex digits.
    fn unique_name(&self) -> String;
}

/// The machine's own clock and randomness.
#[derive(Clone, Copy, Debug)]
pub struct Machine;

#[allow(clippy::disallowed_methods)]
impl Clock for Machine {
    fn now_micros(&self) -> i64 {
        chrono::Utc::now().timestamp_micros()
    }
}

#[allow(clippy::disallowed_methods)]
impl Entropy for Machine {
    fn unique_name(&self) -> String {
        uuid::Uuid::new_v4().simple().to_string()
    }
}

pub(crate) fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

/// The length of a span of time, roughly, for a message.
pub(crate) fn describe_micros(micros: i64) -> String {
    let seconds = (micros.unsigned_abs() + 500_000) / 1_000_000;
    let units = [(24 * 60 * 60, "days"), (60 * 60, "hours"), (60, "minutes")];
    let (length, unit) = units.into_iter().find(|(length, _)| seconds >= 2 * length).unwrap_or((1, "seconds"));
    format!("{} {unit}", (seconds + length / 2) / length)
}
