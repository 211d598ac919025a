//! `/healthz`, `/readyz`, `/drainz` and `/metrics`, which every process serves.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::net::TcpListener;

use crate::Context;

pub fn probes(context: &Context) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/drainz", get(drain))
        .route("/metrics", get(metrics))
        .with_state(context.clone())
}

/// Serves in the background until the process ends: probes must still be answered during a drain.
pub fn serve(listener: TcpListener, router: Router) {
    tokio::spawn(async move {
        if let Err(error) = axum::serve(listener, router).await {
            tracing::error!(%error, "the HTTP server stopped");
        }
    });
}

async fn readiness(State(context): State<Context>) -> (StatusCode, String) {
    if context.shutdown.is_draining() {
        return (StatusCode::SERVICE_UNAVAILABLE, "draining\n".into());
    }
    match context.health.unmet().as_slice() {
        [] => (StatusCode::OK, "ready\n".into()),
        unmet => (StatusCode::SERVICE_UNAVAILABLE, format!("waiting for: {}\n", unmet.join(", "))),
    }
}

/// For a balancer that should keep a process whose store is away, and drop one that is leaving.
async fn drain(State(context): State<Context>) -> (StatusCode, &'static str) {
    if context.shutdown.is_draining() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn metrics(State(context): State<Context>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], context.metrics.render())
}
