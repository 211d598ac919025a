//! Recording the SIP and Cx messages of a core in this process, and drawing them as a ladder.

use std::sync::Arc;

use ims_cx::{
    Cx, CxError, LocationInfoAnswer, LocationInfoRequest, MultimediaAuthAnswer, MultimediaAuthRequest, PushReceiver,
    ResultCode, ServerAssignmentAnswer, ServerAssignmentRequest, UserAuthorizationAnswer, UserAuthorizationRequest,
    async_trait,
};
use ims_runtime::Shutdown;
use ims_sip::{Event, Observer};
use parking_lot::Mutex;

use crate::dev::Watcher;

/// Each role, and its heading. A REGISTER goes from left to right.
const COLUMNS: [(&str, &str); 5] =
    [("ue", "phone"), ("pcscf", "P-CSCF"), ("icscf", "I-CSCF"), ("scscf", "S-CSCF"), ("hss", "HSS")];
const HSS: usize = COLUMNS.len() - 1;
const WIDTH: usize = 22;

#[derive(Clone, Default)]
pub struct Ladder(Arc<Mutex<Vec<Rung>>>);

struct Rung {
    from: usize,
    to: usize,
    label: String,
}

impl Ladder {
    /// Draws what was recorded since the last call.
    pub fn take_drawing(&self) -> String {
        let headings: String = COLUMNS.iter().map(|(_, heading)| format!("{heading:WIDTH$}")).collect();
        let rungs = std::mem::take(&mut *self.0.lock());
        let lines = [headings.trim_end().to_owned()].into_iter().chain(rungs.iter().map(Rung::draw));
        lines.map(|line| line + "\n").collect()
    }

    fn record(&self, from: usize, to: usize, label: String) {
        self.0.lock().push(Rung { from, to, label });
    }

    fn column(&self, role: &str) -> Column {
        Column { ladder: self.clone(), at: COLUMNS.iter().position(|(name, _)| *name == role).unwrap_or_default() }
    }
}

impl Rung {
    fn draw(&self) -> String {
        let rails = |count| format!("{:WIDTH$}", "|").repeat(count);
        let (left, right) = (self.from.min(self.to), self.from.max(self.to));
        let (label, length) = (format!(" {} ", self.label), (right - left) * WIDTH - 2);
        let arrow = if self.from < self.to { format!("|{label:-^length$}>") } else { format!("|<{label:-^length$}") };
        format!("  {}{arrow}{}", rails(left), rails(COLUMNS.len() - right).trim_end())
    }
}

impl Watcher for Ladder {
    fn sip(&self, role: &'static str) -> Arc<dyn Observer> {
        Arc::new(self.column(role))
    }

    fn cx(&self, role: &'static str, hss: Arc<dyn Cx>) -> Arc<dyn Cx> {
        Arc::new(Asker { column: self.column(role), hss })
    }
}

struct Column {
    ladder: Ladder,
    at: usize,
}

impl Observer for Column {
    fn observe(&self, event: Event<'_>) {
        match event {
            Event::Sent { method, status: None, .. } => self.ladder.record(self.at, self.at + 1, method.to_string()),
            Event::Sent { status: Some(status), .. } if self.at > 0 => {
                self.ladder.record(self.at, self.at - 1, format!("{} {}", status.code(), status.reason()));
            }
            _ => {}
        }
    }
}

struct Asker {
    column: Column,
    hss: Arc<dyn Cx>,
}

impl Asker {
    async fn ask<A>(
        &self,
        (request, answer): (&str, &str),
        call: impl Future<Output = Result<A, CxError>>,
        result: fn(&A) -> ResultCode,
    ) -> Result<A, CxError> {
        let Column { ladder, at } = &self.column;
        ladder.record(*at, HSS, request.into());
        call.await.inspect(|it| ladder.record(HSS, *at, format!("{answer} {}", result(it).name())))
    }
}

#[async_trait]
impl Cx for Asker {
    async fn user_authorization(&self, uar: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        self.ask(("UAR", "UAA"), self.hss.user_authorization(uar), UserAuthorizationAnswer::result).await
    }

    async fn multimedia_auth(&self, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        let request = if mar.resynchronisation.is_some() { "MAR with AUTS" } else { "MAR" };
        self.ask((request, "MAA"), self.hss.multimedia_auth(mar), MultimediaAuthAnswer::result).await
    }

    async fn server_assignment(&self, sar: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        self.ask(("SAR", "SAA"), self.hss.server_assignment(sar), ServerAssignmentAnswer::result).await
    }

    async fn location_info(&self, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        self.ask(("LIR", "LIA"), self.hss.location_info(lir), LocationInfoAnswer::result).await
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        self.hss.serve_pushes(server_name, receiver, shutdown).await;
    }
}
