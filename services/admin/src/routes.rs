//! The routes of the admin API, their limits, and the OpenAPI document.

use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Request};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{any, delete, get, post, put};
use axum::{Json, Router};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Content, Ref, ResponseBuilder};

use crate::access::{self, AdminToken};
use crate::error::ApiError;
use crate::wire::ErrorBody;
use crate::{AdminApi, console, files, moves, overview, registrations, subscribers, why};

/// For every request but an import or an export.
const MAX_BODY_SIZE: usize = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(20);

impl AdminApi {
    /// `/v1`, `/openapi.json` and the console. Without a token, serve it only where `check_admin_address` allows.
    pub fn router(&self, token: Option<AdminToken>) -> Router {
        Router::new()
            .route("/v1/subscribers", get(subscribers::list_subscribers).post(subscribers::create_subscriber))
            .route("/v1/subscribers/{id}", get(subscribers::get_subscriber).delete(subscribers::delete_subscriber))
            .route("/v1/subscribers/{id}/password", put(subscribers::set_password))
            .route("/v1/subscribers/{id}/address", put(subscribers::set_address).delete(subscribers::clear_address))
            .route("/v1/registrations", get(registrations::list_registrations))
            .route("/v1/registrations/{id}", get(registrations::show_registration))
            .route("/v1/registrations/{id}/deregister", post(registrations::deregister))
            .route("/v1/registrations/{id}/reauthenticate", post(registrations::reauthenticate))
            .route("/v1/why/{id}", get(why::why))
            .route("/v1/moves", post(moves::move_users))
            .route("/v1/status", get(registrations::status))
            .route("/v1/overview", get(overview::overview))
            .route("/v1/{*unknown}", any(async || ApiError::new(StatusCode::NOT_FOUND, "no such resource")))
            .route("/openapi.json", get(async || Json(document())))
            .route_layer(DefaultBodyLimit::max(MAX_BODY_SIZE))
            .route_layer(middleware::from_fn(deadline))
            // These read or write the whole store, which can take longer.
            .route("/v1/unreadable", delete(subscribers::delete_unreadable))
            .route("/v1/import", post(files::import_subscribers))
            .route("/v1/export", get(files::export_subscribers))
            .method_not_allowed_fallback(async || {
                ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this resource does not take that method")
            })
            .route_layer(middleware::from_fn_with_state(token, access::guard))
            .with_state(self.clone())
            .merge(console::router())
    }
}

async fn deadline(request: Request, next: Next) -> Result<Response, ApiError> {
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the request was not completed in time");
    tokio::time::timeout(TIMEOUT, next.run(request)).await.map_err(late)
}

#[derive(OpenApi)]
#[openapi(
    info(title = "kube-ims admin API", description = "Subscribers and their registrations."),
    paths(
        subscribers::list_subscribers,
        subscribers::create_subscriber,
        subscribers::get_subscriber,
        subscribers::delete_subscriber,
        subscribers::delete_unreadable,
        subscribers::set_password,
        subscribers::set_address,
        subscribers::clear_address,
        files::import_subscribers,
        files::export_subscribers,
        registrations::list_registrations,
        registrations::show_registration,
        registrations::deregister,
        registrations::reauthenticate,
        registrations::status,
        overview::overview,
        why::why,
        moves::move_users,
    ),
    components(schemas(ErrorBody)),
    security(("token" = [])),
)]
struct Operations;

/// The operations, with what all of them have in common: the token, and the body of a failure.
fn document() -> openapi::OpenApi {
    let mut document = Operations::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    let failure = ResponseBuilder::new()
        .description("A 4xx for a fault in the request, or 503 while the subscriber store is unreachable")
        .content("application/json", Content::new(Some(Ref::from_schema_name("ErrorBody"))))
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in [&mut path.get, &mut path.post, &mut path.put, &mut path.delete].into_iter().flatten() {
            operation.responses.responses.insert("default".to_owned(), failure.clone().into());
        }
    }
    document
}
