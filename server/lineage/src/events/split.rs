//! Splits a document into the JSON of its events.

use serde_json::value::RawValue;

use super::BadEvent;

/// The JSON of each event, and the line on which it starts. The text is any sequence of events and arrays of events.
pub fn split(text: &str) -> Result<Vec<(usize, &str)>, BadEvent> {
    let not_json = |error: serde_json::Error| BadEvent(format!("it is not JSON: {error}"));
    let mut events = Vec::new();
    let mut line = 1;
    let mut counted = 0;
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.map_err(not_json)?;
        let is_array = value.get().starts_with('[');
        for event in if is_array { serde_json::from_str(value.get()).map_err(not_json)? } else { vec![value] } {
            // A raw value borrows from `text`, so its address gives its offset.
            let start = event.get().as_ptr().addr() - text.as_ptr().addr();
            line += text[counted..start].matches('\n').count();
            counted = start;
            events.push((line, event.get()));
        }
    }
    Ok(events)
}
