//! A SQL request: its snapshot, its parameters and its page, and whether it reads or writes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::ipc::reader::StreamDecoder;
use backsight_proto::{QueryHeader, QueryRequest, Sql};
use backsight_store::table::Mode;
use backsight_store::{Logseq, Store};
use datafusion::common::ScalarValue;
use futures::{StreamExt, stream};
use itertools::Itertools;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::Statement;
use super::write::{self, OUTCOME};
use crate::answer::{Answer, Rows};
use crate::engine::Services;
use crate::error::refuse;
use crate::query::{header, resume};
use crate::{QueryError, Result, Writing};

/// What a statement would return, and what it needs.
#[derive(Clone, Debug)]
pub struct Description {
    /// The snapshot that it was planned at.
    pub snapshot: u64,
    /// Its result's columns. If it has parameters and none were given, their types may yet change.
    pub columns: SchemaRef,
    /// A column for each parameter.
    pub parameters: SchemaRef,
    /// Whether running it commits.
    pub is_write: bool,
}

/// The values of each row of the request's parameters, or `None` if it has none.
fn parameter_rows(sql: &Sql) -> Result<Option<Vec<Vec<ScalarValue>>>> {
    let decode = || -> Result<_> {
        let (mut decoder, mut buffer, mut rows) =
            (StreamDecoder::new(), Buffer::from(sql.parameters.clone()), Vec::new());
        while !buffer.is_empty() {
            let Some(batch) = decoder.decode(&mut buffer)? else { continue };
            let plain = |column: &arrow::array::ArrayRef| match column.data_type() {
                DataType::Dictionary(_, values) => cast(column, values),
                _ => Ok(Arc::clone(column)),
            };
            let columns: Vec<_> = batch.columns().iter().map(plain).try_collect()?;
            for row in 0..if columns.is_empty() { 0 } else { batch.num_rows() } {
                rows.push(columns.iter().map(|column| ScalarValue::try_from_array(column, row)).try_collect()?);
            }
        }
        Ok(Some(rows).filter(|_| decoder.schema().is_some_and(|schema| !schema.fields().is_empty())))
    };
    catch_unwind(AssertUnwindSafe(decode))
        .unwrap_or_else(|_| Err(QueryError::Invalid("malformed".into())))
        .map_err(|error| error.at("parameters"))
}

pub(crate) async fn describe(services: Arc<Services>, request: QueryRequest, sql: Sql) -> Result<Description> {
    let snapshot = crate::resolve(&services.store, request.snapshot).await?;
    let values = parameter_rows(&sql)?.and_then(|rows| rows.into_iter().next());
    let Statement { rows, write, parameters, .. } =
        Statement::plan(&services, &snapshot, &sql, request.without, values)?;
    let columns = if write.is_some() { Arc::clone(&OUTCOME) } else { rows };
    Ok(Description { snapshot: snapshot.logseq().0, columns, parameters, is_write: write.is_some() })
}

/// A write has committed by the time that this returns.
pub(crate) async fn answer(
    services: Arc<Services>,
    request: QueryRequest,
    sql: Sql,
    writing: Writing,
) -> Result<Answer> {
    let Writing::Allowed(key) = writing else { return run(services, request, sql, None).await };
    let store = services.store.keyed(key);
    match run(services, request, sql, Some(&store)).await {
        // A write that has landed is refused when it comes again, if only since its table is now there or gone.
        Err(refusal @ (QueryError::Invalid(_) | QueryError::NotFound(_))) => {
            let landed = store.landed().await?.ok_or(refusal)?;
            let header = header(&store.snapshot(Logseq(landed.logseq.0 - 1)).await?, Vec::new());
            Ok(one_row(header, write::outcome(landed.rows, Some(landed.logseq))?))
        }
        answer => answer,
    }
}

fn one_row(header: QueryHeader, row: RecordBatch) -> Answer {
    Answer { header, schema: row.schema(), batches: stream::iter([Ok(row)]).boxed(), cursor: Arc::default() }
}

async fn run(services: Arc<Services>, request: QueryRequest, sql: Sql, writable: Option<&Store>) -> Result<Answer> {
    let hash = xxh3_64(&Sql { read_only: false, ..sql.clone() }.encode_to_vec());
    let (snapshot, cursor) = resume(&services.store, &request, hash, request.snapshot).await?;
    let plan = |values| Statement::plan(&services, &snapshot, &sql, request.without, values);
    let rows = parameter_rows(&sql)?.unwrap_or_else(|| vec![Vec::new()]);
    let first = plan(rows.first().cloned())?;
    let (header, is_paged) =
        (header(&snapshot, first.warnings.clone()), request.page_size.is_some() || request.cursor.is_some());
    match first.write.clone() {
        write if rows.len() != 1 && write.as_ref().is_none_or(|write| write.mode != Mode::Append) => {
            refuse!("only an INSERT takes several rows of parameters, and this was given {}", rows.len())
        }
        Some(_) if sql.read_only || is_paged => {
            refuse!("this statement would commit, and only a query can be paged, proved or replayed")
        }
        Some(write) => {
            let statements = std::iter::once(Ok(first))
                .take(rows.len())
                .chain(rows.iter().skip(1).map(|values| plan(Some(values.clone()))));
            let denied =
                || QueryError::Denied("this statement would commit, which takes a token with the role `write`".into());
            Ok(one_row(header, write.run(writable.ok_or_else(denied)?, &sql.text, statements, &services).await?))
        }
        None if is_paged && sql.unordered => refuse!("rows that are in no order cannot be paged"),
        None => Ok(Rows::of_sql(&services, Arc::new(first), Some((request.page_size, cursor))).into_answer(header)),
    }
}
