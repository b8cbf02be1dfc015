//! The dataset that a file belongs to, from the flags and from a name like `BTCUSDT-1m-2025-01-01.zip`.

use std::path::Path;

use super::AddOptions;
use crate::limits::MAX_ADDED_SLICE_ROWS;
use crate::{AggError, Dataset, Result};

const MAX_NAME_BYTES: usize = 100;

fn is_interval(text: &str) -> bool {
    let unit = text.trim_start_matches(|character: char| character.is_ascii_digit());
    unit.len() < text.len() && ["s", "m", "h", "d", "w", "M", "mo"].contains(&unit)
}

/// Checks a source, symbol or interval. Each becomes a folder's name, and part of a key in the manifest.
fn checked(what: &str, text: &str) -> Result<String> {
    let is_plain = text.chars().all(|character| character.is_alphanumeric() || "_-.".contains(character));
    if !is_plain || text.starts_with('.') || !(1..=MAX_NAME_BYTES).contains(&text.len()) {
        return Err(AggError::Refused(format!(
            "{text:?} is no {what}: give 1 to {MAX_NAME_BYTES} bytes of letters, digits, _, - and ., with no . first"
        )));
    }
    Ok(text.to_owned())
}

pub(super) fn dataset_of(file: &Path, options: &AddOptions) -> Result<Dataset> {
    if !(1..=MAX_ADDED_SLICE_ROWS).contains(&options.limit) {
        return Err(AggError::Refused(format!("--limit is from 1 to {MAX_ADDED_SLICE_ROWS}, not {}", options.limit)));
    }
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let named = name.split_once('-').and_then(|(symbol, rest)| Some((symbol, rest.split(['-', '.']).next()?)));
    let (symbol, interval) = named.filter(|(_, interval)| is_interval(interval)).unzip();
    let Some((symbol, interval)) = options.symbol.as_deref().or(symbol).zip(options.interval.as_deref().or(interval))
    else {
        return Err(AggError::Refused(format!(
            "{}: its name is not like BTCUSDT-1m-2025-01-01.csv; pass --symbol and --interval",
            file.display()
        )));
    };
    Ok(Dataset {
        source: checked("source", &options.source)?,
        symbol: checked("symbol", symbol)?,
        interval: checked("interval", interval)?,
        limit: options.limit,
    })
}
