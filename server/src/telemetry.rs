//! The process's log, traces and metrics. The standard `OTEL_*` variables say where traces and metrics are exported.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use clap::ValueEnum;
use http::{HeaderMap, HeaderName, HeaderValue};
use opentelemetry::metrics::Meter;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::{TraceContextExt, TracerProvider};
use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::{MetricExporter, SpanExporter};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::{Level, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::machine::variable;
use crate::{Error, Result};

/// The log target of slow queries.
pub(crate) const SLOW_QUERY: &str = "backsight::slow_query";

/// How long an exiting process waits to flush its traces and metrics to the collector.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// Whether spans are exported. If they are not, calls skip reading and writing trace headers.
static IS_TRACING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    /// One object a line
    Json,
}

/// Flushes the exporters when it is dropped. Drop it while the Tokio runtime is alive, but not from inside the runtime.
pub(crate) struct Telemetry {
    traces: Option<SdkTracerProvider>,
    metrics: Option<SdkMeterProvider>,
}

/// Whether to export `signal`, which is `TRACES` or `METRICS`. Export is off unless an `OTEL_*` variable turns it on.
/// OpenTelemetry's own default is to send to a local collector, which few machines have.
fn is_exported(signal: &str) -> bool {
    let has_endpoint = || {
        variable("OTEL_EXPORTER_OTLP_ENDPOINT").or(variable(&format!("OTEL_EXPORTER_OTLP_{signal}_ENDPOINT"))).is_some()
    };
    let is_asked = variable(&format!("OTEL_{signal}_EXPORTER"))
        .map_or_else(has_endpoint, |exporters| exporters.split(',').any(|name| name.trim() == "otlp"));
    is_asked && !variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

impl Telemetry {
    /// `node` is the node's name if this process serves, and `None` for other commands. The caller must have entered a
    /// Tokio runtime.
    pub(crate) fn start(node: Option<&str>, format: LogFormat) -> Result<Self> {
        let unusable = |error: &dyn std::fmt::Display| Error::mistake("cannot use the OTEL_* variables", error);
        let [exports_traces, exports_metrics] = [is_exported("TRACES"), node.is_some() && is_exported("METRICS")];
        if exports_traces || exports_metrics {
            // This fails only if a provider is already installed.
            let _ = crate::node::tls::provider().install_default();
        }
        let mut this = Self { traces: None, metrics: None };
        if exports_traces {
            let exporter = SpanExporter::builder().build().map_err(|error| unusable(&error))?;
            this.traces =
                Some(SdkTracerProvider::builder().with_resource(resource(node)).with_batch_exporter(exporter).build());
            IS_TRACING.store(true, Relaxed);
        }
        if node.is_some() {
            let scraped = opentelemetry_prometheus::exporter()
                .with_registry(prometheus::default_registry().clone())
                .scope_info_enabled(false);
            let mut metrics = SdkMeterProvider::builder()
                .with_resource(resource(node))
                .with_reader(scraped.build().map_err(|error| unusable(&error))?);
            if exports_metrics {
                metrics = metrics
                    .with_periodic_exporter(MetricExporter::builder().build().map_err(|error| unusable(&error))?);
            }
            global::set_meter_provider(this.metrics.insert(metrics.build()).clone());
        }

        let filter = EnvFilter::new(
            variable("BACKSIGHT_LOG")
                .unwrap_or_else(|| if node.is_some() { "warn,backsight=info" } else { "warn" }.into()),
        );
        let log = tracing_subscriber::fmt::layer().with_writer(io::stderr);
        let log = match format {
            LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).boxed(),
            LogFormat::Json => log.json().flatten_event(true).with_span_list(false).boxed(),
        };
        let spans = this.traces.as_ref().map(|traces| {
            let layer = tracing_opentelemetry::layer()
                .with_tracer(traces.tracer("backsight"))
                .with_location(false)
                .with_threads(false);
            // Keep slow-query events out of traces. A query's text may contain users' data, which only the log may
            // show.
            layer.with_filter(
                Targets::new().with_target("backsight", Level::INFO).with_target(SLOW_QUERY, LevelFilter::OFF),
            )
        });
        tracing_subscriber::registry().with(log.with_filter(filter)).with(spans).init();
        Ok(this)
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        // The exporters log their own failures, and a lost trace must not fail a command.
        let _ = self.traces.as_ref().map(|traces| traces.shutdown_with_timeout(SHUTDOWN_TIMEOUT));
        let _ = self.metrics.as_ref().map(|metrics| metrics.shutdown_with_timeout(SHUTDOWN_TIMEOUT));
    }
}

/// The attributes that describe this process. The `OTEL_*` variables override the defaults given here.
fn resource(node: Option<&str>) -> Resource {
    let given = Resource::builder().build();
    let defaults = [("service.version", Some(env!("CARGO_PKG_VERSION"))), ("service.instance.id", node)];
    let defaults = defaults.into_iter().filter(|(key, _)| given.get(&(*key).into()).is_none());
    let resource = Resource::builder()
        .with_attributes(defaults.filter_map(|(key, value)| Some(KeyValue::new(key, value?.to_owned()))));
    match given.get(&"service.name".into()).filter(|name| !name.as_str().starts_with("unknown_service")) {
        Some(_) => resource.build(),
        None => resource.with_service_name(if node.is_some() { "backsight" } else { "backsight-cli" }).build(),
    }
}

pub(crate) fn meter() -> Meter {
    global::meter("backsight")
}

/// The metrics, as Prometheus scrapes them.
pub(crate) fn prometheus_text() -> String {
    prometheus::TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}

/// Adds the headers that make an outgoing call a child of the current span.
pub(crate) fn inject_context(headers: &mut HeaderMap) {
    if IS_TRACING.load(Relaxed) {
        TraceContextPropagator::new().inject_context(&Span::current().context(), &mut Carrier(headers));
    }
}

/// Makes `span` a child of the span that an incoming call's headers name. `span` must not have been entered yet.
pub(crate) fn adopt_parent(span: &Span, headers: &HeaderMap) {
    if IS_TRACING.load(Relaxed) {
        // This fails only for a disabled span, which needs no parent.
        let _ = span.set_parent(TraceContextPropagator::new().extract_with_context(&<_>::default(), &Carrier(headers)));
    }
}

pub(crate) fn trace_id(span: &Span) -> Option<String> {
    Some(span.context().span().span_context().clone())
        .filter(|context| context.is_valid())
        .map(|context| context.trace_id().to_string())
}

struct Carrier<H>(H);

impl Injector for Carrier<&mut HeaderMap> {
    fn set(&mut self, key: &str, value: String) {
        self.0.extend(HeaderName::try_from(key).ok().zip(HeaderValue::try_from(value).ok()));
    }
}

impl Extractor for Carrier<&HeaderMap> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(HeaderName::as_str).collect()
    }
}
