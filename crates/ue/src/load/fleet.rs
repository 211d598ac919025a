//! The phones of a load and their client transactions (RFC 3261 §17.1.2).

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ims_sip::{HeaderName, Message, Method, Request, Response, Status, Uri};

use super::member::Member;
use super::sockets::Sockets;
use super::{Action, Plan, Report, Subscribers};
use crate::{Failure, MAX_ROUNDS, PhoneError, Protection};

const MAGIC_COOKIE: &str = "z9hG4bK";

pub(super) struct Fleet {
    plan: Plan,
    subscribers: Subscribers,
    udp_port: u16,
    /// A phone is made at its first turn.
    slots: Vec<Option<Box<Slot>>>,
    next_phone: u32,
    /// How many phones have tried to attach, and those that got 503.
    attached: u32,
    refused: Vec<u32>,
    /// The due time, the phone's index and the transaction. The timer of an ended transaction is dropped when it
    /// reaches the top.
    timers: BinaryHeap<Reverse<(Instant, u32, u64)>>,
    /// Numbers the transactions from a random start, so that no branch is that of an earlier run.
    serial: u64,
    /// How long a phone takes to answer a challenge.
    pub think: Duration,
    pub report: Report,
}

struct Slot {
    member: Member,
    open: Option<Transaction>,
}

/// An action under way.
#[derive(Clone, Copy)]
struct Procedure {
    action: Action,
    began: Instant,
    rounds: usize,
    /// The phone has no later turn.
    is_last: bool,
}

struct Transaction {
    procedure: Procedure,
    serial: u64,
    over: Protection,
    message: Vec<u8>,
    /// Timer E's last interval, and the time of Timer F.
    interval: Duration,
    gives_up: Instant,
    /// Set while the answer to a challenge is held back for the think time: when that began.
    held_since: Option<Instant>,
}

impl Fleet {
    pub fn new(plan: Plan, subscribers: Subscribers, udp_port: u16) -> Self {
        let slots = std::iter::repeat_with(|| None).take(plan.phones.get() as usize).collect();
        let (timers, serial, report) = (BinaryHeap::new(), plan.seed, Report::default());
        Self {
            plan,
            subscribers,
            udp_port,
            slots,
            next_phone: 0,
            attached: 0,
            refused: Vec::new(),
            timers,
            serial,
            think: Duration::ZERO,
            report,
        }
    }

    /// Gives the next phone its turn. `remaining` is the number of turns after it, if that is known.
    pub fn start(&mut self, action: Action, remaining: Option<u32>, now: Instant, sockets: &Sockets) {
        let (again, plan) = (self.refused.pop_if(|_| action == Action::Attach), &self.plan);
        let index = match again {
            Some(index) => index,
            None if action == Action::Attach && self.attached == plan.phones.get() => {
                return self.report.fail("no subscriber was left to attach".to_owned());
            }
            None => {
                self.attached += u32::from(action == Action::Attach);
                let next = (self.next_phone + 1) % plan.phones;
                std::mem::replace(&mut self.next_phone, next)
            }
        };
        let new =
            || Box::new(Slot { member: Member::new(index, plan, &self.subscribers, self.udp_port, now), open: None });
        let slot = self.slots[index as usize].get_or_insert_with(new);
        if slot.open.is_some() {
            return self.report.fail("the phone was still waiting for an answer from its last turn".to_owned());
        }
        let phone = &mut slot.member.phone;
        phone.advance(now);
        let (request, over) = match action {
            Action::Register | Action::Attach => (phone.register(plan.expires), phone.protection),
            Action::Deregister => (phone.register(0), phone.protection),
            Action::Ping => {
                let pcscf = format!("sip:{}", plan.pcscf);
                let Ok(uri) = Uri::parse(&pcscf) else { return self.report.fail(format!("{pcscf} is not a URI")) };
                let mut request = phone.originate(Method::Options, uri, plan.pcscf, None);
                // RFC 3261 §11: the first hop answers.
                request.headers_mut().set(HeaderName::MAX_FORWARDS, 0);
                (request, if plan.ipsec.is_some() { Protection::Established } else { Protection::Unprotected })
            }
        };
        let is_last = action == Action::Attach || remaining.is_some_and(|turns| turns < plan.phones.get());
        self.send(index, Procedure { action, began: now, rounds: 1, is_last }, request, over, now, sockets);
    }

    /// Drops anything but the final response to an open transaction, with the same protection as its request.
    pub fn receive(&mut self, packet: &mut [u8], is_esp: bool, now: Instant, sockets: &Sockets) -> Option<()> {
        let sealed_for = if is_esp { Some(Member::addressed_by(packet)?) } else { None };
        let bytes = match sealed_for {
            Some(index) => self.slot(index)?.member.open(packet)?,
            None => packet,
        };
        let response = Message::parse(bytes).ok()?.into_response().filter(|response| response.status().is_final())?;
        let (index, serial) = read_branch(&response)?;
        let expected = |open: &mut Transaction| {
            open.serial == serial && sealed_for == (open.over != Protection::Unprotected).then_some(index)
        };
        let slot = self.slot(index)?;
        let (procedure, phone) = (slot.open.take_if(expected)?.procedure, &mut slot.member.phone);
        phone.advance(now);
        let next = match procedure.action {
            Action::Ping => Ok(None),
            _ if response.status().is_success() => phone.accept(&response).map(|_| None).map_err(cause),
            _ if procedure.rounds == MAX_ROUNDS => Err(Failure::TooManyRounds.to_string()),
            _ => phone.answer(&response).map(|request| Some((request, phone.protection))).map_err(cause),
        };
        if procedure.action == Action::Attach && response.status() == Status::SERVICE_UNAVAILABLE {
            self.refused.push(index);
        }
        match next {
            Ok(Some((request, over))) => {
                self.send(index, Procedure { rounds: procedure.rounds + 1, ..procedure }, request, over, now, sockets);
            }
            outcome => self.finish(index, procedure, outcome.map(drop), now),
        }
        Some(())
    }

