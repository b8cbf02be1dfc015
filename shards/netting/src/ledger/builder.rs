//! Turning batches of typed columns into a ledger.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, NullBufferBuilder, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, Schema};
use itertools::Itertools;
use rayon::prelude::*;

use super::interner::Interner;
use super::tokens::{TokenRule, TokensBuilder};
use super::{Ledger, Scalars};
use crate::limits::{MAX_ROWS, PARALLEL_LOTS};
use crate::plan::{AttributeId, Content, Role};
use crate::{ColumnKind, NettingError, Plan, Result};

/// Builds a ledger from record batches, keeping only the attributes that the plan reads. The batches must arrive in row
/// order.
///
/// Attributes are found by name, and other fields are ignored. Amounts and numbers must be `Int64`, dates must be
/// `Date32`, and keys and texts may be any string type. A derive is treated as a key if it is a string, and as an
/// integer if it is `Int64`, `Date32` or `Boolean`.
pub struct LedgerBuilder {
    rows: usize,
    attributes: usize,
    readers: Vec<AttributeReader>,
}

/// Reads one attribute, either as one integer per row or as a set of tokens per row. A key attribute that the plan uses
/// in both ways has two readers.
struct AttributeReader {
    attribute: AttributeId,
    name: String,
    data_type: DataType,
    nullable: bool,
    builder: ValuesBuilder,
}

struct Integers {
    values: Vec<i64>,
    nulls: NullBufferBuilder,
}

impl Integers {
    fn new() -> Self {
        Self { values: Vec::new(), nulls: NullBufferBuilder::new(0) }
    }

    fn append_array(&mut self, array: &Int64Array) {
        self.values.extend_from_slice(array.values());
        match array.nulls() {
            Some(nulls) => self.nulls.append_buffer(nulls),
            None => self.nulls.append_n_non_nulls(array.len()),
        }
    }

    fn finish(mut self) -> Int64Array {
        Int64Array::new(self.values.into(), self.nulls.finish())
    }
}

enum ValuesBuilder {
    Integers(Integers),
    Keys(Integers, Interner),
    Tokens(TokensBuilder),
}

impl LedgerBuilder {
    /// Prepares to read batches of `schema`. Refuses an attribute computed by SQL (a derive) if its type does not suit
    /// the operator that reads it.
    pub fn new(plan: &Plan, schema: &Schema) -> Result<Self> {
        let mut readers = Vec::new();
        for attribute in (0..plan.attributes()).map(AttributeId) {
            let selectors = plan.selectors.iter().filter(|selector| selector.attribute == attribute).collect_vec();
            if selectors.is_empty() {
                continue;
            }
            let name = plan.name(attribute);
            let kind = plan.columns().get(attribute.0).map(|column| &column.kind);
            let data_type = schema.field_with_name(name)?.data_type();
            let content = content(kind, data_type)
                .ok_or_else(|| NettingError::Malformed(format!("the lane {name:?} cannot come as {data_type}")))?;
            selectors.iter().try_for_each(|selector| selector.admit(name, content))?;

            let nullable = !matches!(kind, Some(ColumnKind::Amount { .. }));
            let mut reader = |builder| {
                readers.push(AttributeReader {
                    attribute,
                    name: name.to_owned(),
                    data_type: data_type.clone(),
                    nullable,
                    builder,
                })
            };
            if selectors.iter().any(|selector| !selector.role.reads_tokens()) {
                reader(match content {
                    Content::Key => ValuesBuilder::Keys(Integers::new(), Interner::new()),
                    _ => ValuesBuilder::Integers(Integers::new()),
                });
            }
            if selectors.iter().any(|selector| selector.role.reads_tokens()) {
                let rule = match kind {
                    Some(ColumnKind::Text { pattern }) => {
                        pattern.clone().map_or(TokenRule::References, TokenRule::Pattern)
                    }
                    _ => TokenRule::Whole,
                };
                let ranked = selectors.iter().any(|selector| selector.role == Role::Signals);
                reader(ValuesBuilder::Tokens(TokensBuilder::new(rule, ranked)));
            }
        }
        Ok(Self { rows: 0, attributes: plan.attributes(), readers })
    }

