//! OpenTelemetry traces.
//!
//! The sampling decision is taken once, where a request enters the core, and only a sampled request carries a
//! `traceparent` on. The rest build no span at all. Spans are `tracing` spans, so a store or Cx call deep inside a
//! handler becomes a child without being handed anything, and the request's log lines carry its `trace_id`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use opentelemetry::global::{BoxedSpan, BoxedTracer};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanBuilder, Status, TraceContextExt, TracerProvider};
use opentelemetry::{Context, KeyValue, Value, global};
use opentelemetry_otlp::WithExportConfig;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use tracing::{Instrument, Span, Subscriber, field};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::Layer;
use tracing_subscriber::registry::LookupSpan;

/// The name of the gRPC metadata entry, and of the SIP header, that carries W3C trace context.
pub const TRACEPARENT: &str = "traceparent";

/// The target of the spans made here. The logger enables it whatever `--log` says. The spans have the level `ERROR`,
/// so that enabling them does not raise the level up to which all other statements are looked at.
pub(crate) const SPAN_TARGET: &str = "kube_ims_span";

const EXPORT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
#[group(id = "tracing")]
#[command(next_help_heading = "Telemetry")]
pub struct Settings {
    /// Send traces to this OTLP/gRPC collector, such as http://jaeger:4317
    #[arg(long, value_name = "URL", value_parser = collector)]
    pub otlp: Option<String>,

    /// The share of requests to trace, from 0 to 1 [default: 1 in `ims dev`, otherwise 0.01]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    pub trace_sampling: Option<f64>,
}

fn collector(text: &str) -> Result<String, &'static str> {
    let is_http = |uri: axum::http::Uri| uri.scheme_str() == Some("http") && uri.host().is_some();
    if text.parse().is_ok_and(is_http) { Ok(text.into()) } else { Err("expected http://HOST:PORT") }
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("expected a number from 0 to 1")
}

#[derive(Debug, thiserror::Error)]
#[error("cannot set up the export of traces: {0}")]
pub struct ExportError(#[from] opentelemetry_otlp::ExporterBuildError);

/// One service's source of spans.
#[derive(Clone)]
pub struct Tracer(Option<Arc<Exporter>>);

struct Exporter {
    provider: SdkTracerProvider,
    tracer: BoxedTracer,
    sampling: f64,
}

/// Where a request's trace comes from.
#[derive(Clone, Copy)]
pub enum Parent<'a> {
    /// The request enters the core here, and sampling decides.
    None,
    /// A trusted peer has decided, and sent this `traceparent` or none.
    Peer(Option<&'a str>),
}

impl Tracer {
    pub fn off() -> Self {
        Self(None)
    }

    /// Exports in the background from a bounded queue, so an unreachable collector only loses spans. They are recorded
    /// by the logger that [`logging::start`](crate::logging::start) installs.
    pub fn new(service: &'static str, settings: &Settings) -> Result<Self, ExportError> {
        let Some(collector) = &settings.otlp else { return Ok(Self::off()) };
        let exporter = opentelemetry_otlp::SpanExporter::builder()
            .with_tonic()
            .with_endpoint(collector)
            .with_timeout(EXPORT_TIMEOUT);
        let instance = format!("{}/{}", std::env::var("HOSTNAME").unwrap_or_default(), std::process::id());
        let resource = Resource::builder()
            .with_service_name(service)
            .with_attribute(KeyValue::new("service.namespace", "kube-ims"))
            .with_attribute(KeyValue::new("service.instance.id", instance));
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.build()?)
            .with_sampler(Sampler::AlwaysOn)
            .with_resource(resource.build())
            .build();
        Ok(Self::exporting(provider, settings.trace_sampling.unwrap_or(0.01)))
    }

    pub(crate) fn exporting(provider: SdkTracerProvider, sampling: f64) -> Self {
        let tracer = BoxedTracer::new(Box::new(provider.tracer("kube-ims")));
        Self(Some(Arc::new(Exporter { provider, tracer, sampling })))
    }

    /// Runs the handling of a request inside a server span.
    pub fn server<F: Future>(
        &self,
        name: &'static str,
        parent: Parent<'_>,
        work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let span = self.0.as_ref().and_then(|exporter| {
            let parent = match parent {
                Parent::None => rand::random_bool(exporter.sampling).then(Context::new)?,
                Parent::Peer(header) => sampled(header?)?,
            };
            Some(start(name, "server", parent.with_value(exporter.clone())))
        });
        work.instrument(span.unwrap_or_else(Span::none))
    }

    /// Sends the spans that are still queued.
    pub async fn flush(&self) {
        let Some(exporter) = self.0.clone() else { return };
        let flushed = tokio::task::spawn_blocking(move || exporter.provider.shutdown_with_timeout(EXPORT_TIMEOUT));
        if let Ok(Err(error)) = flushed.await {
            tracing::warn!(%error, "the last spans were not exported");
        }
    }
}

