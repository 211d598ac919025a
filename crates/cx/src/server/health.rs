//! The gRPC health check, `grpc.health.v1`.
//!
//! Each check asks the HSS, because a stored status would go on saying SERVING while the HSS or its store hangs.

use std::sync::Arc;

use futures_util::stream::Empty;
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use crate::limits::CAUSE;
use crate::{Cx, CxError, async_trait, hss_server};

pub(super) struct HealthCheck(pub Arc<dyn Cx>);

#[async_trait]
impl Health for HealthCheck {
    type WatchStream = Empty<Result<HealthCheckResponse, Status>>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        if !["", hss_server::SERVICE_NAME].contains(&request.get_ref().service.as_str()) {
            return Err(Status::not_found("no such service"));
        }
        let mut response = Response::new(HealthCheckResponse { status: ServingStatus::Serving.into() });
        if let Err(CxError(cause)) = self.0.check_health().await {
            response.get_mut().set_status(ServingStatus::NotServing);
            response.metadata_mut().insert_bin(CAUSE, MetadataValue::from_bytes(cause.as_bytes()));
        }
        Ok(response)
    }

    async fn watch(&self, _: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("use Check"))
    }
}
