//! The phones of a load and their client transactions (RFC 3261 §17.1.2).

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ims_sip::{HeaderName, Message, Method, Request, Response, Status, Uri};

use super::member::Member;
use super::sockets::Sockets;
use super::{Action, Plan, Report, Roster};
use crate::{Failure, MAX_ROUNDS, PhoneError, Way};

const MAGIC_COOKIE: &str = "z9hG4bK";

pub(super) struct Fleet {
    plan: Plan,
    roster: Roster,
    udp_port: u16,
    /// A phone is made at its first turn.
    slots: Vec<Option<Box<Slot>>>,
    turn: u32,
    /// How many phones have tried to attach, and those that got 503.
    attached: u32,
    refused: Vec<u32>,
    /// When, whose and for which transaction. The entry of one that has ended is dropped when it comes to the top.
    timers: BinaryHeap<Reverse<(Instant, u32, u64)>>,
    /// Numbers the transactions from a random start, so that no branch is that of an earlier run.
    serial: u64,
    /// How long a phone takes to answer a challenge.
    pub think: Duration,
    pub report: Report,
}

struct Slot {
    member: Member,
    doing: Option<Doing>,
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

struct Doing {
    procedure: Procedure,
    serial: u64,
    way: Way,
    message: Vec<u8>,
    /// Timer E's last interval, and the time of Timer F.
    interval: Duration,
    gives_up: Instant,
    /// Since when the phone has thought about this answer, which it has yet to send.
    held_since: Option<Instant>,
}

impl Fleet {
    pub fn new(plan: Plan, roster: Roster, udp_port: u16) -> Self {
        let slots = std::iter::repeat_with(|| None).take(plan.phones.get() as usize).collect();
        let (timers, serial, report) = (BinaryHeap::new(), plan.seed, Report::default());
        Self {
            plan,
            roster,
            udp_port,
            slots,
            turn: 0,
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
                let next = (self.turn + 1) % plan.phones;
                std::mem::replace(&mut self.turn, next)
            }
        };
        let new = || Box::new(Slot { member: Member::new(index, plan, &self.roster, self.udp_port, now), doing: None });
        let slot = self.slots[index as usize].get_or_insert_with(new);
        if slot.doing.is_some() {
            return self.report.fail("the phone was still waiting for an answer from its last turn".to_owned());
        }
        let phone = &mut slot.member.phone;
        phone.advance(now);
        let (request, way) = match action {
            Action::Register | Action::Attach => (phone.register(plan.expires), phone.way()),
            Action::Deregister => (phone.register(0), phone.way()),
            Action::Ping => {
                let pcscf = format!("sip:{}", plan.pcscf);
                let Ok(uri) = Uri::parse(&pcscf) else { return self.report.fail(format!("{pcscf} is not a URI")) };
                let mut request = phone.originate(Method::Options, uri, plan.pcscf, None);
                // RFC 3261 §11: the first hop answers.
                request.headers_mut().set(HeaderName::MAX_FORWARDS, 0);
                (request, if plan.ipsec.is_some() { Way::Established } else { Way::Unprotected })
            }
        };
        let is_last = action == Action::Attach || remaining.is_some_and(|turns| turns < plan.phones.get());
        self.send(index, Procedure { action, began: now, rounds: 1, is_last }, request, way, now, sockets);
    }

    /// Whatever is not the final answer to an open transaction, by the way that it went, is dropped.
    pub fn receive(&mut self, packet: &mut [u8], is_esp: bool, now: Instant, sockets: &Sockets) -> Option<()> {
        let sealed_for = if is_esp { Some(Member::addressed_by(packet)?) } else { None };
        let bytes = match sealed_for {
            Some(index) => self.slot(index)?.member.open(packet)?,
            None => packet,
        };
        let response = Message::parse(bytes).ok()?.into_response().filter(|response| response.status().is_final())?;
        let (index, serial) = read_branch(&response)?;
        let expected = |doing: &mut Doing| {
            doing.serial == serial && sealed_for == (doing.way != Way::Unprotected).then_some(index)
        };
        let slot = self.slot(index)?;
        let (procedure, phone) = (slot.doing.take_if(expected)?.procedure, &mut slot.member.phone);
        phone.advance(now);
        let next = match procedure.action {
            Action::Ping => Ok(None),
            _ if response.status().is_success() => phone.accept(&response).map(|_| None).map_err(cause),
            _ if procedure.rounds == MAX_ROUNDS => Err(Failure::TooManyRounds.to_string()),
            _ => phone.answer(&response).map(|request| Some((request, phone.way()))).map_err(cause),
        };
        if procedure.action == Action::Attach && response.status() == Status::SERVICE_UNAVAILABLE {
            self.refused.push(index);
        }
        match next {
            Ok(Some((request, way))) => {
                self.send(index, Procedure { rounds: procedure.rounds + 1, ..procedure }, request, way, now, sockets);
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
            let Some(doing) =
                self.slot(index).and_then(|slot| slot.doing.as_mut()).filter(|doing| doing.serial == serial)
            else {
                self.timers.pop();
                continue;
            };
            if at > now {
                return Some(at);
            }
            if let Some(since) = doing.held_since.take() {
                doing.procedure.began += now - since;
                let again = now + doing.interval;
                self.timers.pop();
                self.transmit(index, again, now, sockets);
                continue;
            }
            doing.interval = t2.min(2 * doing.interval);
            let (procedure, gives_up, again) = (doing.procedure, doing.gives_up, now + doing.interval);
            let silence = if doing.way == Way::Unprotected { "no answer" } else { "no answer over ESP" };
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
        way: Way,
        now: Instant,
        sockets: &Sockets,
    ) {
        self.serial = self.serial.wrapping_add(1);
        let (serial, udp_port, timers) = (self.serial, self.udp_port, self.plan.timers);
        let think = if procedure.rounds > 1 { self.think } else { Duration::ZERO };
        let Some(Slot { member, doing }) = self.slot(index) else { return };
        let sent_by =
            SocketAddr::new(member.address, if way == Way::Unprotected { udp_port } else { member.server_port });
        let via = format_args!("SIP/2.0/UDP {sent_by};branch={MAGIC_COOKIE}{serial:x}.{index:x};rport");
        request.headers_mut().prepend(HeaderName::VIA, via);
        let (message, gives_up) = (request.to_bytes().into(), now + think + timers.transaction());
        let held_since = (!think.is_zero()).then_some(now);
        *doing = Some(Doing { procedure, serial, way, message, interval: timers.t1, gives_up, held_since });
        self.report.requests += 1;
        match held_since {
            Some(_) => self.timers.push(Reverse((now + think, index, serial))),
            None => self.transmit(index, now + timers.t1, now, sockets),
        }
    }

    fn transmit(&mut self, index: u32, again: Instant, now: Instant, sockets: &Sockets) {
        let pcscf = self.plan.pcscf.ip();
        let Some(Slot { member, doing: Some(doing) }) = self.slot(index) else { return };
        let send = |bytes: &[u8], from, is_esp| {
            sockets.send(bytes, from, is_esp).map_err(|error| format!("cannot send: {error}"))
        };
        let sent = match doing.way {
            Way::Unprotected => send(&doing.message, member.address, false),
            // Each copy takes a new sequence number, or it would be a replay.
            way => match member.seal(way, &doing.message, pcscf) {
                Some(packet) => send(&packet, member.address, true),
                None => Err("the phone has no security association to send over".to_owned()),
            },
        };
        let (procedure, serial) = (doing.procedure, doing.serial);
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
            Some(slot) if !procedure.is_last => slot.doing = None,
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
