//! `/v1/import` and `/v1/export`: all subscribers at once.

use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use encoding_rs::Encoding;
use futures_util::{StreamExt, stream};
use ims_provisioning::file;
use ims_provisioning::file::export::Export;
use ims_provisioning::import::{ImportOptions, import};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::timeout;

use crate::error::ApiError;
use crate::wire::{
    ExportQuery, Format, ImportEvent, ImportProgress, ImportQuery, ImportReport, MAX_FILE_SIZE, MAX_PAGE_SIZE,
    OP_HEADER, PageQuery, SKIP_UNREADABLE_HEADER, Unreadable,
};
use crate::{AdminApi, lookup};

const UPLOAD_TIMEOUT: Duration = Duration::from_secs(300);
const PERMIT_TIMEOUT: Duration = Duration::from_secs(60);
/// An export is put together before any of it is sent, so that it is sorted, and a failure is never a short file.
const MAX_EXPORT_SIZE: usize = 256 << 20;

/// Waits until no other import or export is running.
async fn acquire_permit(api: &AdminApi) -> Result<OwnedSemaphorePermit, ApiError> {
    let permit = timeout(PERMIT_TIMEOUT, api.file_permit.clone().acquire_owned()).await.ok().and_then(Result::ok);
    permit.ok_or_else(|| ApiError::new(StatusCode::TOO_MANY_REQUESTS, "another import or export is running"))
}

/// Import a subscriber file
///
/// Creates or updates the subscribers of a file, whose layout is recognised by its content. A row changes only the
/// columns that its file has, and an empty cell clears one. A file with any problem gives 422 and changes nothing.
#[utoipa::path(post, path = "/v1/import",
    params(ImportQuery, ("ims-op" = Option<String>, Header, description = "OP, for cards with neither OP nor OPc")),
    request_body(content((String = "text/csv"), (String = "application/yaml"), (String = "application/octet-stream"))),
    responses((status = OK, description = "What was imported, or in a dry run would be", body = ImportReport)))]
pub async fn import_subscribers(
    State(api): State<AdminApi>,
    query: Result<Query<ImportQuery>, QueryRejection>,
    request: Request,
) -> Result<Response, ApiError> {
    let Query(ImportQuery { file, dry_run, replace, encoding, progress }) = query?;
    let options = options(request.headers(), encoding.as_deref(), replace)?;
    let permit = acquire_permit(&api).await?;
    let bytes = timeout(UPLOAD_TIMEOUT, receive(request.into_body()))
        .await
        .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the file did not arrive in time"))??;
    let options = ImportOptions { file: options, dry_run, ..ImportOptions::default() };
    let updates = options.progress.subscribe();
    // This handler is dropped if the client hangs up, and that must not leave half of a file imported.
    let importing = tokio::spawn(async move {
        let _permit = permit;
        import(&*api.hss, &api.home, bytes, file.as_deref().unwrap_or("the file"), options).await
    });
    let stopped =
        |_| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the import stopped; it is safe to run it again");
    let result = async move { Ok(importing.await.map_err(stopped)??) };
    Ok(if progress { events(updates, result) } else { Json(result.await?).into_response() })
}

/// Reads the body into one buffer. Collecting the chunks and then joining them would take twice the file's size.
async fn receive(body: Body) -> Result<Vec<u8>, ApiError> {
    let too_large = || {
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the file is over {} MiB; split it", MAX_FILE_SIZE >> 20))
    };
    let announced = usize::try_from(body.size_hint().lower()).ok().filter(|size| *size <= MAX_FILE_SIZE);
    let mut file = Vec::with_capacity(announced.ok_or_else(too_large)?);
    let mut chunks = body.into_data_stream();
    while let Some(chunk) = chunks.next().await {
        let chunk =
            chunk.map_err(|cause| ApiError::new(StatusCode::BAD_REQUEST, format!("the file broke off: {cause}")))?;
        if file.len() + chunk.len() > MAX_FILE_SIZE {
            return Err(too_large());
        }
        file.extend_from_slice(&chunk);
    }
    Ok(file)
}

/// A line for each update until the import ends, and one for its outcome. A slow reader misses updates.
fn events(
    updates: watch::Receiver<ImportProgress>,
    result: impl Future<Output = Result<ImportReport, ApiError>> + Send + 'static,
) -> Response {
    let progress = stream::unfold(updates, |mut updates| async move {
        updates.changed().await.ok()?;
        let progress = *updates.borrow_and_update();
        Some((ImportEvent::Progress(progress), updates))
    });
    let last = stream::once(result)
        .map(|result| result.map_or_else(|error| ImportEvent::Failed(error.cause().to_owned()), ImportEvent::Done));
    let lines = progress.chain(last).map(|event| serde_json::to_string(&event).map(|line| line + "\n"));
    ([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response()
}

fn options(headers: &HeaderMap, encoding: Option<&str>, replace: bool) -> Result<file::Options, ApiError> {
    let refuse = |cause: String| ApiError::new(StatusCode::BAD_REQUEST, cause);
    let op = headers.get(OP_HEADER).map(|op| file::parse_hex(&String::from_utf8_lossy(op.as_bytes())).map_err(refuse));
    let encoding = encoding.map(|label| {
        Encoding::for_label_no_replacement(label.as_bytes())
            .ok_or_else(|| refuse("the encoding is unknown; give a name such as windows-1252 or shift_jis".to_owned()))
    });
    Ok(file::Options { op: op.transpose()?, encoding: encoding.transpose()?, replace, lacks_op_flag: false })
}

/// Export all subscribers
///
/// Keys and password hashes are left out unless `with_secrets` is true.
/// If a subscription is more than a CSV row can hold, asking for CSV gives 409.
/// A record that cannot be read gives 503, so that no script takes an export with a gap for a whole one. With the
/// header `ims-skip-unreadable: true` it is left out instead, and named in the header `ims-unreadable`.
#[utoipa::path(get, path = "/v1/export", params(ExportQuery), responses((
    status = OK,
    description = "A file that imports again unchanged",
    content((String = "text/csv"), (String = "application/yaml")),
)))]
pub async fn export_subscribers(
    State(api): State<AdminApi>,
    query: Result<Query<ExportQuery>, QueryRejection>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, ApiError> {
    let Query(wanted) = query?;
    let _permit = acquire_permit(&api).await?;
    let (mut export, mut size) = (Export::new(wanted.format, wanted.with_secrets, &api.home.domain), 0);
    let mut query = PageQuery { cursor: None, limit: Some(MAX_PAGE_SIZE) };
    let may_skip = headers.get(SKIP_UNREADABLE_HEADER).is_some_and(|value| value == "true");
    let mut skipped = Unreadable::default();
    loop {
        let page = lookup::page(&api, &query, &mut skipped).await?;
        if let Some(cause) = skipped.causes.first().filter(|_| !may_skip) {
            let cause = format!("{cause}. To export the others, send the header `{SKIP_UNREADABLE_HEADER}: true`");
            return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, cause));
        }
        for subscription in &page.items {
            let too_much = || format!("{} is more than a CSV row can hold; use the format yaml", subscription.id());
            size += export.add(subscription).ok_or_else(|| ApiError::new(StatusCode::CONFLICT, too_much()))?;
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

    if wanted.with_secrets {
        tracing::info!(subscribers = export.subscribers(), "exported subscribers with their secrets");
    }
    let text = export.into_text();
    let media_type = match wanted.format {
        Format::Csv => "text/csv; charset=utf-8",
        Format::Yaml => "application/yaml",
    };
    let headers = [(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, lookup::skipped_header(&skipped), text))
}
