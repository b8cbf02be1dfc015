//! A TCP proxy on loopback that can alter a client's requests and lose the replies.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

/// What the proxy does with the server's subsequent replies on a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Relay {
    Pass,
    /// Replies are dropped.
    Mute,
    /// The next reply is dropped, and the connection is closed.
    Cut,
}

pub struct Proxy {
    pub address: String,
    clients: Arc<Mutex<Vec<TcpStream>>>,
    is_over: Arc<AtomicBool>,
}

impl Proxy {
    /// Starts a proxy to `server`. `meddle` is called with the connection's number and each chunk that a client sends.
    /// It may modify the chunk, and its result decides what happens to the replies.
    pub fn to(server: &str, meddle: impl Fn(usize, &mut [u8]) -> Relay + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = server.to_owned();
        let meddle = Arc::new(meddle);
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            clients: Arc::default(),
            is_over: Arc::default(),
        };
        let clients = proxy.clients.clone();
        let is_over = proxy.is_over.clone();
        thread::spawn(move || {
            for (number, client) in listener.incoming().flatten().take_while(|_| !is_over.load(SeqCst)).enumerate() {
                let server = TcpStream::connect(&server).unwrap();
                let meddle = meddle.clone();
                let relay = Arc::new(Mutex::new(Relay::Pass));
                clients.lock().push(client.try_clone().unwrap());
                let decided = relay.clone();
                pump(&client, &server, move |piece| {
                    let next = meddle(number, piece);
                    if next != Relay::Pass {
                        *decided.lock() = next;
                    }
                    Relay::Pass
                });
                pump(&server, &client, move |_| *relay.lock());
            }
        });
        proxy
    }

    /// Closes every open connection.
    pub fn cut(&self) {
        self.clients.lock().drain(..).for_each(|client| drop(client.shutdown(Shutdown::Both)));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
        drop(TcpStream::connect(&self.address));
        self.cut();
    }
}

fn pump(from: &TcpStream, to: &TcpStream, decide: impl Fn(&mut [u8]) -> Relay + Send + 'static) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(size @ 1..) = from.read(&mut buffer) {
            match decide(&mut buffer[..size]) {
                Relay::Pass if to.write_all(&buffer[..size]).is_ok() => {}
                Relay::Mute => {}
                _ => break,
            }
        }
        drop(to.shutdown(Shutdown::Both));
    });
}