    /// Reserves capacity for `rows` more rows. Without this, each vector would grow by doubling, and the buffers that
    /// it outgrows would together take about as much memory as the final one.
    pub fn reserve(&mut self, rows: usize) {
        for reader in &mut self.readers {
            if let ValuesBuilder::Integers(values) | ValuesBuilder::Keys(values, _) = &mut reader.builder {
                values.values.reserve(rows);
            }
        }
    }

    /// Adds the next rows. After an error the builder must not be used again.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() > MAX_ROWS - self.rows {
            return Err(NettingError::Refused(format!("the ledger has more than the limit of {MAX_ROWS} rows")));
        }
        let columns: Vec<_> = self.readers.iter().map(|reader| reader.find(batch)).try_collect()?;
        let readers_per_thread = if batch.num_rows() < PARALLEL_LOTS { self.readers.len() } else { 1 };
        let readers = self.readers.par_iter_mut().zip(columns).with_min_len(readers_per_thread);
        readers.try_for_each(|(reader, column)| reader.builder.extend(column))?;
        self.rows += batch.num_rows();
        Ok(())
    }

    /// The ledger of all rows pushed. The texts of keys and tokens are dropped here.
    pub fn finish(self) -> Ledger {
        let mut ledger = Ledger::blank(self.rows, self.attributes);
        for AttributeReader { attribute, builder, .. } in self.readers {
            match builder {
                ValuesBuilder::Integers(values) | ValuesBuilder::Keys(values, _) => {
                    ledger.scalars[attribute.0] = Scalars(values.finish());
                }
                ValuesBuilder::Tokens(tokens) => ledger.tokens[attribute.0] = tokens.finish(),
            }
        }
        ledger
    }
}

/// Returns what an attribute of this Arrow type holds, or `None` if the type does not suit the column's declared
/// `kind`. `kind` is `None` for an attribute computed by SQL.
fn content(kind: Option<&ColumnKind>, data_type: &DataType) -> Option<Content> {
    use DataType::{Boolean, Date32, Int64, LargeUtf8, Utf8, Utf8View};
    match (kind.map(Content::from), data_type) {
        (None, Int64 | Date32 | Boolean) | (Some(Content::Integer), Int64) => Some(Content::Integer),
        (Some(Content::Date), Date32) => Some(Content::Date),
        (None | Some(Content::Key), Utf8 | LargeUtf8 | Utf8View) => Some(Content::Key),
        (Some(Content::Text), Utf8 | LargeUtf8 | Utf8View) => Some(Content::Text),
        _ => None,
    }
}

impl AttributeReader {
    fn find<'a>(&self, batch: &'a RecordBatch) -> Result<&'a ArrayRef> {
        let Self { name, data_type, .. } = self;
        match batch.column_by_name(name).filter(|column| column.data_type() == data_type) {
            None => Err(NettingError::Malformed(format!("a batch lacks the lane {name:?} as {data_type}"))),
            Some(column) if !self.nullable && column.null_count() > 0 => {
                Err(NettingError::Malformed(format!("the amount {name:?} has a null")))
            }
            Some(column) => Ok(column),
        }
    }
}

impl ValuesBuilder {
    fn extend(&mut self, column: &ArrayRef) -> Result<()> {
        match self {
            Self::Integers(values) => values.append_array(cast(column, &DataType::Int64)?.as_primitive::<Int64Type>()),
            Self::Keys(values, interner) => {
                values.append_array(&interner.keys(cast(column, &DataType::Utf8)?.as_string())?);
            }
            Self::Tokens(tokens) => tokens.extend(cast(column, &DataType::Utf8)?.as_string::<i32>().iter())?,
        }
        Ok(())
    }
}
