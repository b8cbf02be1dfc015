//! Tests the simple calls and their error messages.

use backsight_proto::{CreateIndexRequest, Plan};
use futures::{StreamExt, TryStreamExt};
use tokio::net::TcpSocket;
use tonic::Code;

use super::mock::Mock;
use crate::Client;

#[tokio::test]
async fn calls_carry_their_arguments_and_answers() {
    for client in Mock::default().clients().await {
        assert_eq!(client.status().await.unwrap().logseq, 9);
        assert_eq!(client.explain(Plan::default(), true).await.unwrap().steps[0].runs.len(), 1);
        assert_eq!(client.list_indexes().await.unwrap().len(), 1);
        assert_eq!(client.expire(4).await.unwrap().expired_before, 4);
        assert_eq!(client.verify().await.unwrap().problems.len(), 1);
        let log = client.log(Some(3)).await.unwrap().map_ok(|commit| commit.logseq);
        assert_eq!(log.try_collect::<Vec<_>>().await.unwrap(), [1, 2, 3]);
    }
}

#[tokio::test]
async fn content_that_fails_partway_ends_in_an_error() {
    for client in Mock::default().clients().await {
        let mut pieces = client.get("abc", None).await.unwrap();
        assert_eq!(pieces.next().await.unwrap().unwrap(), "abc");
        assert_eq!(pieces.next().await.unwrap().unwrap_err().code(), Code::DataLoss);
    }
}

#[tokio::test]
async fn servers_error_reads_as_its_message_alone() {
    for client in Mock::default().clients().await {
        let error = client.drop_index("é").await.unwrap_err();
        assert_eq!((error.to_string().as_str(), error.is_input()), ("no index is named é", true));
        assert_eq!(client.create_index(CreateIndexRequest::default()).await.unwrap_err().code(), Code::AlreadyExists);
        let error = client.compact().await.unwrap_err();
        assert_eq!((error.to_string().as_str(), error.is_input()), ("the store is away", false));
    }
}

#[tokio::test]
async fn unreachable_server_is_named_and_is_not_the_callers_mistake() {
    // Bound but not listening, so the port refuses connections and nothing else can take it.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let error = Client::connect(&address).await.unwrap_err();
    assert!(!error.is_input());
    assert!(
        error.to_string().starts_with(&format!("cannot reach the server at {address}: Connection refused")),
        "{error}"
    );
}
