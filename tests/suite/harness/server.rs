//! Servers in processes of their own.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use itertools::Itertools;
use tokio::net::TcpSocket;

use super::Folder;

/// A loopback port on which nothing listens yet.
pub struct Port {
    pub address: String,
    /// A socket that reserves the port: it is bound with `SO_REUSEADDR`, and does not listen. Linux still lets a server
    /// listen on the port, but does not offer it to anyone who asks for a free port.
    _held: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self { address: socket.local_addr().unwrap().to_string(), _held: cfg!(target_os = "linux").then_some(socket) }
    }
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

/// `backsight serve`.
pub struct Server {
    pub address: String,
    flags: String,
    process: Option<Process>,
    _port: Port,
}

impl Server {
    /// Starts a node in `folder`, passing `flags` as extra arguments to `serve`.
    pub fn start(folder: &Folder, flags: &str) -> Self {
        Self::on(Port::reserve(), folder, flags)
    }

    /// Starts `N` nodes as peers of each other, and waits until none reports a peer as down.
    pub fn cluster<const N: usize>(folder: &Folder, flags: &str) -> [Self; N] {
        let ports = [(); N].map(|()| Port::reserve());
        let flags = format!("--peers {} {flags}", ports.iter().map(|port| &port.address).join(","));
        let servers = ports.map(|port| Self::on(port, folder, &flags));
        for server in &servers {
            let is_whole = |_| !folder.ok(&format!("status --server {}", server.address)).text().contains("down:");
            assert!((0..20).any(is_whole), "the nodes do not find each other");
        }
        servers
    }

    pub fn on(port: Port, folder: &Folder, flags: &str) -> Self {
        let mut server = Self { address: port.address.clone(), flags: flags.to_owned(), process: None, _port: port };
        server.restart(folder);
        server
    }

    /// Kills the process if there is one, and starts another on the same port.
    pub fn restart(&mut self, folder: &Folder) {
        self.kill();
        let mut command = folder.command(&format!("serve --listen {} {}", self.address, self.flags));
        match folder.variables.iter().any(|(name, _)| *name == "BACKSIGHT_LOG") {
            true => command.stderr(File::create(folder.path(&format!("{}.log", self.address))).unwrap()),
            false => command.env("BACKSIGHT_LOG", "error"),
        };
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut greeting = String::new();
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut greeting).unwrap();
        assert_eq!(greeting, format!("listening on {}\n", self.address));
        self.process = Some(process);
    }

    /// What the node has logged, if its folder sets `BACKSIGHT_LOG`.
    pub fn log(&self, folder: &Folder) -> String {
        std::fs::read_to_string(folder.path(&format!("{}.log", self.address))).unwrap()
    }

    /// Sends the process a signal, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        assert!(Command::new("kill").args([&format!("-{name}"), &self.id().to_string()]).status().unwrap().success());
    }

    pub fn id(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    /// The value of a metric that has one series, such as `queries_running`.
    pub fn metric(&self, name: &str) -> f64 {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        let mut reply = String::new();
        write!(socket, "GET /metrics HTTP/1.0\r\nHost: {}\r\n\r\n", self.address).unwrap();
        socket.read_to_string(&mut reply).unwrap();
        let is_wanted = |line: &&str| line.split(['{', ' ']).next() == Some(&format!("backsight_{name}"));
        let line = reply.lines().find(is_wanted).unwrap_or_else(|| panic!("there is no metric {name}"));
        line.rsplit(' ').next().unwrap().parse().unwrap()
    }

    /// Whether the process uses next to no processor time for half a second.
    pub fn is_idle(&self) -> bool {
        let ticks = || -> u64 {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
            stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
        };
        let before = ticks();
        std::thread::sleep(Duration::from_millis(500));
        ticks() - before <= 1
    }

    /// Asks the node to stop, and returns whether it exits with success.
    pub fn stop(mut self) -> bool {
        self.signal("TERM");
        self.wait()
    }

    /// Waits for the process to end, and returns whether it exited with success.
    pub fn wait(&mut self) -> bool {
        self.process.take().unwrap().0.wait().unwrap().success()
    }

    /// Ends the process with no warning. Its port stays reserved.
    pub fn kill(&mut self) {
        self.process = None;
    }
}

/// A local mock of S3 (`moto`), with one bucket named `bucket`.
pub struct S3Server {
    port: Port,
    _process: Process,
}

impl S3Server {
    pub fn start() -> Self {
        let port = Port::reserve();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/s3_server.py"));
        let process = Process(command.arg(&port.address).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        let pause = |_: &_| std::thread::sleep(Duration::from_millis(100));
        let socket = (0..600).find_map(|_| TcpStream::connect(&port.address).inspect_err(pause).ok());
        let mut socket = socket.expect("moto did not start; tests/run installs it");
        let mut reply = String::new();
        write!(socket, "PUT /bucket HTTP/1.0\r\nHost: {}\r\nContent-Length: 0\r\n\r\n", port.address).unwrap();
        socket.read_to_string(&mut reply).unwrap();
        assert!(reply.contains(" 200 "), "{reply}");
        Self { port, _process: process }
    }

    /// Creates a working folder whose commands use this mock S3 server. They get fixed access keys, so they never look
    /// for credentials elsewhere.
    pub fn folder(&self) -> Folder {
        Self::folder_at(self.address())
    }

    pub fn address(&self) -> &str {
        &self.port.address
    }

    /// Like [`Self::folder`], for a proxy at `address` in front of the server.
    pub fn folder_at(address: &str) -> Folder {
        let mut folder = Folder::new();
        folder.variables.extend([
            ("AWS_ENDPOINT", format!("http://{address}")),
            ("AWS_ALLOW_HTTP", "true".to_owned()),
            ("AWS_ACCESS_KEY_ID", "test".to_owned()),
            ("AWS_SECRET_ACCESS_KEY", "test".to_owned()),
        ]);
        folder
    }
}
