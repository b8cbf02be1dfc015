//! `POST /api/v1/lineage`, where OpenLineage's HTTP transports send their events.

use std::io::Read;

use axum::body::Body;
use axum::extract::State;
use backsight_lineage::events::{Event, split};
use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use http::header::{CONTENT_ENCODING, ORIGIN};
use http::{HeaderMap, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use indicatif::BinaryBytes;
use serde_json::json;

use super::reply::{HttpError, Json, Reply};
use crate::node::{Node, events};

pub(super) async fn receive(State(node): State<Node>, headers: HeaderMap, body: Body) -> Reply {
    // Refuse requests from browsers. Otherwise any site that the user visits could write to a node that has no tokens.
    if headers.contains_key(ORIGIN) {
        return Err(HttpError(StatusCode::FORBIDDEN, "events are not taken from a browser".into()));
    }
    let is_gzip = match headers.get(CONTENT_ENCODING).map(|name| name.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"identity") => false,
        Some(b"gzip" | b"x-gzip") => true,
        Some(_) => {
            return Err(HttpError(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Content-Encoding may only be gzip".into()));
        }
    };
    let most = node.limits.message_bytes;
    let _permit = node.writes.admit().await?;
    let body = tokio::time::timeout(node.limits.query_time, Limited::new(body, most).collect()).await;
    let body =
        match body.map_err(|_| HttpError(StatusCode::REQUEST_TIMEOUT, "the body took too long to come".into()))? {
            Ok(body) => body.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => return Err(too_large(most)),
            Err(error) => return Err(bad(format!("the body is cut short: {error}"))),
        };
    let read = move || parse(&if is_gzip { gunzip(&body, most)? } else { body });
    let loaded = events::commit(&node.store, tokio::task::spawn_blocking(read).await??, "").await?;
    Ok(Json(json!({"logseq": loaded.logseq, "committed": loaded.committed})))
}

fn gunzip(packed: &[u8], most: usize) -> Result<Bytes, HttpError> {
    let mut body = Vec::new();
    let read = MultiGzDecoder::new(packed).take((most as u64).saturating_add(1)).read_to_end(&mut body);
    read.map_err(|error| bad(format!("the body is not gzip, as Content-Encoding says: {error}")))?;
    if body.len() > most { Err(too_large(most)) } else { Ok(body.into()) }
}

fn parse(body: &[u8]) -> Result<Vec<Event>, HttpError> {
    let text = str::from_utf8(body).map_err(|error| bad(format!("the body is not UTF-8: {error}")))?;
    let texts = split(text.trim_start_matches('\u{feff}')).map_err(|problem| bad(format!("the body: {problem}")))?;
    let event = |((_, json), number): (&(usize, &str), usize)| {
        let place = || if texts.len() > 1 { format!("event {number}: ") } else { String::new() };
        json.parse().map_err(|problem| bad(format!("{}{problem}", place())))
    };
    if texts.is_empty() {
        Err(bad("the body holds no event".into()))
    } else {
        texts.iter().zip(1..).map(event).collect()
    }
}

fn bad(problem: String) -> HttpError {
    HttpError(StatusCode::BAD_REQUEST, problem)
}

fn too_large(most: usize) -> HttpError {
    let problem = format!("the body may have at most {:.0}, unpacked (--max-message)", BinaryBytes(most as u64));
    HttpError(StatusCode::PAYLOAD_TOO_LARGE, problem)
}
