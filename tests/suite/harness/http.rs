//! Plain HTTP calls to a node.

use itertools::Itertools;
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::{Value, json};

use super::{Server, http};

pub struct Http {
    client: Client,
    origin: String,
}

impl Http {
    pub fn to(server: &Server) -> Self {
        Self { client: http().timeout(None).build().unwrap(), origin: format!("http://{}", server.address) }
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}{path}", self.origin))
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        self.client.post(format!("{}{path}", self.origin))
    }

    /// The status and the JSON of the answer.
    #[track_caller]
    pub fn answer(request: RequestBuilder) -> (u16, Value) {
        let response = request.send().unwrap();
        (response.status().as_u16(), serde_json::from_str(&response.text().unwrap()).unwrap())
    }
}

/// An OpenLineage event of the job `job:ops:etl`, whose inputs are `dataset:db:<name>`.
pub fn run_event(phase: &str, run: &str, second: usize, inputs: &[&str]) -> Value {
    let dataset = |name| json!({"namespace": "db", "name": name, "facets": {"schema": {"fields": []}}});
    json!({
        "eventType": phase, "eventTime": format!("2025-01-01T00:00:{second:02}Z"), "run": {"runId": run},
        "job": {"namespace": "ops", "name": "etl"}, "inputs": inputs.iter().map(dataset).collect_vec(),
    })
}
