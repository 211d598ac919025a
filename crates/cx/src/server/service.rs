//! Answers each Cx command, whether it came as a unary call or on a stream, with a span and a count.

use std::collections::BTreeMap;
use std::sync::Arc;

use ims_runtime::Context;
use ims_runtime::metrics::{self, Counter};
use ims_runtime::trace::{self, Parent};
use parking_lot::Mutex;

use crate::*;

pub(super) struct Service {
    pub context: Context,
    pub hss: Arc<dyn Cx>,
    /// By command and result.
    answers: Mutex<BTreeMap<(Command, Option<ResultCode>), Counter>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Command {
    Uar,
    Mar,
    Sar,
    Lir,
}

impl Command {
    fn name(self) -> &'static str {
        match self {
            Self::Uar => "UAR",
            Self::Mar => "MAR",
            Self::Sar => "SAR",
            Self::Lir => "LIR",
        }
    }
}

impl Service {
    pub fn new(context: &Context, hss: Arc<dyn Cx>) -> Arc<Self> {
        Arc::new(Self { context: context.clone(), hss, answers: Mutex::default() })
    }

    pub async fn uar(
        &self,
        parent: Option<&str>,
        uar: UserAuthorizationRequest,
    ) -> Result<UserAuthorizationAnswer, CxError> {
        self.answer(Command::Uar, parent, self.hss.user_authorization(uar), UserAuthorizationAnswer::result).await
    }

    pub async fn mar(&self, parent: Option<&str>, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        self.answer(Command::Mar, parent, self.hss.multimedia_auth(mar), MultimediaAuthAnswer::result).await
    }

    pub async fn sar(
        &self,
        parent: Option<&str>,
        sar: ServerAssignmentRequest,
    ) -> Result<ServerAssignmentAnswer, CxError> {
        self.answer(Command::Sar, parent, self.hss.server_assignment(sar), ServerAssignmentAnswer::result).await
    }

    pub async fn lir(&self, parent: Option<&str>, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        self.answer(Command::Lir, parent, self.hss.location_info(lir), LocationInfoAnswer::result).await
    }

    async fn answer<A>(
        &self,
        command: Command,
        traceparent: Option<&str>,
        deciding: impl Future<Output = Result<A, CxError>>,
        result: fn(&A) -> ResultCode,
    ) -> Result<A, CxError> {
        let answering = async {
            let answer = deciding.await.inspect_err(|error| trace::error(error));
            let result = answer.as_ref().ok().map(result);
            let name = result.map_or("UNAVAILABLE", ResultCode::name);
            trace::attribute("cx.result", || name);
            let labels = [command.name(), name];
            let register = || self.context.metrics.series(metrics::CX_ANSWERS, labels);
            self.answers.lock().entry((command, result)).or_insert_with(register).inc();
            answer
        };
        self.context.tracer.server(command.name(), Parent::Peer(traceparent), answering).await
    }
}
