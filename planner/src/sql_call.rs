//! Answers a SQL request: fixes its snapshot, decodes its parameters, and then streams a page or commits a write.
//!
//! Writes are optimistic. A write records what it read, and runs again if another commit has changed any of that. After
//! repeated conflicts it takes a *lease*, which asks other writers to wait.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::buffer::Buffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::ipc::reader::StreamDecoder;
use backsight_proto::{QueryRequest, Sql};
use backsight_runtime::{QueryError, Resources, Result, refuse};
use backsight_scan::snapshot::{header, is_time, resolve, resume};
use backsight_sql::Statement;
use backsight_sql::write::{self, Attempt, OUTCOME};
use backsight_store::limits::LONGEST_LEASE;
use backsight_store::table::Mode;
use backsight_store::{Lease, Logseq, ReadSet, Store};
use datafusion::common::ScalarValue;
use itertools::Itertools;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Answer, WriteAccess};

/// The result columns and the parameters of a SQL statement, found without running it.
#[derive(Clone, Debug)]
pub struct Description {
    /// The snapshot at which the statement was planned.
    pub snapshot: u64,
    /// The result's columns. Their types may change once the parameters have values.
    pub columns: SchemaRef,
    /// A column for each parameter.
    pub parameters: SchemaRef,
    /// Whether the statement commits.
    pub is_write: bool,
}

/// The values of each row of the request's parameters, or `None` if it has none.
fn parameter_rows(sql: &Sql) -> Result<Option<Vec<Vec<ScalarValue>>>> {
    let decode = || -> Result<_> {
        let mut decoder = StreamDecoder::new();
        let mut buffer = Buffer::from(sql.parameters.clone());
        let mut rows = Vec::new();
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

pub(crate) async fn describe(resources: Arc<Resources>, request: QueryRequest, sql: Sql) -> Result<Description> {
    let snapshot = resolve(&resources.store, request.snapshot).await?;
    let values = parameter_rows(&sql)?.and_then(|rows| rows.into_iter().next());
    let Statement { schema, write, parameters, .. } =
        Statement::plan(&resources, &snapshot, &sql, request.without, values)?;
    let columns = if write.is_some() { Arc::clone(&OUTCOME) } else { schema };
    Ok(Description { snapshot: snapshot.logseq().0, columns, parameters, is_write: write.is_some() })
}

/// The most attempts at a statement whose reads keep conflicting with other commits.
const MAX_TRIES: u32 = 8;

/// The attempts that are made before taking a lease.
const OPTIMISTIC_TRIES: u32 = 2;

/// Runs a statement. A write has committed by the time this function returns.
pub(crate) async fn answer(
    resources: Arc<Resources>,
    request: QueryRequest,
    sql: Sql,
    writing: WriteAccess,
) -> Result<Answer> {
    let (store, may_write) = match writing {
        WriteAccess::Allowed(key) => (resources.store.keyed(key), true),
        WriteAccess::Denied => (resources.store.clone(), false),
    };
    let call = SqlCall { resources, store, may_write, request, sql };
    match call.run().await {
        // If a write is sent twice, the second copy can fail just because the first already created or dropped the
        // table. So if the idempotency key has already committed, answer with that commit.
        Err(refusal @ (QueryError::Invalid(_) | QueryError::NotFound(_))) => {
            let landed = call.store.committer().landed().await?.ok_or(refusal)?;
            let header = header(&call.store.snapshot(Logseq(landed.logseq.0 - 1)).await?, Vec::new());
            Ok(Answer::of_batch(header, write::outcome(landed.rows, Some(landed.logseq))?))
        }
        answer => answer,
    }
}

struct SqlCall {
    resources: Arc<Resources>,
    /// The store, carrying the call's idempotency key if there is one.
    store: Store,
    may_write: bool,
    request: QueryRequest,
    sql: Sql,
}

impl SqlCall {
    /// Runs the statement. A write that has a conflict runs again at a newer snapshot.
    async fn run(&self) -> Result<Answer> {
        let (mut tries, mut lease) = (0, None);
        loop {
            let began = Instant::now();
            let mut reads = None;
            let conflict = match self.try_once(lease.take(), &mut reads).await {
                Err(QueryError::Conflict(conflict)) => conflict,
                outcome => return outcome,
            };
            tries += 1;
            let is_hopeless = tries > OPTIMISTIC_TRIES && began.elapsed() > LONGEST_LEASE;
            if tries == MAX_TRIES || is_hopeless {
                return Err(QueryError::Conflict(format!(
                    "{conflict}, in each of {tries} tries, so nothing was committed; run it again, or have it read a \
                     fixed snapshot with VERSION AS OF or --snapshot"
                )));
            }
            tracing::debug!(conflict, tries, "running a statement again");
            if let Some(reads) = reads.filter(|_| tries >= OPTIMISTIC_TRIES) {
                lease = Some(Lease::take(&self.store, &reads, 3 * began.elapsed() + Duration::from_secs(2)).await?);
            }
        }
    }

    /// Makes one attempt. If the statement writes, its read set is left in `reads`.
    async fn try_once(&self, lease: Option<Lease>, reads: &mut Option<ReadSet>) -> Result<Answer> {
        let Self { resources, store, request, sql, .. } = self;
        let hash = xxh3_64(&Sql { read_only: false, ..sql.clone() }.encode_to_vec());
        let (snapshot, cursor) = resume(store, request, hash, request.snapshot).await?;
        let plan = |values| Statement::plan(resources, &snapshot, sql, request.without, values);
        let rows = parameter_rows(sql)?.unwrap_or_else(|| vec![Vec::new()]);
        let first = plan(rows.first().cloned())?;
        let is_paged = request.page_size.is_some() || request.cursor.is_some();
        let mut warnings = first.warnings.clone();
        if first.write.is_some() || is_time(request.snapshot) {
            warnings.extend(snapshot.clock_warning());
        }
        let header = header(&snapshot, warnings);

        let write = match first.write.clone() {
            write if rows.len() != 1 && write.as_ref().is_none_or(|write| write.mode != Mode::Append) => {
                refuse!("only an INSERT takes several rows of parameters, and this was given {}", rows.len())
            }
            None if is_paged && sql.unordered => refuse!("rows that are in no order cannot be paged"),
            None => {
                return Ok(Answer::of_sql(resources, header, Arc::new(first), request.page_size, cursor));
            }
            Some(_) if sql.read_only || is_paged => {
                refuse!("this statement would commit, and only a query can be paged, proved or replayed")
            }
            Some(_) if !self.may_write => {
                let problem = "this statement would commit, which takes a token with the role `write`";
                return Err(QueryError::Denied(problem.into()));
            }
            Some(write) => write,
        };
        let is_pinned = request.snapshot.is_some_and(|given| given.value.is_some());
        let newest = if is_pinned { store.latest().await? } else { snapshot.clone() };
        let mut attempt = Attempt { reads: ReadSet::new(newest.logseq()), newest, is_pinned, lease };
        let others = rows.iter().skip(1).map(|values| plan(Some(values.clone())));
        let statements = std::iter::once(Ok(first)).take(rows.len()).chain(others);
        let outcome = write.run(&mut attempt, &sql.text, statements).await;
        *reads = Some(attempt.reads);
        Ok(Answer::of_batch(header, outcome?))
    }
}
