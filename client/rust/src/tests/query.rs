//! A result arrives whole, or fails.

use arrow::array::RecordBatch;
use arrow::ipc::writer::StreamWriter;
use backsight_proto::query_response::Part;
use backsight_proto::{Plan, QueryHeader, QueryTrailer};
use futures::TryStreamExt;
use tokio::net::{TcpListener, TcpStream};
use tonic::{Code, Status};

use super::mock::{Mock, Script};
use super::numbers;
use crate::{Client, ClientError};

/// A valid answer, with its Arrow stream split into parts of `part_bytes`.
fn script(batches: &[RecordBatch], part_bytes: usize, cursor: Option<&str>) -> Script {
    let mut writer = StreamWriter::try_new(Vec::new(), &numbers(0..0).schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    let rows = batches.iter().map(|batch| batch.num_rows() as u64).sum();
    let mut parts =
        vec![Ok(Part::Header(QueryHeader { snapshot: 3, warnings: vec!["slow".into()], ..<_>::default() }))];
    parts.extend(writer.into_inner().unwrap().chunks(part_bytes).map(|part| Ok(Part::ArrowIpc(part.to_vec().into()))));
    parts.push(Ok(Part::Trailer(QueryTrailer { rows, cursor: cursor.map(Into::into) })));
    parts
}

async fn collect(client: &Client) -> Result<Vec<RecordBatch>, ClientError> {
    client.query(Plan::default()).await?.into_stream().try_collect().await
}

#[tokio::test]
async fn answer_is_the_same_wherever_its_bytes_are_cut() {
    let batches = [numbers(0..3), numbers(3..50)];
    for part_bytes in [1, 61, 1 << 20] {
        for client in Mock::answering(script(&batches, part_bytes, Some("next"))).clients().await {
            let mut answer = client.query(Plan::default()).await.unwrap();
            assert_eq!((answer.snapshot(), answer.warnings(), answer.cursor()), (3, &["slow".to_owned()][..], None));
            assert_eq!(answer.collect().await.unwrap(), batches);
            assert_eq!(answer.cursor(), Some("next"));
            assert_eq!(answer.next_batch().await.unwrap(), None);
        }
    }
}

#[tokio::test]
async fn empty_answer_has_its_schema_with_or_without_the_end_marker() {
    let marked = script(&[], 8, None);
    let mut unmarked = marked.clone();
    drop(unmarked.remove(marked.len() - 2));
    for script in [marked, unmarked] {
        let mut answer = Mock::answering(script).embedded().query(Plan::default()).await.unwrap();
        assert_eq!(answer.schema(), numbers(0..0).schema());
        assert_eq!(answer.collect().await.unwrap(), []);
    }
}

#[tokio::test]
async fn answer_cut_short_anywhere_is_an_error() {
    let whole = script(&[numbers(0..3), numbers(3..9)], 32, None);
    for kept in 0..whole.len() {
        let error = collect(&Mock::answering(whole[..kept].to_vec()).embedded()).await.unwrap_err();
        assert!(matches!(error, ClientError::Protocol(_)), "{error}");
    }
}

#[tokio::test]
async fn row_count_that_differs_from_the_trailers_stays_an_error() {
    let mut parts = script(&[numbers(0..3)], 1 << 20, None);
    parts[2] = Ok(Part::Trailer(QueryTrailer { rows: 4, cursor: Some("next".into()) }));
    let mut answer = Mock::answering(parts).embedded().query(Plan::default()).await.unwrap();
    assert!(answer.collect().await.unwrap_err().to_string().contains("3 rows but should have 4"));
    assert!(answer.next_batch().await.is_err());
    assert_eq!(answer.cursor(), None);
}

#[tokio::test]
async fn nothing_may_follow_the_trailer() {
    let mut parts = script(&[numbers(0..3)], 1 << 20, None);
    parts.push(parts[1].clone());
    assert!(matches!(collect(&Mock::answering(parts).embedded()).await, Err(ClientError::Protocol(_))));
}

#[tokio::test]
async fn failure_partway_keeps_its_code_and_message() {
    let mut parts = script(&[numbers(0..3)], 1 << 20, None);
    parts[2] = Err(Status::resource_exhausted("out of query memory"));
    for client in Mock::answering(parts).clients().await {
        let error = collect(&client).await.unwrap_err();
        assert_eq!((error.code(), error.to_string().as_str()), (Code::ResourceExhausted, "out of query memory"));
    }
}

#[tokio::test]
async fn server_lost_partway_is_named() {
    let mut parts = script(&[numbers(0..3)], 1 << 20, None);
    parts.pop();
    let server = Mock { hangs: true, ..Mock::answering(parts) }.listen();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let relay = tokio::spawn(async move {
        let (mut near, _) = listener.accept().await.unwrap();
        tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(server).await.unwrap()).await
    });

    let mut answer = Client::connect(&address).await.unwrap().query(Plan::default()).await.unwrap();
    relay.abort();
    let error = answer.collect().await.unwrap_err();
    assert_eq!(error.code(), Code::Unavailable);
    assert!(error.to_string().starts_with(&format!("lost the connection to the server at {address}: ")), "{error}");
}

#[tokio::test]
async fn pages_follow_cursors_to_the_end() {
    let pages = vec![script(&[numbers(0..2)], 64, Some("1")), script(&[numbers(2..3)], 64, None)];
    for client in (Mock { pages: pages.clone(), ..Mock::default() }).clients().await {
        let pages = client.pages(Plan::default(), 2).map_ok(|page| page.batches);
        assert_eq!(pages.try_concat().await.unwrap(), [numbers(0..2), numbers(2..3)]);
    }
}

#[tokio::test]
async fn cursor_that_does_not_advance_is_an_error() {
    let client = Mock { pages: vec![script(&[], 64, Some("1")); 2], ..Mock::default() }.embedded();
    assert!(client.pages(Plan::default(), 2).try_collect::<Vec<_>>().await.is_err());
}
