//! Limits the rate of log lines that have a `peer` field, and reports how many were left out.

use std::collections::HashMap;
use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

const PERIOD: Duration = Duration::from_secs(10);
/// How many lines one log statement may write in a period. They must differ in their peer or cause.
const MAX_LINES: usize = 20;

/// Clones share their counts.
#[derive(Clone, Default)]
pub(super) struct RateLimit(Arc<Mutex<HashMap<Identifier, Statement>>>);

/// What one log statement has done in this period.
#[derive(Default)]
struct Statement {
    message: String,
    /// The peer and cause of each line.
    written: Vec<String>,
    left_out: u64,
}

impl RateLimit {
    /// A thread ends the periods, so the count is written even if no further line comes.
    pub(super) fn start() -> Self {
        let limit = Self::default();
        let counted = limit.clone();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(PERIOD);
                counted.end_period();
            }
        });
        limit
    }

    fn end_period(&self) {
        let statements = std::mem::take(&mut *self.0.lock());
        for (callsite, Statement { message, left_out, .. }) in statements.into_iter().filter(|(_, it)| it.left_out > 0)
        {
            let (line, seconds) = (message.as_str(), PERIOD.as_secs());
            match *callsite.0.metadata().level() {
                Level::INFO => tracing::info!(line, left_out, seconds, "similar log lines were left out"),
                _ => tracing::warn!(line, left_out, seconds, "similar log lines were left out"),
            }
        }
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let metadata = event.metadata();
        // Debug and trace lines are never limited.
        if *metadata.level() > Level::INFO || metadata.fields().field("peer").is_none() {
            return true;
        }
        let subject = text_of(event, &["peer", "cause"]);
        let mut statements = self.0.lock();
        let new = || Statement { message: text_of(event, &["message"]), ..Statement::default() };
        let statement = statements.entry(metadata.callsite()).or_insert_with(new);
        let is_written = statement.written.len() < MAX_LINES && !statement.written.contains(&subject);
        match is_written {
            true => statement.written.push(subject),
            false => statement.left_out += 1,
        }
        is_written
    }
}

/// The values of the fields so named, joined.
fn text_of(event: &Event<'_>, names: &[&str]) -> String {
    struct Reader<'a>(&'a [&'a str], String);

    impl Visit for Reader<'_> {
        fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
            if self.0.contains(&field.name()) {
                // This fails only if the value's `Debug` does, and then the partial text is good enough.
                let _ = write!(self.1, "{value:?}");
            }
        }
    }

    let mut reader = Reader(names, String::new());
    event.record(&mut reader);
    reader.1
}

#[cfg(test)]
mod tests {
    use tracing_subscriber::layer::SubscriberExt;

    use super::*;

    #[derive(Clone, Default)]
    struct Output(Arc<Mutex<Vec<u8>>>);

    impl std::io::Write for Output {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().extend_from_slice(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    fn logged(run: impl FnOnce(&RateLimit)) -> Vec<String> {
        let (limit, output) = (RateLimit::default(), Output::default());
        let writer = output.clone();
        let logger = tracing_subscriber::fmt().with_writer(move || writer.clone()).with_max_level(Level::DEBUG);
        let logger = logger.with_ansi(false).without_time().with_target(false).finish().with(limit.clone());
        tracing::subscriber::with_default(logger, || run(&limit));
        String::from_utf8_lossy(&output.0.lock()).lines().map(|line| line.trim().to_owned()).collect()
    }

    fn fail(peer: usize, cause: &str) {
        tracing::warn!(peer, %cause, "cannot reach");
    }

    #[test]
    fn each_peer_and_cause_has_one_line_a_period_and_the_rest_are_counted() {
        let lines = logged(|limit| {
            for (peer, cause) in [(1, "silent"), (1, "silent"), (2, "silent"), (1, "refused"), (2, "silent")] {
                fail(peer, cause);
            }
            limit.end_period();
            fail(1, "silent");
            limit.end_period();
        });
        let expected = [
            "WARN cannot reach peer=1 cause=silent",
            "WARN cannot reach peer=2 cause=silent",
            "WARN cannot reach peer=1 cause=refused",
            "WARN similar log lines were left out line=\"cannot reach\" left_out=2 seconds=10",
            "WARN cannot reach peer=1 cause=silent",
        ];
        assert_eq!(lines, expected);
    }

    #[test]
    fn a_flood_of_peers_is_bounded_and_silences_no_other_line() {
        let lines = logged(|limit| {
            (0..1000).for_each(|peer| fail(peer, "silent"));
            tracing::warn!(peer = 1, "another statement");
            (0..2).for_each(|_| tracing::warn!("about no peer"));
            (0..2).for_each(|_| tracing::debug!(peer = 1, "for debugging"));
            limit.end_period();
        });
        assert_eq!(lines.len(), MAX_LINES + 6);
        assert!(lines[MAX_LINES + 5].contains("left_out=980"), "{lines:?}");
    }
}
