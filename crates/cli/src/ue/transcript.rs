//! What a phone said and heard: printed as it happens, or kept for a report in JSON.

use ims_sip::{Direction, Event, Observer};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::output::{self, printable_lines};

/// The most messages, and the most events, in a report. Further ones are left out.
const MAX_KEPT: usize = 1024;

pub struct Transcript {
    /// `None` if it is printed.
    kept: Option<Mutex<Kept>>,
}

#[derive(Default)]
pub struct Kept {
    pub messages: Vec<Value>,
    pub events: Vec<String>,
}

impl Transcript {
    pub fn new(keep: bool) -> Self {
        Self { kept: keep.then(Mutex::default) }
    }

    /// Records an event, such as a registration or an answered call.
    pub fn event(&self, line: String) -> anyhow::Result<()> {
        match &self.kept {
            None => output::line(&line)?,
            Some(kept) => keep(&mut kept.lock().events, line),
        }
        Ok(())
    }

    pub fn take(&self) -> Option<Kept> {
        self.kept.as_ref().map(|kept| std::mem::take(&mut *kept.lock()))
    }
}

impl Observer for Transcript {
    fn observe(&self, event: Event<'_>) {
        let (direction, bytes, flow) = match event {
            Event::Sent { bytes, flow, .. } => (Direction::Sent, bytes, flow),
            Event::Received { bytes, flow, .. } => (Direction::Received, bytes, flow),
            _ => return,
        };
        let (text, esp) = (String::from_utf8_lossy(bytes), flow.channel.is_some());
        if let Some(kept) = &self.kept {
            let (direction, transport) = (direction.as_str(), flow.transport.as_str());
            let message =
                json!({"direction": direction, "transport": transport, "esp": esp, "peer": flow.remote, "text": text});
            return keep(&mut kept.lock().messages, message);
        }
        let arrow = if direction == Direction::Sent { "--> to" } else { "<-- from" };
        let (inside, text) = (if esp { " in ESP" } else { "" }, text.trim_end().replace("\r\n", "\n"));
        let block = format!("{arrow} {} {}{inside}\n{text}\n\n", flow.transport, flow.remote);
        // If this write fails, so does that of the next event, which reports it.
        let _ = output::write(printable_lines(&block).as_bytes());
    }
}

fn keep<T>(list: &mut Vec<T>, item: T) {
    if list.len() < MAX_KEPT {
        list.push(item);
    }
}
