//! Checks the counts and the nesting in a Parquet footer, which is a struct in Thrift's compact protocol.
//!
//! The `parquet` crate reserves memory for as many row groups and children as a footer claims, and recurses as deep as
//! the schema goes. A failed allocation or a stack overflow aborts the process, so the footer is checked first.

use super::bounded::{BoundedFile, CUT_SHORT};
use crate::limits::MAX_PARQUET_DEPTH;
use crate::read::handle::Handle;
use crate::read::panics::Failure;

/// The end of a Parquet file: the footer's length, and then `PAR1`.
const TRAILER_BYTES: u64 = 8;

/// The nesting limit for Thrift structs and lists. It is deeper than any structure that Parquet defines.
const THRIFT_DEPTH: u8 = 32;

const UNREADABLE: &str = "its footer is unreadable";

// The type codes (*kinds*) of values in Thrift's compact protocol.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

// Thrift field ids: `SCHEMA` and `ROW_GROUPS` in the footer, and `CHILDREN` in a schema element.
const SCHEMA: i64 = 2;
const ROW_GROUPS: i64 = 4;
const CHILDREN: i64 = 5;

pub(super) fn check(file: &Handle) -> Result<(), Failure> {
    let bytes = BoundedFile::of(file)?;
    if bytes.array(bytes.size.saturating_sub(4))? != *b"PAR1" {
        return Err("it is cut short or encrypted".into());
    }
    Thrift(&bytes.footer(TRAILER_BYTES)?).fields(|thrift, field, kind| match (field, kind) {
        (SCHEMA, LIST) => check_schema(thrift),
        (SCHEMA | ROW_GROUPS, _) if kind != LIST => Err(UNREADABLE.into()),
        _ => thrift.skip(kind, THRIFT_DEPTH),
    })
}

/// Checks the depth and the child counts of the schema, which is a tree listed in pre-order.
fn check_schema(thrift: &mut Thrift) -> Result<(), Failure> {
    let (count, _) = thrift.list()?;
    // For each group that is open, how many of its children are still to come.
    let mut open: Vec<u64> = Vec::new();
    for _ in 0..count {
        let mut children = 0;
        thrift.fields(|thrift, field, kind| match field {
            CHILDREN => thrift.signed().map(|number| children = number.unsigned_abs()),
            _ => thrift.skip(kind, THRIFT_DEPTH),
        })?;
        if let Some(siblings) = open.last_mut() {
            *siblings -= 1;
        }
        if open.len() > MAX_PARQUET_DEPTH {
            return Err(format!("its columns nest past the limit of {MAX_PARQUET_DEPTH} levels").into());
        }
        open.push(children);
        while open.pop_if(|left| *left == 0).is_some() {}
    }
    if open.is_empty() { Ok(()) } else { Err(UNREADABLE.into()) }
}

struct Thrift<'a>(&'a [u8]);

impl Thrift<'_> {
    fn take(&mut self, count: u64) -> Result<&[u8], Failure> {
        Ok(self.0.split_off(..usize::try_from(count)?).ok_or(CUT_SHORT)?)
    }

    fn byte(&mut self) -> Result<u8, Failure> {
        Ok(self.take(1)?[0])
    }

    fn unsigned(&mut self) -> Result<u64, Failure> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(UNREADABLE.into())
    }

    fn signed(&mut self) -> Result<i64, Failure> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Reads the header of a Thrift list, and returns the number of its elements and their type code.
    fn list(&mut self) -> Result<(u64, u8), Failure> {
        let head = self.byte()?;
        let count = if head >> 4 == 0xf { self.unsigned()? } else { u64::from(head >> 4) };
        // A boolean struct field stores its value in its type code, but a boolean in a list takes a byte of its own.
        Ok((count, if matches!(head & 0xf, TRUE | FALSE) { BYTE } else { head & 0xf }))
    }

    /// Reads a Thrift struct. Calls `visit` with each field's id and type code, and `visit` must consume the value.
    fn fields(&mut self, mut visit: impl FnMut(&mut Self, i64, u8) -> Result<(), Failure>) -> Result<(), Failure> {
        let mut field = 0_i64;
        while let head @ 1.. = self.byte()? {
            field = if head >> 4 == 0 { self.signed()? } else { field.saturating_add((head >> 4).into()) };
            visit(self, field, head & 0xf)?;
        }
        Ok(())
    }

    fn skip(&mut self, kind: u8, depth: u8) -> Result<(), Failure> {
        let depth = depth.checked_sub(1).ok_or(UNREADABLE)?;
        match kind {
            TRUE | FALSE => Ok(()),
            BYTE => self.take(1).map(drop),
            I16 | I32 | I64 => self.unsigned().map(drop),
            DOUBLE => self.take(8).map(drop),
            BINARY => self.unsigned().and_then(|length| self.take(length).map(drop)),
            LIST => self.list().and_then(|(count, kind)| (0..count).try_for_each(|_| self.skip(kind, depth))),
            STRUCT => self.fields(|thrift, _, kind| thrift.skip(kind, depth)),
            _ => Err(UNREADABLE.into()),
        }
    }
}
