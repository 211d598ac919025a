//! `/healthz`, `/readyz`, `/drainz` and `/metrics`, which every process serves.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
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

/// With the query `serving`, the status is that of [`Health::is_serving`](crate::Health::is_serving).
async fn readiness(State(context): State<Context>, uri: Uri) -> (StatusCode, String) {
    if context.shutdown.is_draining() {
        return (StatusCode::SERVICE_UNAVAILABLE, "draining\n".into());
    }
    let is_serving = context.health.is_serving() && uri.query() == Some("serving");
    let unready = if is_serving { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    match context.health.unmet().as_slice() {
        [] => (StatusCode::OK, "ready\n".into()),
        unmet => (unready, format!("waiting for: {}\n", unmet.join(", "))),
    }
}

/// Fails only during a drain. It is for a load balancer that should keep a process whose store is unreachable.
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The statuses of `/readyz` and `/readyz?serving`.
    async fn statuses(context: &Context) -> [u16; 2] {
        let ask = async |path| readiness(State(context.clone()), Uri::from_static(path)).await.0.as_u16();
        [ask("/readyz").await, ask("/readyz?serving").await]
    }

    #[tokio::test]
    async fn a_process_that_has_been_ready_serves_until_a_sibling_does_better_or_it_drains() {
        let context = Context::new("scscf");
        let store = context.health.condition("state store");
        assert_eq!(statuses(&context).await, [503, 503]);
        store.set(true);
        assert_eq!(statuses(&context).await, [200, 200]);
        store.set(false);
        assert_eq!(statuses(&context).await, [503, 200]);
        context.health.set_ready_sibling(true);
        assert_eq!(statuses(&context).await, [503, 503]);
        store.set(true);
        assert_eq!(statuses(&context).await, [200, 200]);
        context.shutdown.drain(Duration::ZERO, Duration::ZERO).await;
        assert_eq!(statuses(&context).await, [503, 503]);
    }
}
