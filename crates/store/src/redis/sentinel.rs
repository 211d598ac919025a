//! Finds the master by polling every Sentinel.
//!
//! A master that was replaced during a partition goes on accepting writes, and a Sentinel on its side goes on naming
//! it. So neither a working connection nor the answer of one Sentinel, which the `redis` crate would take, is enough.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::dial::{Dialer, ServerAddress, Socket, within_deadline};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long a Sentinel's last answer stays valid after it has begun to fail.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Default, PartialEq)]
struct SentinelReport {
    /// The last answer: the epoch of the configuration, and its master.
    named: Option<(u64, ServerAddress)>,
    /// Why the Sentinel no longer counts.
    failure: Option<String>,
}

pub(super) struct Sentinels {
    reports: watch::Sender<Vec<SentinelReport>>,
    _pollers: Vec<AbortOnDropHandle<()>>,
}

impl Sentinels {
    pub fn new(addresses: &[ServerAddress], service: &str, dialer: &Dialer) -> Self {
        let reports = watch::Sender::new(vec![SentinelReport::default(); addresses.len()]);
        let pollers = addresses.iter().enumerate().map(|(index, address)| {
            let poller = Poller { address: address.clone(), service: service.into(), dialer: dialer.clone() };
            AbortOnDropHandle::new(tokio::spawn(poller.run(reports.clone(), index)))
        });
        Self { _pollers: pollers.collect(), reports }
    }

    pub async fn master(&self) -> Result<ServerAddress, String> {
        self.wait_for(|_| true).await
    }

    /// Returns once the master is another than `master`, where `None` means that it is unknown.
    pub async fn until_other_than(&self, master: Option<&ServerAddress>) {
        let _ = self.wait_for(|found| found.as_ref().ok() != master).await;
    }

    async fn wait_for(&self, fits: impl Fn(&Result<ServerAddress, String>) -> bool) -> Result<ServerAddress, String> {
        let mut reports = self.reports.subscribe();
        loop {
            let found = agreed_master(&reports.borrow_and_update()).filter(&fits);
            match found {
                Some(found) => return found,
                None => reports.changed().await.expect("we hold a sender"),
            }
        }
    }
}

/// The master of the newest configuration, or `None` while first answers are awaited.
///
/// A failover needs a majority of the Sentinels, so every majority includes one that knows of it. A list of one or two
/// cannot be all the Sentinels of a sound deployment. They must not become a single point of failure, so their last
/// answer stays valid.
fn agreed_master(reports: &[SentinelReport]) -> Option<Result<ServerAddress, String>> {
    let needs_majority = reports.len() >= 3;
    let needed = if needs_majority { reports.len() / 2 + 1 } else { 1 };
    let counted = || reports.iter().filter(|report| report.failure.is_none());
    let mut answers: Vec<_> = counted().filter_map(|report| report.named.as_ref()).collect();
    if answers.is_empty() && !needs_majority {
        answers.extend(reports.iter().filter_map(|report| report.named.as_ref()));
    }
    if answers.len() >= needed {
        return answers.into_iter().max_by_key(|(epoch, _)| epoch).map(|(_, master)| Ok(master.clone()));
    }
    (counted().count() < needed).then(|| {
        let failures: Vec<_> = reports.iter().filter_map(|report| report.failure.as_deref()).collect();
        Err(format!("{needed} of the Sentinels must answer: {}", failures.join("; ")))
    })
}

struct Poller {
    address: ServerAddress,
    service: String,
    dialer: Dialer,
}

impl Poller {
    async fn run(self, reports: watch::Sender<Vec<SentinelReport>>, index: usize) {
        let (mut socket, mut report, mut failing_since) = (None, SentinelReport::default(), None);
        loop {
            match self.ask(&mut socket).await {
                Ok(named) => (report, failing_since) = (SentinelReport { named: Some(named), failure: None }, None),
                Err(reason) => {
                    if failing_since.get_or_insert_with(Instant::now).elapsed() >= GRACE || report.named.is_none() {
                        if report.failure.is_none() {
                            tracing::warn!(sentinel = %self.address, reason, "a Sentinel is unavailable");
                        }
                        report.failure = Some(format!("{}: {reason}", self.address));
                    }
                }
            }
            reports.send_if_modified(|all| std::mem::replace(&mut all[index], report.clone()) != report);
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn ask(&self, kept: &mut Option<Socket>) -> Result<(u64, ServerAddress), String> {
        let mut socket = match kept.take() {
            Some(socket) => socket,
            None => self.dialer.dial(&self.address).await?,
        };
        // During a failover, MASTER gives the new epoch with the old address.
        let mut both = redis::pipe();
        both.cmd("SENTINEL").arg("MASTER").arg(&self.service);
        both.cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
        let (fields, (host, port)): (HashMap<String, String>, (String, u16)) =
            within_deadline(both.query_async(&mut socket.commands)).await?;
        let epoch = fields.get("config-epoch").and_then(|epoch| epoch.parse().ok()).ok_or("it gave no config-epoch")?;
        *kept = Some(socket);
        Ok((epoch, ServerAddress::Tcp(host, port)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(port: u16) -> ServerAddress {
        ServerAddress::Tcp("redis.test".into(), port)
    }

    fn names(epoch: u64, port: u16) -> SentinelReport {
        SentinelReport { named: Some((epoch, server(port))), failure: None }
    }

    fn unreachable(report: SentinelReport) -> SentinelReport {
        SentinelReport { failure: Some("gone".into()), ..report }
    }

    #[test]
    fn the_newest_epoch_wins_even_when_outnumbered() {
        assert_eq!(agreed_master(&[names(1, 1), names(2, 2), names(1, 1)]), Some(Ok(server(2))));
    }

    #[test]
    fn a_minority_is_not_believed() {
        assert_eq!(
            agreed_master(&[names(1, 1), SentinelReport::default(), unreachable(SentinelReport::default())]),
            None
        );
        let refusal = "2 of the Sentinels must answer: gone; gone".to_string();
        assert_eq!(
            agreed_master(&[names(1, 1), unreachable(names(1, 1)), unreachable(names(1, 1))]),
            Some(Err(refusal))
        );
    }

    #[test]
    fn the_last_answer_of_a_single_sentinel_stays_valid() {
        assert_eq!(agreed_master(&[unreachable(names(1, 1))]), Some(Ok(server(1))));
        assert!(matches!(agreed_master(&[unreachable(SentinelReport::default())]), Some(Err(_))));
    }
}
