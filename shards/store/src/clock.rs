//! The store's own clock, which is used to timestamp commits and to measure the age of files.
//!
//! Machines disagree about the time. The only clock that they share is the one with which the object store dates its
//! files. A process reads that clock by storing an empty file and asking for the file's date. Afterwards the process
//! uses its machine's clock, which is more precise, with a correction if the two are far apart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::environment::{describe_micros, micros};
use crate::objects::{Objects, SCRATCH};
use crate::{Clock, Result, StoreError};

/// How far a machine's clock may be from the store's before it is corrected. S3 dates files to the second.
pub(crate) const TOLERANCE: Duration = Duration::from_secs(3);

/// How long a reading of the store's clock is trusted before the clock is read again.
const READING_LIFE: Duration = Duration::from_secs(10 * 60);

#[derive(Debug)]
pub(crate) struct StoreClock {
    objects: Arc<Objects>,
    machine: Arc<dyn Clock>,
    reading: Mutex<Option<Reading>>,
    /// Held while the store's clock is being read, so that writers that start together read it once.
    reader: tokio::sync::Mutex<()>,
}

/// One comparison of the machine's clock with the store's.
#[derive(Clone, Copy, Debug)]
struct Reading {
    taken: Instant,
    machine_time: i64,
    /// What to add to the machine's time.
    correction: i64,
}

impl Reading {
    /// What the machine's clock should show now, if it has not been adjusted since this reading.
    fn expected(&self) -> i64 {
        self.machine_time.saturating_add(micros(self.taken.elapsed()))
    }

    fn agrees_with(&self, machine_time: i64) -> bool {
        machine_time.abs_diff(self.expected()) < micros(TOLERANCE).unsigned_abs()
    }
}

impl StoreClock {
    pub(crate) fn new(objects: &Arc<Objects>, machine: &Arc<dyn Clock>) -> Self {
        let (reading, reader) = Default::default();
        Self { objects: Arc::clone(objects), machine: Arc::clone(machine), reading, reader }
    }

    /// Microseconds since 1970 UTC. Until the first [`synchronize`](Self::synchronize) it is the machine's time.
    pub(crate) fn now(&self) -> i64 {
        let machine_time = self.machine.now_micros();
        match *self.reading.lock() {
            Some(reading) if reading.agrees_with(machine_time) => machine_time.saturating_add(reading.correction),
            Some(reading) => reading.expected().saturating_add(reading.correction),
            None => machine_time,
        }
    }

    /// Reads the store's clock, unless it was read recently and the machine's clock has not jumped since.
    pub(crate) async fn synchronize(&self) -> Result<()> {
        let _reader = self.reader.lock().await;
        let is_good =
            |reading: Reading| reading.taken.elapsed() < READING_LIFE && reading.agrees_with(self.machine.now_micros());
        let reading = *self.reading.lock();
        if !reading.is_some_and(is_good) {
            self.read().await?;
        }
        Ok(())
    }

    /// Reads the store's clock, by storing an empty file and returning that file's timestamp. Also updates the
    /// correction for the machine's clock.
    pub(crate) async fn read(&self) -> Result<i64> {
        let path = self.objects.new_path(SCRATCH, "");
        let began = Instant::now();
        let dated = async {
            self.objects.put(&path, Bytes::new()).await?;
            let stored = Reading { taken: Instant::now(), machine_time: self.machine.now_micros(), correction: 0 };
            let date = self.objects.date_of(&path).await?;
            let lost = || StoreError::unavailable("read the store's clock", format_args!("{path} has vanished"));
            Ok::<_, StoreError>((stored, date.ok_or_else(lost)?))
        };
        let dated = dated.await;
        self.objects.remove(vec![path]).await;
        let (mut reading, store_time) = dated?;

        // The store dated the file at some moment during the put, so the machine's time may be later by up to the put's
        // duration without being wrong.
        let ahead = reading.machine_time.saturating_sub(store_time);
        if !(-micros(TOLERANCE)..=micros(TOLERANCE + (reading.taken - began))).contains(&ahead) {
            reading.correction = ahead.saturating_neg();
            tracing::warn!(
                "this machine's clock is {} {} the store's; commits and upkeep go by the store's clock",
                describe_micros(ahead),
                if ahead > 0 { "ahead of" } else { "behind" },
            );
        }
        *self.reading.lock() = Some(reading);
        Ok(store_time)
    }
}
