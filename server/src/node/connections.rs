//! Accepts TCP connections, within the process's limit on open files, and closes them without losing data.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::{AbortHandle, BoxFuture, abortable};
use futures::stream::{BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt, stream};
use opentelemetry::metrics::Counter;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep, timeout};
use tonic::transport::server::Connected;

use crate::{machine, telemetry};

/// How long a new connection may stay silent.
const SILENCE: Duration = Duration::from_secs(30);

/// How long a connection that this node has finished with waits for the other side to close it.
const LINGER: Duration = Duration::from_secs(2);

/// The pause after `accept` fails, as when file descriptors run out. Retrying at once would be a busy loop.
const PAUSE: Duration = Duration::from_millis(100);

const WARNING_PERIOD: Duration = Duration::from_secs(10);

const NO_ROOM: &str = "three quarters of the limit on open files are in use (ulimit -n)";

pub(super) static REFUSED: LazyLock<Counter<u64>> = LazyLock::new(|| {
    telemetry::meter()
        .u64_counter("backsight.connections.refused")
        .with_description("Connections that were refused or closed for lack of file descriptors")
        .build()
});

/// Accepts connections on `listener`, and yields each one only after its client has sent some data.
pub(super) fn accept(listener: TcpListener) -> BoxStream<'static, Result<Connection, Infallible>> {
    // Keep a quarter of the descriptors for the store's files and for calls to other nodes.
    let most = usize::try_from(machine::raise_open_files() / 4 * 3).unwrap_or(usize::MAX).min(Semaphore::MAX_PERMITS);
    let room = Arc::new(Semaphore::new(most));
    let acceptor = Acceptor { listener, room, silent: FuturesUnordered::new(), by_age: VecDeque::new(), warned: None };
    stream::unfold(acceptor, |mut acceptor| async move { Some((Ok(acceptor.next().await), acceptor)) }).boxed()
}

struct Acceptor {
    listener: TcpListener,
    /// A permit for each connection that may be open.
    room: Arc<Semaphore>,
    /// The connections that have sent nothing yet.
    silent: FuturesUnordered<BoxFuture<'static, Option<Connection>>>,
    /// A handle that closes each connection in `silent`, oldest first. A handle is also marked as aborted when its
    /// connection leaves `silent`, so that it can be discarded.
    by_age: VecDeque<AbortHandle>,
    warned: Option<Instant>,
}

impl Acceptor {
    async fn next(&mut self) -> Connection {
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.silent.next() => if let Some(connection) = ended { return connection },
                accepted = self.listener.accept() => match accepted {
                    Ok((socket, _)) => self.admit(socket),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        self.warn(&error);
                        sleep(PAUSE).await;
                    }
                },
            }
        }
    }

    fn admit(&mut self, socket: TcpStream) {
        while self.by_age.pop_front_if(|oldest| oldest.is_aborted()).is_some() {}
        // Close the oldest silent connection before the permits run out, because its permit is released only on a later
        // iteration of the accept loop.
        if self.room.available_permits() <= 1
            && let Some(oldest) = self.by_age.pop_front()
        {
            oldest.abort();
            self.warn(&NO_ROOM);
        }
        let Ok(permit) = Arc::clone(&self.room).try_acquire_owned() else { return self.warn(&NO_ROOM) };
        let (speaks, handle) = abortable(async move {
            socket.set_nodelay(true).ok()?;
            timeout(SILENCE, socket.peek(&mut [0])).await.ok()?.ok()?;
            Some(Connection { socket, lingering: None, _permit: permit })
        });
        self.by_age.push_back(handle.clone());
        self.silent.push(speaks.map(|spoke| spoke.ok().flatten()).inspect(move |_| handle.abort()).boxed());
    }

    fn warn(&mut self, problem: &dyn std::fmt::Display) {
        REFUSED.add(1, &[]);
        if self.warned.is_none_or(|warned| warned.elapsed() >= WARNING_PERIOD) {
            self.warned = Some(Instant::now());
            tracing::warn!("connections are being refused: {problem}");
        }
    }
}

/// A socket that *lingers* when it is shut down: it goes on reading until the other side has closed too.
///
/// If a packet arrives for a closed socket, the system resets the connection, and the other side loses whatever it had
/// not yet read. An HTTP/2 client sends such packets as it reads, so it could lose the end of a result.
pub(super) struct Connection {
    socket: TcpStream,
    lingering: Option<Pin<Box<Sleep>>>,
    _permit: OwnedSemaphorePermit,
}

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, lingering, .. } = self.get_mut();
        if lingering.is_none() {
            ready!(Pin::new(&mut *socket).poll_shutdown(context))?;
        }
        let time_is_up = lingering.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        while time_is_up.poll_unpin(context).is_pending() {
            let mut ignored = [0; 1024];
            let mut ignored = ReadBuf::new(&mut ignored);
            if ready!(Pin::new(&mut *socket).poll_read(context, &mut ignored)).is_err() || ignored.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
