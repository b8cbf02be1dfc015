//! The parser of response files: `{"meta": …, "data": rows}` or the bare rows, each of 12 values.
//!
//! The parser is specialised to this shape, and reads values in the exchanges' usual form in a single pass. It hands
//! any other JSON value, and all of `meta`, to `serde_json`, one value at a time.

mod candles;
mod number;

use std::borrow::Cow;

pub(crate) use candles::{Candle, Candles};
pub(crate) use number::{integer, millis};
use serde_json::value::RawValue;

use crate::schema::{ROW, SCALE};

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// A slight underestimate of a row's length in JSON, so that the preallocated columns seldom need to grow.
const ROW_BYTES: usize = 140;

/// The most characters of a value that an error message quotes.
const SHOWN_CHARS: usize = 50;

/// A parsed value, or the reason why the slice fails.
type Parsed<T> = Result<T, String>;

/// Strips the byte-order mark, if there is one. Some Windows programs write it at the start of a file.
pub(crate) fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(UTF8_BOM).unwrap_or(bytes)
}

/// The rows of a response.
pub(crate) fn parse(bytes: &[u8]) -> Parsed<Candles> {
    let mut parser = Parser { bytes, at: bytes.len() - without_bom(bytes).len() };
    let candles = if parser.take(b'{') { parser.members() } else { parser.rows() }?;
    parser.peek().map_or(Ok(candles), |_| Err(parser.expected("the end of the file")))
}

/// Parses the JSON of a single row.
pub(crate) fn parse_row(text: &str) -> Parsed<Candle> {
    Ok(Parser { bytes: text.as_bytes(), at: 0 }.row()?.0)
}

