//! OpenTelemetry traces.
//!
//! The sampling decision is taken once, where a request enters the core, and only a sampled request carries a
//! `traceparent` on. The rest build no span at all. The current span travels with the task, so that a store or Cx
//! call deep inside a handler becomes its child without being handed anything.

use std::sync::Arc;
use std::time::Duration;

use opentelemetry::trace::{
    SpanBuilder, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId, TraceState,
    TracerProvider,
};
use opentelemetry::{KeyValue, Value};
use opentelemetry_otlp::WithExportConfig;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};

/// The name of the gRPC metadata entry, and of the SIP header, that carries W3C trace context.
pub const TRACEPARENT: &str = "traceparent";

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
    tracer: SdkTracer,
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

struct Span {
    exporter: Arc<Exporter>,
    context: opentelemetry::Context,
}

tokio::task_local! {
    static CURRENT: Option<Span>;
}

impl Tracer {
    pub fn off() -> Self {
        Self(None)
    }

    /// Exports in the background from a bounded queue. A collector that is away costs spans and nothing else.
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
        let (tracer, sampling) = (provider.tracer("kube-ims"), settings.trace_sampling.unwrap_or(0.01));
        Ok(Self(Some(Arc::new(Exporter { provider, tracer, sampling }))))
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
                Parent::None => rand::random_bool(exporter.sampling).then(opentelemetry::Context::new)?,
                Parent::Peer(header) => opentelemetry::Context::new().with_remote_span_context(sampled(header?)?),
            };
            Some(Span::start(exporter, name, SpanKind::Server, &parent))
        });
        CURRENT.scope(span, work)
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

impl Span {
    fn start(exporter: &Arc<Exporter>, name: &'static str, kind: SpanKind, parent: &opentelemetry::Context) -> Self {
        let span = SpanBuilder::from_name(name).with_kind(kind).start_with_context(&exporter.tracer, parent);
        Self { exporter: exporter.clone(), context: parent.with_span(span) }
    }
}

fn with_current<T>(action: impl FnOnce(&Span) -> T) -> Option<T> {
    CURRENT.try_with(|span| span.as_ref().map(action)).ok().flatten()
}

/// Runs a call to another process inside a child of the current span, if there is one.
pub fn client<F: Future>(name: &'static str, call: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(with_current(|span| Span::start(&span.exporter, name, SpanKind::Client, &span.context)), call)
}

/// Describes the current span. `value` runs only for a sampled request.
pub fn attribute<V: Into<Value>>(key: &'static str, value: impl FnOnce() -> V) {
    with_current(|span| span.context.span().set_attribute(KeyValue::new(key, value())));
}

/// Marks the current span as failed.
pub fn error(cause: &dyn std::fmt::Display) {
    with_current(|span| span.context.span().set_status(Status::error(cause.to_string())));
}

/// What to send to the next hop so that it continues the current trace.
pub fn traceparent() -> Option<String> {
    with_current(|span| {
        let span = span.context.span();
        format!("00-{}-{}-01", span.span_context().trace_id(), span.span_context().span_id())
    })
}

/// The id by which a collector knows the current trace.
pub fn id() -> Option<String> {
    with_current(|span| span.context.span().span_context().trace_id().to_string())
}

/// Reads a `traceparent` (W3C Trace Context §3.2), if it is well formed and says that the trace is sampled.
fn sampled(traceparent: &str) -> Option<SpanContext> {
    let mut fields = traceparent.split('-');
    let mut field = |length| fields.next().filter(|field| field.len() == length);
    let (_version, trace, span, flags) = (field(2)?, field(32)?, field(16)?, field(2)?);
    let flags = TraceFlags::new(u8::from_str_radix(flags, 16).ok()?);
    let context =
        SpanContext::new(TraceId::from_hex(trace).ok()?, SpanId::from_hex(span).ok()?, flags, true, TraceState::NONE);
    (context.is_valid() && context.is_sampled()).then_some(context)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sound_and_sampled_traceparent_is_continued() {
        let (trace, span) = ("0123456789abcdef0123456789abcdef", "0123456789abcdef");
        assert_eq!(sampled(&format!("00-{trace}-{span}-01")).unwrap().trace_id().to_string(), trace);
        for text in [format!("00-{trace}-{span}-00"), format!("00-{trace}-{:016}-01", 0), format!("00-{trace}")] {
            assert!(sampled(&text).is_none(), "{text}");
        }
    }
}
