//! Which server is the master, by asking every Sentinel all the time.
//!
//! A master that has been replaced while cut off goes on taking writes, and a Sentinel that was cut off with it goes on
//! naming it. So neither a working connection nor one Sentinel's word is enough.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::dial::{Address, Dialer, Socket, promptly};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long a Sentinel's last answer stands once it has begun to fail.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Default, PartialEq)]
struct Opinion {
    /// The last answer: the epoch of the configuration, and its master.
    named: Option<(u64, Address)>,
    /// Why the Sentinel no longer counts.
    failure: Option<String>,
}

pub(super) struct Sentinels {
    opinions: watch::Sender<Vec<Opinion>>,
    _pollers: Vec<AbortOnDropHandle<()>>,
}

impl Sentinels {
    pub fn new(addresses: &[Address], service: &str, dialer: &Dialer) -> Self {
        let opinions = watch::Sender::new(vec![Opinion::default(); addresses.len()]);
        let pollers = addresses.iter().enumerate().map(|(index, address)| {
            let poller = Poller { address: address.clone(), service: service.into(), dialer: dialer.clone() };
            AbortOnDropHandle::new(tokio::spawn(poller.run(opinions.clone(), index)))
        });
        Self { _pollers: pollers.collect(), opinions }
    }

    pub async fn master(&self) -> Result<Address, String> {
        self.verdict_that(|_| true).await
    }

    /// Returns once the master is another than `master`, where `None` means that it is unknown.
    pub async fn until_other_than(&self, master: Option<&Address>) {
        let _ = self.verdict_that(|verdict| verdict.as_ref().ok() != master).await;
    }

    async fn verdict_that(&self, fits: impl Fn(&Result<Address, String>) -> bool) -> Result<Address, String> {
        let mut opinions = self.opinions.subscribe();
        loop {
            let found = verdict(&opinions.borrow_and_update()).filter(&fits);
            match found {
                Some(verdict) => return verdict,
                None => opinions.changed().await.expect("we hold a sender"),
            }
        }
    }
}

/// The master of the newest configuration, or `None` while first answers are awaited.
///
/// A failover takes a majority, so a majority includes one that knows of it. One or two addresses cannot be the whole
/// of a sound deployment, and must not become its weak point: their last word stands.
fn verdict(opinions: &[Opinion]) -> Option<Result<Address, String>> {
    let is_whole = opinions.len() >= 3;
    let needed = if is_whole { opinions.len() / 2 + 1 } else { 1 };
    let counted = || opinions.iter().filter(|opinion| opinion.failure.is_none());
    let mut answers: Vec<_> = counted().filter_map(|opinion| opinion.named.as_ref()).collect();
    if answers.is_empty() && !is_whole {
        answers.extend(opinions.iter().filter_map(|opinion| opinion.named.as_ref()));
    }
    if answers.len() >= needed {
        return answers.into_iter().max_by_key(|(epoch, _)| epoch).map(|(_, master)| Ok(master.clone()));
    }
    (counted().count() < needed).then(|| {
        let failures: Vec<_> = opinions.iter().filter_map(|opinion| opinion.failure.as_deref()).collect();
        Err(format!("{needed} of the Sentinels must answer: {}", failures.join("; ")))
    })
}

struct Poller {
    address: Address,
    service: String,
    dialer: Dialer,
}

impl Poller {
    async fn run(self, opinions: watch::Sender<Vec<Opinion>>, index: usize) {
        let (mut socket, mut opinion, mut failing_since) = (None, Opinion::default(), None);
        loop {
            match self.ask(&mut socket).await {
                Ok(named) => (opinion, failing_since) = (Opinion { named: Some(named), failure: None }, None),
                Err(reason) => {
                    if failing_since.get_or_insert_with(Instant::now).elapsed() >= GRACE || opinion.named.is_none() {
                        if opinion.failure.is_none() {
                            tracing::warn!(sentinel = %self.address, reason, "a Sentinel is unavailable");
                        }
                        opinion.failure = Some(format!("{}: {reason}", self.address));
                    }
                }
            }
            opinions.send_if_modified(|all| std::mem::replace(&mut all[index], opinion.clone()) != opinion);
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn ask(&self, kept: &mut Option<Socket>) -> Result<(u64, Address), String> {
        let mut socket = match kept.take() {
            Some(socket) => socket,
            None => self.dialer.dial(&self.address).await?,
        };
        // During a failover, MASTER gives the new epoch with the old address.
        let mut both = redis::pipe();
        both.cmd("SENTINEL").arg("MASTER").arg(&self.service);
        both.cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
        let (fields, (host, port)): (HashMap<String, String>, (String, u16)) =
            promptly(both.query_async(&mut socket.commands)).await?;
        let epoch = fields.get("config-epoch").and_then(|epoch| epoch.parse().ok()).ok_or("it gave no config-epoch")?;
        *kept = Some(socket);
        Ok((epoch, Address::Tcp(host, port)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(port: u16) -> Address {
        Address::Tcp("redis.test".into(), port)
    }

    fn names(epoch: u64, port: u16) -> Opinion {
        Opinion { named: Some((epoch, server(port))), failure: None }
    }

    fn gone(opinion: Opinion) -> Opinion {
        Opinion { failure: Some("gone".into()), ..opinion }
    }

    #[test]
    fn the_newest_epoch_wins_even_when_outnumbered() {
        assert_eq!(verdict(&[names(1, 1), names(2, 2), names(1, 1)]), Some(Ok(server(2))));
    }

    #[test]
    fn a_minority_is_not_believed() {
        assert_eq!(verdict(&[names(1, 1), Opinion::default(), gone(Opinion::default())]), None);
        let refusal = "2 of the Sentinels must answer: gone; gone".to_string();
        assert_eq!(verdict(&[names(1, 1), gone(names(1, 1)), gone(names(1, 1))]), Some(Err(refusal)));
    }

    #[test]
    fn the_last_word_of_a_lone_address_stands() {
        assert_eq!(verdict(&[gone(names(1, 1))]), Some(Ok(server(1))));
        assert!(matches!(verdict(&[gone(Opinion::default())]), Some(Err(_))));
    }
}
