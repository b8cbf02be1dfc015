//! Times of day, on the 12-hour or 24-hour clock, with or without a zone.

use chrono::{NaiveTime, TimeDelta};

use super::number::{small, split_digits};
use super::plain;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::read) struct TimeOfDay {
    pub time: NaiveTime,
    /// The offset from UTC, if the text gives one.
    pub offset: Option<TimeDelta>,
}

impl TimeOfDay {
    /// Parses a time: `H:MM`, then optionally seconds with up to nine decimals, AM or PM, and `Z`, `UTC` or an offset.
    pub fn parse(text: &str) -> Option<Self> {
        let two = |digits: &str| small(digits).filter(|_| digits.len() == 2);
        let (hour, rest) = split_digits(text);
        let (minute, rest) = split_digits(rest.strip_prefix(':')?);
        let (second, decimals, rest) = match rest.strip_prefix(':').map(split_digits) {
            Some((second, rest)) => {
                let (decimals, rest) = rest.strip_prefix(['.', ',']).map_or(("0", rest), split_digits);
                (second, decimals, rest)
            }
            None => ("00", "0", rest),
        };
        let nanos = small(decimals)? * 10_u32.pow(9 - decimals.len() as u32);

        let mut hour = small(hour)?;
        let mut zone = rest.trim_start();
        if let Some((half, after)) = zone.split_at_checked(2)
            && let Some(afternoon) = ["am", "pm"].iter().position(|name| half.eq_ignore_ascii_case(name))
        {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * afternoon as u32)?;
            zone = after.trim_start();
        }
        let shift = ["UTC", "GMT"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
        let offset = if zone.is_empty() { None } else { Some(plain::offset(shift.as_bytes())?) };
        Some(Self { time: NaiveTime::from_hms_nano_opt(hour, two(minute)?, two(second)?, nanos)?, offset })
    }
}
