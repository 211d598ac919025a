//! Spans and log lines, through the logger that a process installs.

use std::io::{Read, Seek};
use std::sync::Arc;

use opentelemetry::trace::{SpanKind, Status};
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use parking_lot::Mutex;

use super::{Format, RateLimit, Settings, logger};
use crate::trace::{self, Parent, Tracer};

#[derive(Clone, Debug, Default)]
struct Exported(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Exported {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().extend(batch);
        Ok(())
    }
}

impl Exported {
    fn names(&self) -> Vec<String> {
        self.0.lock().iter().map(|span| span.name.to_string()).collect()
    }
}

fn role(sampling: f64) -> (Tracer, Exported) {
    let exported = Exported::default();
    (Tracer::exporting(SdkTracerProvider::builder().with_simple_exporter(exported.clone()).build(), sampling), exported)
}

/// The JSON lines that `work` logs with `--log filter`.
async fn logged(filter: &str, work: impl Future<Output = ()>) -> Vec<serde_json::Value> {
    let (mut file, mut text) = (Arc::new(tempfile::tempfile().unwrap()), String::new());
    let settings = Settings { log: filter.into(), log_format: Some(Format::Json) };
    let _logger = tracing::dispatcher::set_default(&logger(&settings, file.clone(), false, RateLimit::default()));
    work.await;
    file.rewind().unwrap();
    file.read_to_string(&mut text).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn roles_in_one_process_export_their_own_spans_of_one_trace_at_any_log_level() {
    for (filter, line_count) in [("info", 2), ("off", 0)] {
        let ((scscf, at_scscf), (hss, at_hss)) = (role(1.0), role(0.0));
        let mar = async {
            let (traceparent, answer) = (trace::traceparent(), async { tracing::info!("at the HSS") });
            hss.server("MAR", Parent::Peer(traceparent.as_deref()), answer).await;
            trace::error(&"unknown user");
        };
        let register = async {
            trace::client("Cx", mar).await;
            trace::attribute("sip.status_code", || 403);
            tracing::warn!("at the S-CSCF");
        };
        let lines = logged(filter, async { scscf.server("REGISTER", Parent::None, register).await }).await;

        assert_eq!((at_scscf.names(), at_hss.names()), (vec!["Cx".into(), "REGISTER".into()], vec!["MAR".into()]));
        let (at_scscf, at_hss) = (at_scscf.0.lock(), at_hss.0.lock());
        let (call, root, answer) = (&at_scscf[0], &at_scscf[1], &at_hss[0]);
        assert_eq!(call.parent_span_id, root.span_context.span_id());
        assert_eq!(answer.parent_span_id, call.span_context.span_id());
        assert_eq!((&root.span_kind, &root.status), (&SpanKind::Server, &Status::Unset));
        assert_eq!((&call.span_kind, &call.status), (&SpanKind::Client, &Status::error("unknown user")));
        assert!(root.attributes.iter().any(|attribute| attribute.key.as_str() == "sip.status_code"));
        let ids: Vec<_> = lines.iter().map(|line| line["span"]["trace_id"].as_str().unwrap()).collect();
        assert_eq!(ids, vec![root.span_context.trace_id().to_string(); line_count]);
    }
}

#[tokio::test]
async fn a_request_that_is_not_sampled_builds_no_span() {
    let ((never, _), (always, _)) = (role(0.0), role(1.0));
    for (tracer, parent) in [(Tracer::off(), Parent::None), (never, Parent::None), (always, Parent::Peer(None))] {
        let call = async {
            trace::attribute("key", || -> i64 { panic!("an attribute was computed") });
            assert!(tracing::Span::current().is_none() && trace::traceparent().is_none() && trace::id().is_none());
        };
        logged("trace", async { tracer.server("REGISTER", parent, async { trace::client("Cx", call).await }).await })
            .await;
    }
}

#[tokio::test]
async fn a_span_ends_before_the_work_that_it_caused() {
    let (tracer, exported) = role(1.0);
    let register = async { Some(tracer.server("NOTIFY", Parent::Peer(trace::traceparent().as_deref()), async {})) };
    logged("info", async {
        let notify = tracer.server("REGISTER", Parent::None, register).await;
        assert_eq!(exported.names(), ["REGISTER"]);
        notify.unwrap().await;
    })
    .await;
    assert_eq!(exported.names(), ["REGISTER", "NOTIFY"]);
}
