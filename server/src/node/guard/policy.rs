//! The role that each call takes. A call that is not listed here takes the highest.

use http::Method;

use super::Role::{self, *};

/// A method that also takes writes checks for that role once it knows what it was asked.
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

/// What a request is a call of.
#[derive(Clone, Copy)]
pub(in crate::node) struct Call {
    /// The gRPC service, or `http`.
    pub service: &'static str,
    /// From a fixed list, so that it can label a metric.
    pub name: &'static str,
    /// `None` if anyone may make it.
    pub role: Option<Role>,
}

impl Call {
    pub(in crate::node) fn of<B>(request: &http::Request<B>) -> Self {
        let (path, http) = (request.uri().path(), |name, role| Self { service: "http", name, role });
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

    /// Whether it is a client's call for the store's data, and not for the state of the node.
    pub(in crate::node) fn uses_store(self) -> bool {
        matches!(self.role, Some(Read | Write | Admin))
            && !matches!(self.name, "Status" | "metrics" | "ServerReflectionInfo")
    }

    /// Whether it comes all the time, whatever users do.
    pub(in crate::node) fn is_routine(self) -> bool {
        matches!(self.name, "Check" | "Watch" | "Identify" | "probe" | "metrics")
    }
}
