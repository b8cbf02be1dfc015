//! The role that each call needs. A call that is not listed here needs the highest role.

use http::Method;

use super::Role::{self, *};

/// The minimum role for each gRPC method. A method that serves both reads and writes is listed as `Read`, and checks
/// for `Write` itself once it has parsed the request.
const METHODS: [(&str, Option<Role>, &[&str]); 9] = [
    ("grpc.health.v1.Health", None, &["Check", "Watch"]),
    ("grpc.reflection.v1.ServerReflection", Some(Read), &["ServerReflectionInfo"]),
    ("grpc.reflection.v1alpha.ServerReflection", Some(Read), &["ServerReflectionInfo"]),
    (
        "backsight.v1.BacksightService",
        Some(Read),
        &["Query", "Explain", "GetTable", "Get", "Log", "Status", "ListIndexes"],
    ),
    ("backsight.v1.BacksightService", Some(Write), &["Load", "LoadOpenLineage", "Import", "CreateIndex", "DropIndex"]),
    ("backsight.v1.BacksightService", Some(Admin), &["Compact", "Expire", "Verify", "Upgrade"]),
    (
        "arrow.flight.protocol.FlightService",
        Some(Read),
        &[
            "Handshake",
            "ListFlights",
            "GetFlightInfo",
            "PollFlightInfo",
            "GetSchema",
            "DoGet",
            "DoPut",
            "DoExchange",
            "DoAction",
            "ListActions",
        ],
    ),
    ("backsight.v1.PeerService", Some(Cluster), &["Identify", "Expand", "RunTask", "ListRuns"]),
    ("worker.WorkerService", Some(Cluster), &["CoordinatorChannel", "ExecuteTask", "GetWorkerInfo"]),
];

/// The method that a request calls, and the role that the method needs.
#[derive(Clone, Copy)]
pub(in crate::node) struct Call {
    /// The gRPC service, or `http`.
    pub service: &'static str,
    /// The method's name. It comes from a fixed list and never from the request, so it is safe as a metric's label.
    pub name: &'static str,
    /// The minimum role that may make the call, or `None` if the call needs no token.
    pub role: Option<Role>,
}

impl Call {
    pub(in crate::node) fn of<B>(request: &http::Request<B>) -> Self {
        let path = request.uri().path();
        let http = |name, role| Self { service: "http", name, role };
        let (service, method) = path.strip_prefix('/').and_then(|path| path.split_once('/')).unwrap_or_default();
        let listed = METHODS.iter().filter(|(name, ..)| *name == service).find_map(|&(service, role, methods)| {
            Some(Self { service, name: methods.iter().find(|name| **name == method)?, role })
        });
        let reads = matches!(*request.method(), Method::GET | Method::HEAD);
        listed.unwrap_or_else(|| match path {
            "/healthz" | "/readyz" if reads => http("probe", None),
            "/metrics" if reads => http("metrics", Some(Read)),
            "/api/v1/lineage" if request.method() == Method::POST => http("lineage", Some(Write)),
            _ if reads && service == "api" => http("api", Some(Read)),
            _ if reads && (path == "/" || service == "assets") => http("page", None),
            _ => http("other", Some(Cluster)),
        })
    }

    pub(in crate::node) fn is_from_peer(self) -> bool {
        self.role == Some(Cluster) && self.service != "http"
    }

    /// Whether this is a client's call that reads or writes the store's data. Calls about the node itself, such as
    /// `Status`, do not count.
    pub(in crate::node) fn uses_store(self) -> bool {
        matches!(self.role, Some(Read | Write | Admin))
            && !matches!(self.name, "Status" | "metrics" | "ServerReflectionInfo")
    }

    /// Whether this is a periodic call, such as a health check, which is not worth tracing.
    pub(in crate::node) fn is_routine(self) -> bool {
        matches!(self.name, "Check" | "Watch" | "Identify" | "probe" | "metrics")
    }
}
