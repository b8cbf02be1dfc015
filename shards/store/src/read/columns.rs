//! The columns that a scan of records can emit, and the code that builds them as Arrow arrays.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Int64Array, NullBufferBuilder, RecordBatch, RecordBatchOptions, StringArray,
    new_null_array,
};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use backsight_key::{KeyKind, record};
use sha2::{Digest, Sha256};

use crate::{Result, Snapshot, StoreError, TypeTag};

/// A column of the record stream. `docs/plans.md` describes the columns that a plan may refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Column {
    Logseq,
    Kind,
    Tombstone,
    Attrs,
    ArtifactId,
    TypeTag,
    TgkEdgeId,
    FromNode,
    EdgeType,
    ToNode,
    Role,
    TypeName,
    NodeId,
    Depth,
    /// The record's encoded key. For an edge, this is always the forward key, which starts with `from`.
    Key,
    /// The logseq at which the record's next version replaced this one. If this version is still the newest in the
    /// reader's snapshot, the value is only guaranteed to be greater than that snapshot's logseq.
    Until,
    /// Bytes that sort in the order of results: the logseq, big-endian, and then the bytes of the `Key` column.
    Position,
    /// In a scan of an index, the entry's key.
    IndexKey,
    /// In a scan of changes: `added`, `changed` or `removed`.
    Change,
    /// In a scan of changes, the attrs that the record had before.
    PreviousAttrs,
    /// How many records the row represents. A scan that emits this column may merge records of one type into one row,
    /// so its other columns must [depend only on the type](Self::is_of_type).
    Weight,
}

impl Column {
    /// What a plan emits if it has no projection.
    pub const STREAM: [Self; 14] = [
        Self::Logseq,
        Self::Kind,
        Self::Tombstone,
        Self::Attrs,
        Self::ArtifactId,
        Self::TypeTag,
        Self::TgkEdgeId,
        Self::FromNode,
        Self::EdgeType,
        Self::ToNode,
        Self::Role,
        Self::TypeName,
        Self::NodeId,
        Self::Depth,
    ];

    /// The column's name. The names of internal columns, which only operators see, start with `$`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Logseq => "logseq",
            Self::Kind => "kind",
            Self::Tombstone => "tombstone",
            Self::Attrs => "attrs",
            Self::ArtifactId => "artifact_id",
            Self::TypeTag => "type_tag",
            Self::TgkEdgeId => "tgk_edge_id",
            Self::FromNode => "from_node",
            Self::EdgeType => "edge_type",
            Self::ToNode => "to_node",
            Self::Role => "role",
            Self::TypeName => "type_name",
            Self::NodeId => "node_id",
            Self::Depth => "depth",
            Self::Key => "key",
            Self::Until => "$until",
            Self::Position => "$position",
            Self::IndexKey => "$index_key",
            Self::Change => "change",
            Self::PreviousAttrs => "previous_attrs",
            Self::Weight => "$weight",
        }
    }

    fn data_type(self) -> DataType {
        match self {
            Self::Logseq | Self::TypeTag | Self::EdgeType | Self::Depth | Self::Until | Self::Weight => DataType::Int64,
            Self::Tombstone => DataType::Boolean,
            Self::Key | Self::Position | Self::IndexKey => DataType::Binary,
            _ => DataType::Utf8,
        }
    }

    /// Its Arrow field. JSON text is marked with Arrow's extension type for it.
    pub fn field(self) -> Field {
        let field = Field::new(self.name(), self.data_type(), true);
        let json = || HashMap::from([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())]);
        if matches!(self, Self::Attrs | Self::PreviousAttrs) { field.with_metadata(json()) } else { field }
    }

    /// The schema of these columns.
    pub fn schema(columns: &[Self]) -> SchemaRef {
        Arc::new(Schema::new(columns.iter().map(|column| column.field()).collect::<Vec<_>>()))
    }

    /// Whether the column's value depends only on a record's kind and type.
    pub fn is_of_type(self) -> bool {
        matches!(self, Self::Kind | Self::TypeTag | Self::EdgeType | Self::TypeName)
    }

    /// Whether the column is built from a record's ids or role.
    pub(super) fn needs_names(self) -> bool {
        use Column::*;
        matches!(self, ArtifactId | TgkEdgeId | FromNode | ToNode | Role | NodeId | Key | Position)
    }
}

/// A list of records, which are either all artifacts or all edges. For an artifact, `from` returns its id.
pub(super) trait Records {
    fn len(&self) -> usize;
    fn logseq(&self, at: usize) -> u64;
    fn until(&self, at: usize) -> u64;
    fn is_tombstone(&self, at: usize) -> bool;
    fn tag(&self, at: usize) -> u32;
    fn from(&self, at: usize) -> &[u8];
    fn to(&self, at: usize) -> &[u8];
    fn role(&self, at: usize) -> &[u8];
    fn attrs(&self, at: usize) -> &[u8];
    fn depth(&self, at: usize) -> Option<u32>;

    fn weight(&self, _at: usize) -> u32 {
        1
    }

    fn index_key(&self, _at: usize) -> Option<&[u8]> {
        None
    }

    /// In a scan of changes, the attrs of the record that was visible before.
    fn previous_attrs(&self, _at: usize) -> Option<&[u8]> {
        None
    }
}

/// How one scan turns records into batches.
pub(super) struct Layout {
    pub snapshot: Snapshot,
    pub columns: Vec<Column>,
    pub schema: SchemaRef,
    pub is_edge: bool,
    /// Whether a traversal followed these edges backwards, so that the node reached is their `from`.
    pub walked_back: bool,
}

