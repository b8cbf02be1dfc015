//! The query string of one of the page's calls.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use axum::extract::FromRequestParts;
use backsight_lineage::picture::{Reach, Side};
use backsight_proto::SnapshotRef;
use backsight_store::limits::MAX_NAME_BYTES;
use http::request::Parts;

use super::reply::HttpError;
use crate::{Error, Result, values};

/// The query parameters, by name. A parameter with an empty value is treated as absent.
pub(super) struct Parameters(BTreeMap<String, String>);

impl<S: Sync> FromRequestParts<S> for Parameters {
    type Rejection = HttpError;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, HttpError> {
        let pairs = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        let pairs: BTreeMap<_, _> = pairs.into_owned().filter(|(_, value)| !value.is_empty()).collect();
        match pairs.iter().find(|(_, value)| value.len() > MAX_NAME_BYTES) {
            Some((name, _)) => Err(bad(name, "it may have at most 4 KiB").into()),
            None => Ok(Self(pairs)),
        }
    }
}

impl Parameters {
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(super) fn id(&self) -> Result<&str> {
        self.text("id").ok_or_else(|| bad("id", "give the id of a node"))
    }

    pub(super) fn snapshot(&self, name: &str) -> Result<Option<SnapshotRef>> {
        self.text(name).map(values::snapshot).transpose().map_err(|problem| bad(name, &problem))
    }

    pub(super) fn depth(&self) -> Result<Option<u64>> {
        let depth = self.text("depth").map(|depth| depth.parse().map(NonZeroU64::get)).transpose();
        depth.map_err(|_| bad("depth", "give a whole number from 1"))
    }

    pub(super) fn reach(&self) -> Result<Reach> {
        match self.text("direction") {
            None => Ok(Reach::Lineage),
            Some("up") => Ok(Reach::One(Side::Up)),
            Some("down") => Ok(Reach::One(Side::Down)),
            Some("both") => Ok(Reach::Connected),
            Some(_) => Err(bad("direction", "give up, down or both")),
        }
    }
}

fn bad(name: &str, problem: &str) -> Error {
    Error::mistake(format_args!("`{name:.100}`"), problem)
}
