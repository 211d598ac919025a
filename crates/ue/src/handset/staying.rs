//! What a handset does unasked: answering NOTIFY, refreshing, and registering again.

use std::future::pending;
use std::time::Instant;

use ims_sip::{HeaderName, Request, ServerTransaction, Status};
use tokio::time::sleep_until;

use super::{Call, Ending, Handset, now};
use crate::sets::SetId;
use crate::upkeep::Task;
use crate::{Failure, Notification, PhoneError, Registration, Way};

/// Events that wait for the user. Beyond it the oldest is dropped.
const MAX_EVENTS: usize = 256;

#[derive(Debug)]
pub enum Event {
    Notified(Notification),
    /// The handset has refreshed its registration, or made a new one.
    Registered(Registration),
    /// A REGISTER or SUBSCRIBE that the handset began has failed. It will try again.
    Failed(Failure),
    /// The contact is no longer bound. This is the network's event for it, or `expired`.
    Deregistered(String),
    /// A call that the handset answered has had its ACK.
    Answered(Call),
    Ended(Call, Ending),
    /// A MESSAGE, which has had its 200.
    Message(Request),
    /// A request that is the user's to answer.
    Request(ServerTransaction),
}

impl Handset {
    /// Stays registered until something happens. If it is cancelled during a refresh, the next call begins that anew.
    pub async fn next(&mut self) -> Event {
        loop {
            if let Some(event) = self.events.pop_front() {
                return event;
            }
            match self.upkeep.next() {
                Some((at, task)) if at <= now() => self.perform(task).await,
                later => self.serve(later.map(|(at, _)| at)).await,
            }
        }
    }

    /// What has happened that [`next`](Self::next) has not told yet.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.drain(..).collect()
    }

    /// Waits for one message or one timer, or for `until`. Cancel-safe.
    pub(super) async fn serve(&mut self, until: Option<Instant>) {
        let ends = self.phone.sets().and_then(|sets| sets.next_end());
        let wake = [until, ends, self.link.keep_alive_at(), self.calls.next_timer()].into_iter().flatten().min();
        let timer = async {
            match wake {
                Some(at) => sleep_until(at.into()).await,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            () = timer => self.repeat_responses(),
            happening = self.calls.next() => self.on_happening(happening),
            (transaction, set) = self.link.receive() => self.on_request(transaction, set),
        }
        if let Err(failure) = self.catch_up() {
            self.tell(Event::Failed(failure));
        }
    }

    async fn perform(&mut self, task: Task) {
        match task {
            Task::Expire => {
                self.upkeep.expired();
                self.lose_registration("expired".to_owned());
            }
            Task::Register { expires } => match self.register(expires).await {
                Ok(registration) => self.tell(Event::Registered(registration)),
                Err(failure) => self.on_failed_refresh(failure),
            },
            Task::Subscribe => {
                if let Err(failure) = self.subscribe().await {
                    self.upkeep.subscription_failed(self.last.1, now());
                    self.tell(Event::Failed(failure));
                }
            }
        }
    }

    /// TS 24.229 §5.1.1.4.1: a refresh that is refused or unanswered is followed by an initial registration. After a
    /// failed authentication the phone keeps the set that it had (§5.1.1.5.1), and pauses (§5.1.1.5.3).
    fn on_failed_refresh(&mut self, failure: Failure) {
        let (way, retry_after) = self.last;
        let unknown_there = way != Way::Temporary
            && matches!(failure, Failure::NoAnswer { .. } | Failure::Phone(PhoneError::Refused { .. }));
        if unknown_there {
            self.phone.advance(now());
            self.phone.start_over();
        }
        self.upkeep.registration_failed(!unknown_there, retry_after, now());
        self.tell(Event::Failed(failure));
    }

    fn on_request(&mut self, transaction: ServerTransaction, set: Option<SetId>) {
        let request = transaction.request();
        self.phone.advance(now());
        let way = match self.phone.sets().map(|sets| sets.iter().find(|each| Some(each.id) == set)) {
            None => Way::Unprotected,
            Some(Some(set)) => set.way,
            // TS 33.203 §7.1: with IPsec, only answers to REGISTER may come unprotected.
            Some(None) => return transaction.respond(request.response(Status::FORBIDDEN)),
        };
        self.phone.used(set);
        self.phone.heard(set);
        let Some(subscription) = self.subscription.as_mut().filter(|subscription| subscription.owns(request)) else {
            return self.take(transaction);
        };
        let notification = match subscription.notified(request, way, self.phone.contact()) {
            Ok(notification) => notification,
            Err(refusal) => return transaction.respond(*refusal),
        };
        let contact = self.phone.contact();
        transaction.respond(request.response(Status::OK).with_header(HeaderName::CONTACT, format_args!("<{contact}>")));
        let ended_by = self.upkeep.notified(&notification, now());
        self.tell(Event::Notified(notification));
        if let Some(event) = ended_by {
            self.lose_registration(event);
        }
    }

    fn lose_registration(&mut self, event: String) {
        self.registration = None;
        self.phone.advance(now());
        self.phone.start_over();
        if let Some(subscription) = &mut self.subscription {
            subscription.end();
        }
        self.tell(Event::Deregistered(event));
    }

    pub(super) fn tell(&mut self, event: Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }
}