impl Layout {
    pub(super) fn batch(&self, records: &impl Records) -> Result<RecordBatch> {
        let build = || {
            let columns = self.columns.iter().map(|column| self.column(*column, records)).collect::<Result<_, _>>()?;
            let options = RecordBatchOptions::new().with_row_count(Some(records.len()));
            RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)
        };
        build().map_err(|error| StoreError::damaged("a stored record", error))
    }

    pub(super) fn write_key(&self, out: &mut Vec<u8>, records: &impl Records, at: usize) {
        match self.is_edge {
            true => record::write_edge(
                out,
                KeyKind::Edge,
                records.from(at),
                records.tag(at),
                records.to(at),
                records.role(at),
            ),
            false => record::write_artifact(out, records.from(at)),
        }
    }

    pub(super) fn write_position(&self, out: &mut Vec<u8>, records: &impl Records, at: usize) {
        out.extend_from_slice(&records.logseq(at).to_be_bytes());
        self.write_key(out, records, at);
    }

    fn column(&self, column: Column, records: &impl Records) -> Result<ArrayRef, ArrowError> {
        let len = records.len();
        let rows = 0..records.len();
        let has_type = |at: usize| self.is_edge || !records.is_tombstone(at);
        let json = |attrs| if <[u8]>::is_empty(attrs) { b"{}" } else { attrs };
        Ok(match column {
            Column::ArtifactId | Column::TypeTag if self.is_edge => new_null_array(&column.data_type(), len),
            Column::TgkEdgeId | Column::FromNode | Column::EdgeType | Column::ToNode | Column::Role
                if !self.is_edge =>
            {
                new_null_array(&column.data_type(), len)
            }
            Column::Logseq => Arc::new(Int64Array::from_iter_values(rows.map(|at| records.logseq(at) as i64))),
            Column::Until => Arc::new(Int64Array::from_iter_values(rows.map(|at| records.until(at) as i64))),
            Column::EdgeType => Arc::new(Int64Array::from_iter_values(rows.map(|at| records.tag(at).into()))),
            Column::Weight => Arc::new(Int64Array::from_iter_values(rows.map(|at| records.weight(at).into()))),
            Column::TypeTag => {
                Arc::new(Int64Array::from_iter(rows.map(|at| has_type(at).then(|| i64::from(records.tag(at))))))
            }
            Column::Depth => Arc::new(Int64Array::from_iter(rows.map(|at| records.depth(at).map(i64::from)))),
            Column::Tombstone => Arc::new(BooleanArray::new(rows.map(|at| records.is_tombstone(at)).collect(), None)),
            Column::Kind => text(len, |_| Some(if self.is_edge { b"edge" } else { b"artifact" }))?,
            Column::Attrs => text(len, |at| (!records.is_tombstone(at)).then(|| json(records.attrs(at))))?,
            Column::PreviousAttrs => text(len, |at| records.previous_attrs(at).map(json))?,
            Column::NodeId if self.is_edge && !self.walked_back => text(len, |at| Some(records.to(at)))?,
            Column::NodeId | Column::ArtifactId | Column::FromNode => text(len, |at| Some(records.from(at)))?,
            Column::ToNode => text(len, |at| Some(records.to(at)))?,
            Column::Role => text(len, |at| Some(records.role(at)))?,
            Column::TypeName => text(len, |at| {
                self.snapshot.name_of(TypeTag(records.tag(at))).filter(|_| has_type(at)).map(str::as_bytes)
            })?,
            Column::Change => text(len, |at| match (records.previous_attrs(at), records.is_tombstone(at)) {
                (_, true) => Some(b"removed"),
                (Some(_), false) => Some(b"changed"),
                (None, false) => Some(b"added"),
            })?,
            Column::Key => Arc::new(binary(len, |out, at| self.write_key(out, records, at))),
            Column::Position => Arc::new(binary(len, |out, at| self.write_position(out, records, at))),
            Column::IndexKey => Arc::new(BinaryArray::from_iter(rows.map(|at| records.index_key(at)))),
            Column::TgkEdgeId => {
                let mut key = Vec::new();
                Arc::new(StringArray::try_from_binary(binary(len, |out, at| {
                    key.clear();
                    self.write_key(&mut key, records, at);
                    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
                    out.extend(Sha256::digest(&key)[..16].iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
                }))?)
            }
        })
    }
}

fn binary(len: usize, mut write: impl FnMut(&mut Vec<u8>, usize)) -> BinaryArray {
    let mut bytes = Vec::with_capacity(16 * len);
    let mut offsets = Vec::with_capacity(len + 1);
    offsets.push(0);
    offsets.extend((0..len).map(|at| {
        write(&mut bytes, at);
        bytes.len() as i32
    }));
    BinaryArray::new(OffsetBuffer::new(offsets.into()), Buffer::from_vec(bytes), None)
}

fn text<'a>(len: usize, value: impl Fn(usize) -> Option<&'a [u8]>) -> Result<ArrayRef, ArrowError> {
    let mut nulls = NullBufferBuilder::new(len);
    let values = binary(len, |out, at| {
        let value = value(at);
        nulls.append(value.is_some());
        out.extend_from_slice(value.unwrap_or_default());
    });
    let (offsets, bytes, _) = values.into_parts();
    Ok(Arc::new(StringArray::try_new(offsets, bytes, nulls.finish())?))
}