struct Parser<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Parser<'a> {
    #[inline]
    fn rest(&self) -> &'a [u8] {
        self.bytes.get(self.at..).unwrap_or_default()
    }

    /// Skips white space, and returns the next byte without consuming it.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.bytes.get(self.at)? {
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    #[inline]
    fn expect(&mut self, byte: u8, what: &str) -> Parsed<()> {
        if self.take(byte) { Ok(()) } else { Err(self.expected(what)) }
    }

    #[cold]
    fn expected(&self, what: &str) -> String {
        if self.rest().is_empty() { self.truncated() } else { format!("expected {what} at byte {}", self.at) }
    }

    fn truncated(&self) -> String {
        format!("the file is cut short after {} bytes", self.bytes.len())
    }

    fn members(&mut self) -> Parsed<Candles> {
        let mut data = None;
        let mut goes_on = !self.take(b'}');
        while goes_on {
            if self.peek() != Some(b'"') {
                return Err(self.expected("a name"));
            }
            let is_data = self.scalar()?.is_some_and(|name| name == "data");
            self.expect(b':', "a colon")?;
            if !is_data {
                self.value()?;
            } else if data.replace(self.rows()?).is_some() {
                return Err("it has `data` twice".into());
            }
            goes_on = self.take(b',');
            if !goes_on {
                self.expect(b'}', "a comma or }")?;
            }
        }
        data.ok_or_else(|| "it has no `data`".into())
    }

    fn rows(&mut self) -> Parsed<Candles> {
        self.expect(b'[', "a list of rows")?;
        let mut candles = Candles::with_capacity(self.rest().len() / ROW_BYTES);
        if self.take(b']') {
            return Ok(candles);
        }
        loop {
            let (candle, ignore) = self.row().map_err(|reason| format!("row {}: {reason}", candles.len() + 1))?;
            candles.push(&candle, ignore.as_deref());
            if !self.take(b',') {
                return self.expect(b']', "a comma or ]").map(|()| candles);
            }
        }
    }

    #[inline]
    fn row(&mut self) -> Parsed<(Candle, Option<Cow<'a, str>>)> {
        self.expect(b'[', "a list of 12 values")?;
        let open_time = millis(self.integer(0)?);
        let [open, high, low, close] = [self.amount(1)?, self.amount(2)?, self.amount(3)?, self.amount(4)?];
        let volume = self.amount(5)?;
        let close_time = millis(self.integer(6)?);
        let quote = self.amount(7)?;
        let trades = self.integer(8)?;
        let taker_base = self.amount(9)?;
        let taker_quote = self.amount(10)?;
        let ignore = self.ignore()?;
        if self.peek() == Some(b',') {
            return Err("it has more than 12 values".into());
        }
        self.expect(b']', "]")?;
        let amounts = [open, high, low, close, volume, quote, taker_base, taker_quote];
        Ok((Candle { integers: [open_time, close_time, trades], amounts }, ignore))
    }

    /// Moves to the start of the row's value in `column`.
    #[inline]
    fn begin(&mut self, column: usize) -> Parsed<()> {
        match self.peek() {
            Some(b']') => return Err(format!("it has {column} values, not 12")),
            _ if column > 0 => self.expect(b',', "a comma")?,
            _ => {}
        }
        self.peek();
        Ok(())
    }

    #[inline]
    fn integer(&mut self, column: usize) -> Parsed<i64> {
        self.begin(column)?;
        let rest = self.rest();
        let is_plain = |(_, count): &(u64, usize)| rest.get(*count) == Some(&b',') && (*count == 1 || rest[0] != b'0');
        match number::leading_digits(rest).filter(is_plain) {
            Some((value, count)) => {
                self.at += count;
                Ok(value.cast_signed())
            }
            None => self.read_slowly(column, "a 64-bit integer", integer),
        }
    }

    #[inline]
    fn amount(&mut self, column: usize) -> Parsed<i128> {
        self.begin(column)?;
        match number::leading_amount(self.rest()) {
            Some((value, length)) => {
                self.at += length;
                Ok(value)
            }
            None => {
                let wanted = "a number with at most 30 digits before the point and 8 after";
                self.read_slowly(column, wanted, |text| number::scaled(text, SCALE))
            }
        }
    }

    #[inline]
    fn ignore(&mut self) -> Parsed<Option<Cow<'a, str>>> {
        self.begin(ROW.len() - 1)?;
        if self.rest().starts_with(b"\"0\"") {
            self.at += 3;
            return Ok(Some("0".into()));
        }
        self.scalar()
    }

    /// Reads a value that the fast path could not, because it is not written as exchanges usually write it. `read`
    /// converts the value's text, and `wanted` describes a valid value for the error message.
    #[cold]
    fn read_slowly<T>(&mut self, column: usize, wanted: &str, read: impl Fn(&str) -> Option<T>) -> Parsed<T> {
        let text = self.scalar()?.unwrap_or("null".into());
        read(&text).ok_or_else(|| {
            format!("{} is {:?}, not {wanted}", ROW[column].0, String::from_iter(text.chars().take(SHOWN_CHARS)))
        })
    }

    /// A string's text, the source text of any other scalar, or `None` for null.
    fn scalar(&mut self) -> Parsed<Option<Cow<'a, str>>> {
        if matches!(self.peek(), Some(b'[' | b'{')) {
            return Err(self.expected("a number or a string"));
        }
        let broken = self.at;
        match self.value()? {
            "null" => Ok(None),
            quoted if quoted.starts_with('"') => serde_json::from_str::<String>(quoted)
                .map(|text| Some(text.into()))
                .map_err(|_| format!("the string at byte {broken} is not Unicode")),
            bare => Ok(Some(bare.into())),
        }
    }

    /// The source text of the next JSON value.
    fn value(&mut self) -> Parsed<&'a str> {
        let mut values = serde_json::Deserializer::from_slice(self.rest()).into_iter::<&RawValue>();
        match values.next() {
            Some(Ok(value)) => {
                self.at += values.byte_offset();
                Ok(value.get())
            }
            Some(Err(error)) if !error.is_eof() => Err(self.expected("a JSON value")),
            _ => Err(self.truncated()),
        }
    }
}