    /// Retransmits or gives up what is due. Returns the next time, or `None` if no transaction is open.
    pub fn run_timers(&mut self, now: Instant, sockets: &Sockets) -> Option<Instant> {
        loop {
            let Reverse((at, index, serial)) = *self.timers.peek()?;
            let t2 = self.plan.timers.t2;
            let Some(open) = self.slot(index).and_then(|slot| slot.open.as_mut()).filter(|open| open.serial == serial)
            else {
                self.timers.pop();
                continue;
            };
            if at > now {
                return Some(at);
            }
            if let Some(since) = open.held_since.take() {
                open.procedure.began += now - since;
                let again = now + open.interval;
                self.timers.pop();
                self.transmit(index, again, now, sockets);
                continue;
            }
            open.interval = t2.min(2 * open.interval);
            let (procedure, gives_up, again) = (open.procedure, open.gives_up, now + open.interval);
            let silence = if open.over == Protection::Unprotected { "no answer" } else { "no answer over ESP" };
            self.timers.pop();
            if now >= gives_up {
                self.finish(index, procedure, Err(silence.to_owned()), now);
            } else {
                self.report.retransmissions += 1;
                self.transmit(index, again.min(gives_up), now, sockets);
            }
        }
    }

    fn send(
        &mut self,
        index: u32,
        procedure: Procedure,
        mut request: Request,
        over: Protection,
        now: Instant,
        sockets: &Sockets,
    ) {
        self.serial = self.serial.wrapping_add(1);
        let (serial, udp_port, timers) = (self.serial, self.udp_port, self.plan.timers);
        let think = if procedure.rounds > 1 { self.think } else { Duration::ZERO };
        let Some(Slot { member, open }) = self.slot(index) else { return };
        let sent_by = SocketAddr::new(
            member.address,
            if over == Protection::Unprotected { udp_port } else { member.server_port },
        );
        let via = format_args!("SIP/2.0/UDP {sent_by};branch={MAGIC_COOKIE}{serial:x}.{index:x};rport");
        request.headers_mut().prepend(HeaderName::VIA, via);
        let (message, gives_up) = (request.to_bytes().into(), now + think + timers.transaction());
        let held_since = (!think.is_zero()).then_some(now);
        *open = Some(Transaction { procedure, serial, over, message, interval: timers.t1, gives_up, held_since });
        self.report.requests += 1;
        match held_since {
            Some(_) => self.timers.push(Reverse((now + think, index, serial))),
            None => self.transmit(index, now + timers.t1, now, sockets),
        }
    }

    fn transmit(&mut self, index: u32, again: Instant, now: Instant, sockets: &Sockets) {
        let pcscf = self.plan.pcscf.ip();
        let Some(Slot { member, open: Some(open) }) = self.slot(index) else { return };
        let send = |bytes: &[u8], from, is_esp| {
            sockets.send(bytes, from, is_esp).map_err(|error| format!("cannot send: {error}"))
        };
        let sent = match open.over {
            Protection::Unprotected => send(&open.message, member.address, false),
            // Each copy takes a new sequence number, or it would be a replay.
            over => match member.seal(over, &open.message, pcscf) {
                Some(packet) => send(&packet, member.address, true),
                None => Err("the phone has no security association to send over".to_owned()),
            },
        };
        let (procedure, serial) = (open.procedure, open.serial);
        match sent {
            Ok(()) => self.timers.push(Reverse((again, index, serial))),
            failure => self.finish(index, procedure, failure, now),
        }
    }

    fn finish(&mut self, index: u32, procedure: Procedure, outcome: Result<(), String>, now: Instant) {
        match outcome {
            Ok(()) => self.report.succeed(now - procedure.began),
            Err(cause) => self.report.fail(cause),
        }
        match &mut self.slots[index as usize] {
            Some(slot) if !procedure.is_last => slot.open = None,
            slot => *slot = None,
        }
    }

    fn slot(&mut self, index: u32) -> Option<&mut Slot> {
        self.slots.get_mut(index as usize)?.as_deref_mut()
    }
}

fn read_branch(response: &Response) -> Option<(u32, u64)> {
    let (serial, index) = response.top_via().branch()?.strip_prefix(MAGIC_COOKIE)?.split_once('.')?;
    u32::from_str_radix(index, 16).ok().zip(u64::from_str_radix(serial, 16).ok())
}

/// Without the Warning, which may name the subscriber and so make every failure a cause of its own.
fn cause(error: PhoneError) -> String {
    match error {
        PhoneError::Refused { status, reason, .. } => format!("{} {reason}", status.code()),
        other => other.to_string(),
    }
}