/// Gives each span to the exporter that its parent context holds. A process has one `tracing` layer, and in `ims dev`
/// several roles, each with a service name of its own.
struct RoleTracer;

impl opentelemetry::trace::Tracer for RoleTracer {
    type Span = BoxedSpan;

    fn build_with_context(&self, builder: SpanBuilder, parent: &Context) -> BoxedSpan {
        match parent.get::<Arc<Exporter>>() {
            Some(exporter) => exporter.tracer.build_with_context(builder, parent),
            // Another crate's span outside any sampled request. The global tracer is never set, and records nothing.
            None => global::tracer("").build_with_context(builder, parent),
        }
    }
}

/// The part of the logger that exports spans. It also makes the innermost span that is entered the current [`Context`].
pub(crate) fn layer<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    let layer = tracing_opentelemetry::layer().with_tracer(RoleTracer);
    layer.with_location(false).with_target(false).with_threads(false).with_tracked_inactivity(false)
}

/// The span has no `tracing` parent, which it would keep open: a NOTIFY outlives the REGISTER that caused it.
fn start(name: &'static str, kind: &'static str, parent: Context) -> Span {
    let span = tracing::error_span!(
        target: SPAN_TARGET, parent: None, "span", otel.name = name, otel.kind = kind, trace_id = field::Empty
    );
    // This fails only in a process without the logger.
    let _ = span.set_parent(parent);
    span.record("trace_id", field::display(span.context().span().span_context().trace_id()));
    span
}

/// Runs `action` on the context of the current span, if the request is sampled.
fn with_current<T>(action: impl FnOnce(&Context) -> T) -> Option<T> {
    Context::map_current(|context| context.get::<Arc<Exporter>>().map(|_| context.clone())).as_ref().map(action)
}

/// Runs a call to another process inside a child of the current span, if there is one.
pub fn client<F: Future>(name: &'static str, call: F) -> impl Future<Output = F::Output> {
    call.instrument(with_current(|parent| start(name, "client", parent.clone())).unwrap_or_else(Span::none))
}

/// Describes the current span. `value` runs only for a sampled request.
pub fn attribute<V: Into<Value>>(key: &'static str, value: impl FnOnce() -> V) {
    with_current(|context| context.span().set_attribute(KeyValue::new(key, value())));
}

/// Marks the current span as failed.
pub fn error(cause: &dyn std::fmt::Display) {
    with_current(|context| context.span().set_status(Status::error(cause.to_string())));
}

/// What to send to the next hop so that it continues the current trace.
pub fn traceparent() -> Option<String> {
    with_current(|context| {
        let mut headers = HashMap::new();
        TraceContextPropagator::new().inject_context(context, &mut headers);
        headers.remove(TRACEPARENT)
    })?
}

/// The id by which a collector knows the current trace.
pub fn id() -> Option<String> {
    with_current(|context| context.span().span_context().trace_id().to_string())
}

/// Reads a `traceparent` (W3C Trace Context §3.2), if it is well formed and says that the trace is sampled.
fn sampled(traceparent: &str) -> Option<Context> {
    let headers = HashMap::from([(TRACEPARENT.to_owned(), traceparent.to_owned())]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
    Some(context).filter(|context| context.span().span_context().is_sampled())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_valid_and_sampled_traceparent_is_continued() {
        let (trace, span) = ("0123456789abcdef0123456789abcdef", "0123456789abcdef");
        assert_eq!(
            sampled(&format!("00-{trace}-{span}-01")).unwrap().span().span_context().trace_id().to_string(),
            trace
        );
        for text in [format!("00-{trace}-{span}-00"), format!("00-{trace}-{:016}-01", 0), format!("00-{trace}")] {
            assert!(sampled(&text).is_none(), "{text}");
        }
    }
}
