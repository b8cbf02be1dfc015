//! The store's records as SQL tables: `artifacts`, `edges`, `artifact_versions` and `edge_versions`.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use backsight_plans::Predicate;
use backsight_proto::{Constraints, RecordsLeaf, Source, TypeRef};
use backsight_runtime::exec::Batches;
use backsight_runtime::{Result, StepRecorder};
use backsight_scan::records::{columns_of, pull};
use backsight_store::{self as store, Access, Column, Family, Reader, ShardId};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator};
use futures::{StreamExt, stream};
use itertools::Itertools;

use super::pushdown::{allowed, comparison};

/// For each table: its name, whether it holds artifacts or edges, and whether it shows every version of a record (true)
/// or only the version that is visible at the snapshot.
pub(crate) const TABLES: [(&str, Family, bool); 4] = [
    ("artifacts", Family::Artifacts, false),
    ("edges", Family::Edges, false),
    ("artifact_versions", Family::Artifacts, true),
    ("edge_versions", Family::Edges, true),
];

pub(super) fn columns(family: Family, versions: bool) -> SchemaRef {
    use Column::*;
    let visible: &[Column] = match family {
        Family::Artifacts => &[Logseq, ArtifactId, TypeTag, TypeName, Attrs],
        _ => &[Logseq, TgkEdgeId, FromNode, EdgeType, TypeName, ToNode, Role, Attrs],
    };
    Column::schema(&visible.iter().copied().chain(versions.then_some(Tombstone)).collect_vec())
}

pub(super) fn leaf(family: Family, versions: bool, filters: &[Expr]) -> RecordsLeaf {
    let values = |column: Column| filters.iter().find_map(|filter| allowed(filter, column.name())).unwrap_or_default();
    let texts = |column| values(column).iter().filter_map(|value| Some(value.try_as_str()??.to_owned())).collect_vec();
    let number = |value: &ScalarValue| if let ScalarValue::Int64(number) = value { *number } else { None };
    let tag_column = if family == Family::Artifacts { Column::TypeTag } else { Column::EdgeType };
    let mut types = values(tag_column)
        .into_iter()
        .filter_map(|value| u32::try_from(number(value)?).ok().map(TypeRef::tag))
        .collect_vec();
    if types.is_empty() {
        let is_name = |name: &String| matches!(store::TypeRef::parse(name), Ok(store::TypeRef::Name(_)));
        types = texts(Column::TypeName).into_iter().filter(is_name).map(TypeRef::name).collect();
    }
    let logseqs = filters.iter().filter_map(|filter| comparison(filter, Column::Logseq.name()));
    let bound = |operators: [Operator; 3]| {
        let bounds = logseqs.clone().filter(move |(operator, _)| operators.contains(operator));
        bounds.filter_map(move |(_, value)| u64::try_from(number(value)?).ok())
    };
    let (type_tag, edge_type) = if family == Family::Artifacts { (types, Vec::new()) } else { (Vec::new(), types) };
    let constraints = Constraints {
        artifact_id: texts(Column::ArtifactId),
        from_node: texts(Column::FromNode),
        to_node: texts(Column::ToNode),
        role: texts(Column::Role),
        logseq_min: bound([Operator::Eq, Operator::Gt, Operator::GtEq]).max(),
        logseq_max: bound([Operator::Eq, Operator::Lt, Operator::LtEq]).min(),
        type_tag,
        edge_type,
        ..Constraints::default()
    };
    let source = if family == Family::Artifacts { Source::Artifacts } else { Source::Edges };
    RecordsLeaf { source: source.into(), versions, constraints: Some(constraints) }
}

pub(super) fn read(
    leaf: &RecordsLeaf,
    reader: &Reader,
    shard: ShardId,
    schema: &SchemaRef,
    recorder: StepRecorder,
) -> Result<Batches> {
    let snapshot = reader.snapshot();
    let constraints = leaf.constraints.clone().unwrap_or_default();
    let predicate = Predicate::parse(&constraints, schema, (snapshot, snapshot.logseq()), &mut Vec::new())?;
    let predicate = Predicate { visible_at: (!leaf.versions).then_some(snapshot.logseq()), ..predicate };
    let family = match leaf.source() {
        Source::Artifacts => Family::Artifacts,
        _ if constraints.from_node.is_empty() && !constraints.to_node.is_empty() => Family::ReverseEdges,
        _ => Family::Edges,
    };
    let Some(filter) = predicate.for_family(family, Column::ToNode) else { return Ok(stream::empty().boxed()) };
    let columns = columns_of(schema.fields().iter().map(|field| field.name().as_str()));
    let keyspace = family.in_shard(shard);
    let bound_filter = reader.bind_filter(filter)?;
    let ordered = columns.contains(&Column::Position);
    let scan =
        store::Scan { keyspace, access: Access::All, bound_filter, columns, ordered, after: None, expected_rows: None };
    Ok(pull(reader.scan(scan, &Arc::clone(&recorder.work)), recorder))
}
