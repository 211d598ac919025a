//! Watches every endpoint of the CSCFs for a refusal that one of them made without a Warning.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use ims_sip::{Config, Event, Flow, HeaderName, Message, Observer, ParseError, SendError, Status};
use parking_lot::Mutex;

#[derive(Default)]
pub struct Refusals {
    /// The Call-ID, CSeq and status of each failure that a CSCF has received, and so may pass on as it is.
    received: Mutex<HashSet<(String, String, Status)>>,
    bare: Mutex<BTreeSet<String>>,
}

/// Stands before the endpoint's own observer, so it also sees what travels inside ESP.
struct Watcher(Arc<Refusals>, Arc<dyn Observer>);

impl Refusals {
    pub fn watch(self: &Arc<Self>, config: Config) -> Config {
        let watcher = Watcher(self.clone(), config.observer.clone().unwrap());
        Config { observer: Some(Arc::new(watcher)), ..config }
    }

    pub fn assert_all_had_a_warning(&self) {
        let bare = self.bare.lock();
        assert!(bare.is_empty(), "a CSCF refused without a Warning: {bare:?}");
    }

    fn note(&self, status: Status, bytes: &[u8], is_sent: bool) {
        let text = String::from_utf8_lossy(bytes);
        let Ok(Message::Response(response)) = Message::parse(bytes) else {
            // The answer to a malformed request repeats its fault.
            self.bare.lock().extend((!text.contains("\r\nWarning: ")).then(|| text.into_owned()));
            return;
        };
        let key = (response.call_id().to_owned(), response.cseq().to_string(), status);
        if !is_sent {
            self.received.lock().insert(key);
        } else if !response.headers().contains(HeaderName::WARNING) && !self.received.lock().contains(&key) {
            self.bare.lock().insert(format!("{} {} to {}", status.code(), response.reason(), response.cseq().method));
        }
    }
}

/// A challenge and the answer to a CANCEL are steps of a procedure.
fn is_refusal(status: Status) -> bool {
    status.code() >= 300 && ![401, 407, 487].contains(&status.code())
}

impl Observer for Watcher {
    fn observe(&self, event: Event<'_>) {
        if let Event::Received { status: Some(status), bytes, .. } | Event::Sent { status: Some(status), bytes, .. } =
            event
            && is_refusal(status)
        {
            self.0.note(status, bytes, matches!(event, Event::Sent { .. }));
        }
        self.1.observe(event);
    }

    fn unreachable(&self, flow: Flow, cause: SendError) {
        self.1.unreachable(flow, cause);
    }

    fn dropped_response(&self, flow: Flow, fault: Option<ParseError>) {
        self.1.dropped_response(flow, fault);
    }
}
