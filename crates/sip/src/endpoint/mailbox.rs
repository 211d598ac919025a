//! A short queue of responses with one reader. A channel would hold kilobytes for each accepted INVITE.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use crate::{Response, SendError};

/// The most unread responses. Further ones are dropped, except for the first final one.
const CAPACITY: usize = 32;

pub(super) type ResponseResult = Result<Response, SendError>;

#[derive(Default)]
struct Mailbox {
    queue: VecDeque<ResponseResult>,
    reader: Option<Waker>,
    senders: usize,
    has_final: bool,
    abandoned: bool,
}

pub(super) struct Sender(Arc<Mutex<Mailbox>>);

pub(super) struct Receiver(Arc<Mutex<Mailbox>>);

pub(super) fn open() -> (Sender, Receiver) {
    let mailbox = Arc::new(Mutex::new(Mailbox { senders: 1, ..Mailbox::default() }));
    (Sender(Arc::clone(&mailbox)), Receiver(mailbox))
}

pub(super) fn is_final<E>(outcome: &Result<Response, E>) -> bool {
    outcome.as_ref().map_or(true, |response| response.status().is_final())
}

impl Sender {
    pub(super) fn send(&self, outcome: ResponseResult) {
        let mut mailbox = self.0.lock();
        let is_first_final = is_final(&outcome) && !std::mem::replace(&mut mailbox.has_final, true);
        if !mailbox.abandoned && (is_first_final || mailbox.queue.len() < CAPACITY) {
            mailbox.queue.push_back(outcome);
            let reader = mailbox.reader.take();
            drop(mailbox);
            reader.into_iter().for_each(Waker::wake);
        }
    }
}

impl Clone for Sender {
    fn clone(&self) -> Self {
        self.0.lock().senders += 1;
        Self(Arc::clone(&self.0))
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let mut mailbox = self.0.lock();
        mailbox.senders -= 1;
        let reader = if mailbox.senders == 0 { mailbox.reader.take() } else { None };
        drop(mailbox);
        reader.into_iter().for_each(Waker::wake);
    }
}

impl Receiver {
    /// `None` once it is empty and has no sender. Cancel-safe.
    pub(super) fn next(&self) -> impl Future<Output = Option<ResponseResult>> {
        poll_fn(|context| {
            let mut mailbox = self.0.lock();
            let outcome = mailbox.queue.pop_front();
            if outcome.is_some() || mailbox.senders == 0 {
                return Poll::Ready(outcome);
            }
            if mailbox.has_final {
                mailbox.queue.shrink_to_fit();
            }
            mailbox.reader = Some(context.waker().clone());
            Poll::Pending
        })
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let mut mailbox = self.0.lock();
        (mailbox.abandoned, mailbox.queue, mailbox.reader) = (true, VecDeque::new(), None);
    }
}
