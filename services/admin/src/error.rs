//! How every failure of the admin API becomes a status and a JSON body.

use axum::Json;
use axum::extract::rejection::{BytesRejection, JsonRejection, PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use ims_provisioning::Problems;
use ims_provisioning::hss::{OperationError, ProvisionError, Unavailable};
use ims_provisioning::import::ImportError;

use crate::wire::{ErrorBody, Problem};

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

impl From<OperationError> for ApiError {
    fn from(error: OperationError) -> Self {
        let status = match error {
            OperationError::UnknownIdentity(_) => StatusCode::NOT_FOUND,
            OperationError::NotRegistered(_) | OperationError::NoGiba(_) | OperationError::NoSuitablePool => {
                StatusCode::CONFLICT
            }
            OperationError::BadStoredImpi(_) => StatusCode::INTERNAL_SERVER_ERROR,
            OperationError::Unavailable(cause) => return cause.into(),
        };
        Self::new(status, error)
    }
}

impl From<Problems> for ApiError {
    fn from(problems: Problems) -> Self {
        Self::with_problems(StatusCode::UNPROCESSABLE_ENTITY, problems.into_sorted())
    }
}

impl From<ProvisionError> for ApiError {
    fn from(error: ProvisionError) -> Self {
        match error {
            ProvisionError::Invalid(problem) => Self::with_problems(StatusCode::UNPROCESSABLE_ENTITY, vec![problem]),
            ProvisionError::Taken(problem) => Self::with_problems(StatusCode::CONFLICT, vec![problem]),
            ProvisionError::Unavailable(cause) => cause.into(),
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
