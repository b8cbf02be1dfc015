//! Tests that a load is committed completely or not at all.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use arrow::array::{ArrayRef, ListArray, RecordBatch, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};
use arrow::ipc::reader::StreamReader;
use backsight_proto::limits::STREAMED_BYTES;
use backsight_proto::load_request::Step;
use backsight_proto::{LoadRows, LoadStart};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::time::timeout;

use super::mock::Mock;
use super::numbers;
use crate::ClientError;

fn start(message: &str) -> LoadStart {
    LoadStart { message: message.into(), ..LoadStart::default() }
}

fn rows_of(step: Step) -> (LoadRows, RecordBatch) {
    let Step::Rows(rows) = step else { panic!("expected rows") };
    let batch = StreamReader::try_new(&rows.arrow_ipc[..], None).unwrap().next().unwrap().unwrap();
    (rows, batch)
}

#[tokio::test]
async fn batches_are_numbered_across_calls_and_an_empty_one_is_sent() {
    let mock = Mock::default();
    for client in mock.clients().await {
        let task = tokio::spawn(async move {
            let mut load = client.load(start(""));
            for batch in [numbers(0..3), numbers(0..0), numbers(3..5)] {
                load.batch(&batch).await?;
            }
            load.finish().await
        });
        assert_eq!(task.await.unwrap().unwrap().logseq, 5);
        let sent = mock.take_committed().into_iter().map(rows_of).map(|(rows, batch)| (rows.rows_before, batch));
        assert_eq!(sent.collect::<Vec<_>>(), [(0, numbers(0..3)), (3, numbers(0..0)), (3, numbers(3..5))]);
    }
}

#[tokio::test]
async fn large_batch_is_split_with_its_lines_whatever_its_layout() {
    let texts: ArrayRef = Arc::new(StringArray::from_iter_values((0..600).map(|n| format!("{n:0>10000}"))));
    let views = cast(&texts, &DataType::Utf8View).unwrap();
    let dictionary = cast(&texts, &DataType::Dictionary(DataType::Int32.into(), DataType::Utf8.into())).unwrap();
    let item = Arc::new(Field::new_list_field(DataType::Utf8View, true));
    let lists = Arc::new(ListArray::new(item, OffsetBuffer::from_lengths([1; 600]), views.clone(), None));
    let mock = Mock::default();
    for column in [texts, views, dictionary, lists] {
        let batch = RecordBatch::try_from_iter([("text", column.clone())]).unwrap();
        let mut load = mock.embedded().load(start(""));
        load.rows("a.csv", &batch, (2..602).collect(), 10).await.unwrap();
        load.finish().await.unwrap();

        let steps = mock.take_committed();
        let mut seen = 0;
        assert_eq!(steps.len(), 4);
        for (rows, piece) in steps.into_iter().map(rows_of) {
            assert!(rows.encoded_len() <= STREAMED_BYTES);
            assert_eq!(rows.rows_before, 10 + seen as u64);
            assert_eq!(rows.lines, Vec::from_iter((2 + seen as u64..).take(piece.num_rows())));
            assert!(cast(piece.column(0), column.data_type()).unwrap() == column.slice(seen, piece.num_rows()));
            seen += piece.num_rows();
        }
        assert_eq!(seen, 600);
    }
}

#[tokio::test]
async fn content_of_any_length_arrives_with_one_last_piece() {
    let mock = Mock::default();
    for length in [0, STREAMED_BYTES, 2 * STREAMED_BYTES + 1] {
        let mut load = mock.embedded().load(start(""));
        load.content("blob", &vec![7; length][..]).await.unwrap();
        load.finish().await.unwrap();
        let steps = mock.take_committed();
        let mut received = 0;
        assert!(!steps.is_empty());
        for (position, step) in steps.iter().enumerate() {
            let Step::Content(piece) = step else { panic!("expected a content") };
            assert_eq!((piece.name.as_str(), piece.last), ("blob", position + 1 == steps.len()));
            received += piece.data.len();
        }
        assert_eq!(received, length);
    }
}

#[tokio::test]
async fn content_can_be_sent_from_another_task() {
    let mut load = Mock::default().embedded().load(start(""));
    tokio::spawn(async move { load.content("blob", tokio::io::empty()).await }).await.unwrap().unwrap();
}

#[tokio::test]
async fn early_refusal_comes_from_the_next_call_and_every_later_one() {
    for client in Mock::default().clients().await {
        let mut load = client.load(start("refuse"));
        let error = load.content("endless", tokio::io::repeat(0)).await.unwrap_err();
        assert_eq!((error.to_string().as_str(), error.is_input()), ("no such column", true));
        assert_eq!(load.batch(&numbers(0..1)).await.unwrap_err().to_string(), "no such column");
        assert_eq!(load.finish().await.unwrap_err().to_string(), "no such column");
        assert_eq!(client.load(start("refuse")).finish().await.unwrap_err().to_string(), "no such column");
    }
}

#[tokio::test]
async fn dropped_load_ends_its_call_and_commits_nothing() {
    let mock = Mock::default();
    for client in mock.clients().await {
        let mut load = client.load(start(""));
        load.batch(&numbers(0..3)).await.unwrap();
        mock.load_began.notified().await;
        drop(load);
        mock.load_ended.notified().await;
        assert_eq!(mock.take_committed(), []);
    }
}

#[tokio::test]
async fn stalled_server_holds_the_sender_back_and_a_cancelled_call_ends_the_load() {
    for client in Mock::default().clients().await {
        let mut load = client.load(start("stall"));
        let mut reader = tokio::io::repeat(0).take(u64::MAX);
        assert!(timeout(Duration::from_millis(300), load.content("endless", &mut reader)).await.is_err());
        assert!(u64::MAX - reader.limit() <= 10 * STREAMED_BYTES as u64);
        assert!(matches!(load.finish().await, Err(ClientError::Interrupted)));
    }
}

#[tokio::test]
async fn load_cannot_be_finished_after_a_failure_on_this_side() {
    struct Broken;
    impl AsyncRead for Broken {
        fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, _: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
            Poll::Ready(Err(io::Error::other("bad sector")))
        }
    }
    let mock = Mock::default();
    let mut load = mock.embedded().load(start(""));
    assert_eq!(load.content("blob", Broken).await.unwrap_err().to_string(), "cannot read blob: bad sector");
    assert!(load.finish().await.is_err());

    let mut load = mock.embedded().load(start(""));
    assert!(load.rows("a.csv", &numbers(0..3), vec![1], 0).await.unwrap_err().is_input());
    assert!(load.finish().await.is_err());
    assert_eq!(mock.take_committed(), []);
}
