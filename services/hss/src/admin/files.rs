//! `/v1/import` and `/v1/export`: all subscribers at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{DefaultBodyLimit, FromRequest, Query, Request, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::error::ApiError;
use super::lookup;
use crate::file::export;
use crate::wire::{ExportQuery, Format, ImportQuery, Imported, MAX_FILE_SIZE, MAX_PAGE_SIZE, PageQuery};
use crate::{Hss, view};

const UPLOAD_TIMEOUT: Duration = Duration::from_secs(300);
const TURN_TIMEOUT: Duration = Duration::from_secs(60);
/// An export is put together before any of it is sent, so that it is sorted, and a failure is never a short file.
const MAX_EXPORT_SIZE: usize = 256 << 20;

/// A replica holds one file in memory at a time.
#[derive(Clone)]
pub struct Files {
    hss: Hss,
    turn: Arc<Semaphore>,
}

impl Files {
    pub fn new(hss: Hss) -> Self {
        Self { hss, turn: Arc::new(Semaphore::new(1)) }
    }

    async fn take_turn(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let permit = timeout(TURN_TIMEOUT, self.turn.clone().acquire_owned()).await.ok().and_then(Result::ok);
        permit.ok_or_else(|| ApiError::new(StatusCode::TOO_MANY_REQUESTS, "another import or export is running"))
    }
}

pub fn router(hss: &Hss) -> Router {
    Router::new()
        .route("/v1/import", post(import_subscribers))
        .route("/v1/export", get(export_subscribers))
        .route_layer(DefaultBodyLimit::max(MAX_FILE_SIZE))
        .with_state(Files::new(hss.clone()))
}

/// Import a subscriber file
///
/// Creates or updates the subscribers of a CSV or YAML file, which are told apart by their content. A file with any
/// problem gives 422 and changes nothing.
#[utoipa::path(post, path = "/v1/import", params(ImportQuery),
    request_body(content((String = "text/csv"), (String = "application/yaml"))),
    responses((status = OK, description = "What was imported", body = Imported)))]
pub async fn import_subscribers(
    State(files): State<Files>,
    query: Result<Query<ImportQuery>, QueryRejection>,
    request: Request,
) -> Result<Json<Imported>, ApiError> {
    let Query(ImportQuery { file }) = query?;
    let turn = files.take_turn().await?;
    let bytes = timeout(UPLOAD_TIMEOUT, Bytes::from_request(request, &()))
        .await
        .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the file did not arrive in time"))??;
    // This handler is dropped if the client hangs up, and that must not leave half of a file imported.
    let importing = tokio::spawn(async move {
        let _turn = turn;
        files.hss.import(bytes, file.as_deref().unwrap_or("the file")).await
    });
    let stopped =
        |_| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the import stopped; it is safe to run it again");
    Ok(Json(importing.await.map_err(stopped)??))
}

/// Export all subscribers, without secrets
///
/// If a subscription is more than a CSV row can hold, asking for CSV gives 409.
#[utoipa::path(get, path = "/v1/export", params(ExportQuery), responses((
    status = OK,
    description = "A file that imports again unchanged",
    content((String = "text/csv"), (String = "application/yaml")),
)))]
pub async fn export_subscribers(
    State(files): State<Files>,
    query: Result<Query<ExportQuery>, QueryRejection>,
) -> Result<impl IntoResponse, ApiError> {
    let Query(ExportQuery { format }) = query?;
    let _turn = files.take_turn().await?;
    let (mut entries, mut size) = (BTreeMap::new(), 0);
    let mut query = PageQuery { cursor: None, limit: Some(MAX_PAGE_SIZE) };
    loop {
        let page = lookup::page(&files.hss, &query).await?;
        for subscription in &page.items {
            let id = subscription.id();
            let entry = export::entry(format, view::subscriber(subscription), &files.hss.domain).ok_or_else(|| {
                ApiError::new(
                    StatusCode::CONFLICT,
                    format!("{id} is more than a CSV row can hold; use the format yaml"),
                )
            })?;
            size += entry.len();
            entries.insert(id.to_owned(), entry);
        }
        if size > MAX_EXPORT_SIZE {
            let cause = format!("the export is over {} MiB; read the paged listing instead", MAX_EXPORT_SIZE >> 20);
            return Err(ApiError::new(StatusCode::CONFLICT, cause));
        }
        if page.next.is_none() {
            break;
        }
        query.cursor = page.next;
    }

    let mut text = export::header(format).to_owned();
    text.extend(entries.into_values());
    let media_type = match format {
        Format::Csv => "text/csv; charset=utf-8",
        Format::Yaml => "application/yaml",
    };
    Ok(([(header::CONTENT_TYPE, media_type)], text))
}
