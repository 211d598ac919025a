//! The Cx interface as a test sees it: a list of what was asked, and a switch.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ims_cx::*;
use ims_runtime::Shutdown;
use parking_lot::Mutex;

pub struct CxTap {
    hss: Arc<dyn Cx>,
    asked: Mutex<Vec<String>>,
    is_unreachable: AtomicBool,
    has_served_unregistered: AtomicBool,
    sar_refusal: Mutex<Option<ResultCode>>,
    sar_delay: Mutex<Option<(Duration, Duration)>>,
}

impl CxTap {
    pub fn new(hss: Arc<dyn Cx>) -> Self {
        let (asked, is_unreachable, has_served_unregistered, sar_refusal, sar_delay) = Default::default();
        Self { hss, asked, is_unreachable, has_served_unregistered, sar_refusal, sar_delay }
    }

    /// The requests since the last call, such as `UAR` or `SAR Registration`.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock())
    }

    pub fn has_served_unregistered(&self) -> bool {
        self.has_served_unregistered.load(Ordering::Relaxed)
    }

    pub fn set_unreachable(&self, is_unreachable: bool) {
        self.is_unreachable.store(is_unreachable, Ordering::Relaxed);
    }

    pub fn refuse_sars(&self, result: Option<ResultCode>) {
        *self.sar_refusal.lock() = result;
    }

    /// Makes the next SAR take this long to reach the HSS, and its answer that long to come back.
    pub fn delay_next_sar(&self, there: Duration, back: Duration) {
        *self.sar_delay.lock() = Some((there, back));
    }

    fn ask(&self, what: String) -> Result<(), CxError> {
        self.asked.lock().push(what);
        if self.is_unreachable.load(Ordering::Relaxed) { Err(CxError::new("switched off")) } else { Ok(()) }
    }
}

#[async_trait]
impl Cx for CxTap {
    async fn user_authorization(&self, uar: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        self.ask(match uar.r#type() {
            UserAuthorizationType::Registration => "UAR".into(),
            other => format!("UAR {other:?}"),
        })?;
        self.hss.user_authorization(uar).await
    }

    async fn multimedia_auth(&self, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        self.ask(if mar.resynchronisation.is_some() { "MAR AUTS" } else { "MAR" }.into())?;
        self.hss.multimedia_auth(mar).await
    }

    async fn server_assignment(&self, sar: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        self.ask(match sar.subscription_info {
            Some(_) => "SAR Subscriptions".into(),
            None => format!("SAR {:?}", sar.r#type()),
        })?;
        if let Some(result) = *self.sar_refusal.lock() {
            return Ok(ServerAssignmentAnswer { result: result.into(), ..Default::default() });
        }
        self.has_served_unregistered
            .fetch_or(sar.r#type() == ServerAssignmentType::UnregisteredUser, Ordering::Relaxed);
        let Some((there, back)) = self.sar_delay.lock().take() else { return self.hss.server_assignment(sar).await };
        tokio::time::sleep(there).await;
        let answer = self.hss.server_assignment(sar).await;
        tokio::time::sleep(back).await;
        answer
    }

    async fn location_info(&self, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        self.ask("LIR".into())?;
        self.hss.location_info(lir).await
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        self.hss.serve_pushes(server_name, receiver, shutdown).await;
    }
}
