//! Admission control: requests that are rejected before they have a transaction.

use std::sync::Arc;
use std::time::Duration;

use ims_sip::{AdmissionCheck, AdmissionPermit, Config, Endpoint, Flow, Method, Request, Response, Status, Target};
use parking_lot::Mutex;
use tokio::net::UdpSocket;

use crate::support::{addr, options_via, register};

/// Refuses OPTIONS, and keeps the backlog that it was told of each request.
#[derive(Default)]
struct Doorman(Mutex<Vec<Duration>>);

impl AdmissionCheck for Doorman {
    fn screen(&self, request: &Request, _: Flow, backlog: Duration) -> Result<Option<AdmissionPermit>, Response> {
        self.0.lock().push(backlog);
        match request.method() {
            Method::Options => Err(request.response(Status::SERVICE_UNAVAILABLE)),
            _ => Ok(Some(Box::new(7_u8))),
        }
    }
}

#[tokio::test]
async fn a_refusal_leaves_nothing_behind_and_a_long_run_is_a_backlog_until_it_ends() {
    const RUN: usize = 100;
    let bind = || Endpoint::bind(Config::new(addr("127.0.0.1:0"))).unwrap();
    let ((server, mut incoming), (client, _), doorman) = (bind(), bind(), Arc::new(Doorman::default()));
    server.set_admission_check(Arc::<Doorman>::downgrade(&doorman));

    // Nothing else runs on this thread until all are sent.
    let sender = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let options = options_via("UDP 127.0.0.1;branch=z9hG4bK1;rport", "");
    (0..RUN).for_each(|_| _ = sender.send_to(options.as_bytes(), server.local_addr()).unwrap());
    sender.set_nonblocking(true).unwrap();
    let (sender, mut buffer) = (UdpSocket::from_std(sender).unwrap(), [0; 2048]);
    for _ in 0..RUN {
        sender.recv(&mut buffer).await.unwrap();
        assert!(buffer.starts_with(b"SIP/2.0 503 "));
    }
    assert_eq!(server.open_transactions(), 0);

    let _sent = client.send(register(), Target::udp(server.local_addr()));
    let permit = incoming.next().await.unwrap().take_permit().unwrap();
    assert_eq!(permit.downcast_ref(), Some(&7_u8));
    let backlogs = doorman.0.lock();
    assert_eq!([0, RUN - 1, RUN].map(|nth| backlogs[nth].is_zero()), [true, false, true]);
}
