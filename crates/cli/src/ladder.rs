//! Ladder diagrams: drawing one, and recording the SIP and Cx messages of a core in this process for it.

use std::collections::BTreeSet;
use std::sync::Arc;

use ims_cx::{
    Cx, CxError, LocationInfoAnswer, LocationInfoRequest, MultimediaAuthAnswer, MultimediaAuthRequest, PushReceiver,
    ResultCode, ServerAssignmentAnswer, ServerAssignmentRequest, UserAuthorizationAnswer, UserAuthorizationRequest,
    async_trait,
};
use ims_runtime::Shutdown;
use ims_sip::{Event, Method, Observer, Status};
use parking_lot::Mutex;

/// Each role, and its heading. A drawing has those that took part.
const COLUMNS: [(&str, &str); 7] = [
    ("ue1", "phone 1"),
    ("ue2", "phone 2"),
    ("ue3", "phone 3"),
    ("pcscf", "P-CSCF"),
    ("icscf", "I-CSCF"),
    ("scscf", "S-CSCF"),
    ("hss", "HSS"),
];
const HSS: usize = COLUMNS.len() - 1;
const WIDTH: usize = 22;

/// Evenly spaced rails, one for each party.
pub struct Rails {
    pub count: usize,
    pub spacing: usize,
}

impl Rails {
    pub fn headings<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> String {
        let line: String = names.into_iter().map(|name| format!("{name:0$}", self.spacing)).collect();
        line.trim_end().to_owned()
    }

    /// An arrow between the rails with these numbers.
    pub fn rung(&self, from: usize, to: usize, label: &str) -> String {
        let rails = |count| format!("{:1$}", "|", self.spacing).repeat(count);
        let (left, right) = (from.min(to), from.max(to));
        let (label, length) = (format!(" {label} "), ((right - left) * self.spacing).saturating_sub(2));
        let arrow = if from < to { format!("|{label:-^length$}>") } else { format!("|<{label:-^length$}") };
        format!("  {}{arrow}{}", rails(left), rails(self.count.saturating_sub(right)).trim_end())
    }
}

#[derive(Clone, Default)]
pub struct Ladder(Arc<Mutex<Vec<Rung>>>);

struct Rung {
    from: usize,
    to: To,
    label: String,
}

#[derive(PartialEq)]
enum To {
    Column(usize),
    /// Whoever receives this message.
    Unknown(Vec<u8>),
}

impl Ladder {
    /// Draws what was recorded since the last call.
    pub fn take_drawing(&self) -> String {
        let rungs = std::mem::take(&mut *self.0.lock());
        let arrived = rungs.iter().filter_map(|rung| match rung.to {
            To::Column(to) => Some((rung.from, to, &rung.label)),
            To::Unknown(_) => None,
        });
        let used: BTreeSet<_> = arrived.clone().flat_map(|(from, to, _)| [from, to]).collect();
        let rail = |column| used.range(..column).count();
        let rails = Rails { count: used.len(), spacing: WIDTH };
        let arrows = arrived.map(|(from, to, label)| rails.rung(rail(from), rail(to), label));
        let lines = [rails.headings(used.iter().map(|column| COLUMNS[*column].1))].into_iter().chain(arrows);
        lines.map(|line| line + "\n").collect()
    }

    fn record(&self, from: usize, to: To, label: String) {
        self.0.lock().push(Rung { from, to, label });
    }

    fn column(&self, role: &str) -> Column {
        Column { ladder: self.clone(), at: COLUMNS.iter().position(|(name, _)| *name == role).unwrap_or_default() }
    }

    pub fn sip(&self, role: &'static str) -> Arc<dyn Observer> {
        Arc::new(self.column(role))
    }

    pub fn cx(&self, role: &'static str, hss: Arc<dyn Cx>) -> Arc<dyn Cx> {
        Arc::new(RecordingCx { column: self.column(role), hss })
    }
}

struct Column {
    ladder: Ladder,
    at: usize,
}

impl Observer for Column {
    fn observe(&self, event: Event<'_>) {
        match event {
            Event::Sent { method, status, bytes, .. } => {
                let label = match status {
                    None => method.to_string(),
                    // Each hop's 100 would only lengthen the drawing.
                    Some(Status::TRYING) => return,
                    Some(Status::OK) if *method != Method::Register => format!("200 to {method}"),
                    Some(status) => format!("{} {}", status.code(), status.reason()),
                };
                self.ladder.record(self.at, To::Unknown(bytes.into()), label);
            }
            Event::Received { bytes, .. } => {
                let awaited = To::Unknown(bytes.into());
                if let Some(rung) = self.ladder.0.lock().iter_mut().find(|rung| rung.to == awaited) {
                    rung.to = To::Column(self.at);
                }
            }
            _ => {}
        }
    }
}

struct RecordingCx {
    column: Column,
    hss: Arc<dyn Cx>,
}

impl RecordingCx {
    async fn ask<A>(
        &self,
        (request, answer): (&str, &str),
        call: impl Future<Output = Result<A, CxError>>,
        result: fn(&A) -> ResultCode,
    ) -> Result<A, CxError> {
        let Column { ladder, at } = &self.column;
        ladder.record(*at, To::Column(HSS), request.into());
        call.await.inspect(|it| ladder.record(HSS, To::Column(*at), format!("{answer} {}", result(it).name())))
    }
}

#[async_trait]
impl Cx for RecordingCx {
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
