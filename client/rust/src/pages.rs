//! Follows a query's cursors from page to page.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use backsight_proto::QueryRequest;
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use crate::{Client, ClientError};

/// One whole page of a result.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// The snapshot that the query reads.
    pub snapshot: u64,
    /// The server's warnings about the query.
    pub warnings: Vec<String>,
    /// The columns.
    pub schema: SchemaRef,
    /// The rows.
    pub batches: Vec<RecordBatch>,
    /// Where the next page starts, if there is one.
    pub cursor: Option<String>,
}

pub(crate) fn follow(client: Client, first: QueryRequest) -> BoxStream<'static, Result<Page, ClientError>> {
    stream::try_unfold((client, Some(first)), |(client, request)| async move {
        let Some(request) = request else { return Ok(None) };
        let page = fetch(&client, &request).await?;
        let next = page.cursor.clone().map(|cursor| QueryRequest { cursor: Some(cursor), ..request });
        Ok(Some((page, (client, next))))
    })
    .boxed()
}

async fn fetch(client: &Client, request: &QueryRequest) -> Result<Page, ClientError> {
    let mut answer = client.query(request.clone()).await?;
    let batches = answer.collect().await?;
    let cursor = answer.cursor().map(str::to_owned);
    if cursor.is_some() && cursor == request.cursor {
        return Err(ClientError::protocol("its cursor does not advance"));
    }
    Ok(Page {
        snapshot: answer.snapshot(),
        warnings: answer.warnings().to_vec(),
        schema: answer.schema(),
        batches,
        cursor,
    })
}
