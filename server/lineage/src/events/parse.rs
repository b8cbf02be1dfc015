//! Parses one event. Only the fields that are stored are required, since real producers leave out much that the
//! specification demands.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use backsight_intake::canonical_json;
use backsight_store::limits::MAX_NAME_BYTES;
use backsight_store::parse_time;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{DATASET, Direction, Entity, Event, JOB, Phase, Subject};

const MAX_RUN_ID_BYTES: usize = 256;

/// Why an event is refused. The message names the field at fault.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadEvent(pub(super) String);

type Result<T> = std::result::Result<T, BadEvent>;

impl FromStr for Event {
    type Err = BadEvent;

    fn from_str(json: &str) -> Result<Self> {
        let members = serde_json::from_str(json).map_err(|_| BadEvent("an event must be a JSON object".into()))?;
        let event = Object { path: String::new(), members };
        let time = parse_time(&event.text("eventTime")?).and_then(|nanos| i64::try_from(nanos.div_euclid(1000)).ok());
        let time = time.ok_or_else(|| event.bad("eventTime", "must be a time like 2024-02-29T13:30:00Z"))?;

        if !event.has("run") && !event.has("job") && event.has("dataset") {
            let subject = Subject::Dataset(event.object("dataset")?.entity(DATASET)?);
            return Ok(Self { time, phase: Phase::Other, subject });
        }
        let (id, phase) = match event.has("run") || event.has("eventType") {
            true => {
                let phase = event.optional("eventType", "START, RUNNING, COMPLETE, ABORT, FAIL or OTHER")?;
                (Some(event.object("run")?.run_id()?), phase.unwrap_or(Phase::Other))
            }
            false => (None, Phase::Complete),
        };
        let job = event.object("job")?.entity(JOB)?;
        let mut datasets = Vec::new();
        for (field, direction) in [("inputs", Direction::Input), ("outputs", Direction::Output)] {
            let listed: Vec<&RawValue> = event.optional(field, "an array")?.unwrap_or_default();
            for (at, dataset) in listed.into_iter().enumerate() {
                datasets.push((direction, event.child(&format!("{field}[{at}]"), dataset)?.entity(DATASET)?));
            }
        }
        Ok(Self { time, phase, subject: Subject::Run { id, job, datasets } })
    }
}

/// A JSON object with its path in the event, for error messages. A null member counts as absent.
struct Object<'a> {
    path: String,
    members: BTreeMap<String, &'a RawValue>,
}

impl<'a> Object<'a> {
    fn bad(&self, field: &str, problem: impl Display) -> BadEvent {
        BadEvent(format!("`{}{field:.100}` {problem}", self.path))
    }

    fn get(&self, field: &str) -> Option<&'a RawValue> {
        self.members.get(field).copied().filter(|value| value.get() != "null")
    }

    fn has(&self, field: &str) -> bool {
        self.get(field).is_some()
    }

    fn optional<T: Deserialize<'a>>(&self, field: &str, wanted: &str) -> Result<Option<T>> {
        let value = self.get(field).map(|value| serde_json::from_str(value.get())).transpose();
        value.map_err(|_| self.bad(field, format_args!("must be {wanted}")))
    }

    fn text(&self, field: &str) -> Result<String> {
        match self.optional::<String>(field, "a string")? {
            None => Err(self.bad(field, "is missing")),
            Some(text) if text.is_empty() => Err(self.bad(field, "may not be empty")),
            Some(text) => Ok(text),
        }
    }

    fn object(&self, field: &str) -> Result<Self> {
        self.child(field, self.get(field).ok_or_else(|| self.bad(field, "is missing"))?)
    }

    fn child(&self, field: &str, value: &'a RawValue) -> Result<Self> {
        let members = serde_json::from_str(value.get()).map_err(|_| self.bad(field, "must be an object"))?;
        Ok(Self { path: format!("{}{field:.100}.", self.path), members })
    }

    fn run_id(&self) -> Result<String> {
        let id = Some(self.text("runId")?).filter(|id| id.len() <= MAX_RUN_ID_BYTES);
        id.ok_or_else(|| self.bad("runId", format_args!("may have at most {MAX_RUN_ID_BYTES} bytes")))
    }

    fn entity(&self, kind: &str) -> Result<Entity> {
        let namespace = self.text("namespace")?;
        let name = self.text("name")?;
        let id = format!("{kind}:{namespace}:{name}");
        if id.len() > MAX_NAME_BYTES {
            let longer = if namespace.len() > name.len() { "namespace" } else { "name" };
            return Err(self.bad(longer, format_args!("makes an id of {} bytes, and the most is 4 KiB", id.len())));
        }
        let facets = if self.has("facets") { self.object("facets")?.facets()? } else { BTreeMap::new() };
        Ok(Entity { id, namespace, name, facets })
    }

    fn facets(&self) -> Result<BTreeMap<String, Option<String>>> {
        let facet = |(name, value): (&String, &'a RawValue)| {
            if self.child(name, value)?.optional("_deleted", "true or false")? == Some(true) {
                return Ok((name.clone(), None));
            }
            // The facet will be stored one level deep, inside the attrs object. Wrap it in brackets to add that level,
            // so that a facet that would exceed the nesting limit is refused here.
            let nested = canonical_json(&format!("[{value}]"));
            let nested = nested.map_err(|error| self.bad(name, format_args!("cannot be stored: {error}")))?;
            Ok((name.clone(), Some(nested[1..nested.len() - 1].to_owned())))
        };
        self.members.keys().filter_map(|name| Some((name, self.get(name)?))).map(facet).collect()
    }
}
