//! How every failure of the admin API becomes a status and a JSON body.

use axum::Json;
use axum::extract::rejection::{BytesRejection, JsonRejection, PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::lookup::LookupError;
use crate::file::Problems;
use crate::subscribers::Refusal;
use crate::wire::{ErrorBody, Problem};
use crate::{ImportError, Unavailable};

pub struct ApiError {
    status: StatusCode,
    body: ErrorBody,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self { status, body: ErrorBody { error: cause.to_string(), problems: Vec::new() } }
    }

    pub fn cause(&self) -> &str {
        &self.body.error
    }

    fn with_problems(status: StatusCode, problems: Vec<Problem>) -> Self {
        let error = problems.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n");
        Self { status, body: ErrorBody { error, problems } }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.body)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Unavailable> for ApiError {
    fn from(cause: Unavailable) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }
}

impl From<LookupError> for ApiError {
    fn from(failure: LookupError) -> Self {
        let status = match failure {
            LookupError::Malformed => StatusCode::BAD_REQUEST,
            LookupError::Unknown { .. } => StatusCode::NOT_FOUND,
            LookupError::Ambiguous { .. } => StatusCode::CONFLICT,
            LookupError::Unavailable(cause) => return cause.into(),
        };
        Self::new(status, failure)
    }
}

impl From<Problems> for ApiError {
    fn from(problems: Problems) -> Self {
        Self::with_problems(StatusCode::UNPROCESSABLE_ENTITY, problems.into_sorted())
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(problem) => Self::with_problems(StatusCode::UNPROCESSABLE_ENTITY, vec![problem]),
            Refusal::Taken(problem) => Self::with_problems(StatusCode::CONFLICT, vec![problem]),
            Refusal::Unavailable(cause) => cause.into(),
        }
    }
}

impl From<ImportError> for ApiError {
    fn from(failure: ImportError) -> Self {
        let error = failure.to_string();
        let (status, problems) = match failure {
            ImportError::Refused { problems, .. } => (StatusCode::UNPROCESSABLE_ENTITY, problems),
            ImportError::Overtaken { problem, .. } => (StatusCode::CONFLICT, vec![problem]),
            ImportError::Interrupted { .. } => (StatusCode::SERVICE_UNAVAILABLE, Vec::new()),
        };
        Self { status, body: ErrorBody { error, problems } }
    }
}

macro_rules! from_rejections {
    ($($rejection:ty),*) => {$(
        impl From<$rejection> for ApiError {
            fn from(rejection: $rejection) -> Self {
                Self::new(rejection.status(), rejection.body_text())
            }
        }
    )*};
}
from_rejections!(BytesRejection, JsonRejection, PathRejection, QueryRejection);
