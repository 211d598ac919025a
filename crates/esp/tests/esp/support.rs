//! The two ends of an SA set, a path between them that a test can impair, and a phone that builds raw packets.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ims_esp::{BindError, Config, Discard, Esp, MEMORY_PORT, SaSet, SequenceNumbers};
use ims_ipsec::{Associations, Mode, Port, Spi, Suite};
use ims_sip::{Channel, ClientTransaction, Endpoint, Flow, HeaderName, Incoming, Method, Network, Request};
use ims_sip::{ServerTransaction, Status, Transport, Uri};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

pub const PHONE: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 7));
pub const PCSCF: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
pub const SUITE: Suite = Suite::ALL[1];
pub const PHONE_CLIENT: u16 = 41_001;
pub const PHONE_SERVER: u16 = 41_002;
pub const PCSCF_SERVER: u16 = 5062;
pub const PCSCF_CLIENT: u16 = 5063;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// The phone's and the P-CSCF's views of the set with this number. All sets have the same ports.
pub fn associations(suite: Suite, number: u32) -> (Associations, Associations) {
    let end = |first: u32, port_c: u16, port_s: u16| ims_ipsec::SaEndpoint {
        spi_c: Spi::new(first + number * 4).unwrap(),
        spi_s: Spi::new(first + number * 4 + 1).unwrap(),
        port_c: port_c.try_into().unwrap(),
        port_s: port_s.try_into().unwrap(),
    };
    let (phone, pcscf) = (end(1000, PHONE_CLIENT, PHONE_SERVER), end(1002, PCSCF_CLIENT, PCSCF_SERVER));
    let view = |local, peer| Associations::new(suite, &[1; 16].into(), &[2; 16].into(), local, peer).unwrap();
    (view(phone, pcscf), view(pcscf, phone))
}

pub fn set(associations: Associations, peer: IpAddr) -> SaSet {
    SaSet { associations, mode: Mode::Transport, peer, progress: SequenceNumbers::default() }
}

pub struct End {
    pub esp: Esp,
    pub endpoint: Endpoint,
    pub incoming: Incoming,
    /// Of the set installed last.
    pub channel: Channel,
    discards: Arc<Mutex<Vec<Discard>>>,
}

impl End {
    pub fn new(network: &Network, config: Config, set: SaSet) -> Self {
        Self::on(|config| Esp::attach(network, config), config, set)
    }

    pub fn on(
        start: impl FnOnce(Config) -> Result<(Esp, Endpoint, Incoming), BindError>,
        mut config: Config,
        set: SaSet,
    ) -> Self {
        let discards = Arc::<Mutex<Vec<Discard>>>::default();
        let noted = Arc::clone(&discards);
        config.on_drop = Some(Arc::new(move |reason, _| noted.lock().push(reason)));
        let (esp, endpoint, incoming) = start(config).unwrap();
        Self { channel: esp.install(set).unwrap(), esp, endpoint, incoming, discards }
    }

    pub fn phone(network: &Network) -> Self {
        Self::new(network, Config::new(PHONE), set(associations(SUITE, 0).0, PCSCF))
    }

    pub fn pcscf(network: &Network) -> Self {
        Self::resumed(network, SequenceNumbers::default())
    }

    pub fn resumed(network: &Network, progress: SequenceNumbers) -> Self {
        Self::new(network, Config::new(PCSCF), SaSet { progress, ..set(associations(SUITE, 0).1, PHONE) })
    }

    pub fn send(&self, transport: Transport, request: Request) -> ClientTransaction {
        self.endpoint.send_over(request, self.esp.flow(self.channel, transport).unwrap())
    }

    /// The next request, or `None` if a minute brings none.
    pub async fn next(&mut self) -> Option<ServerTransaction> {
        timeout(Duration::from_secs(60), self.incoming.next()).await.ok().flatten()
    }

    /// The Call-IDs of the requests that have come up by now.
    pub async fn requests(&mut self) -> Vec<String> {
        let mut call_ids = Vec::new();
        while let Ok(Some(received)) = timeout(Duration::from_millis(1), self.incoming.next()).await {
            call_ids.push(received.request().call_id().to_owned());
            received.respond(received.request().response(Status::OK));
        }
        call_ids
    }

    pub async fn discards(&self) -> Vec<Discard> {
        settle().await;
        std::mem::take(&mut self.discards.lock())
    }
}

/// A request whose body has `length` bytes, in which a piece out of place would show.
pub fn message(length: usize) -> Request {
    let mut request = Request::new(Method::Options, Uri::parse("sip:ims.example").unwrap())
        .with_header(HeaderName::FROM, "<sip:alice@ims.example>;tag=a")
        .with_header(HeaderName::TO, "<sip:bob@ims.example>")
        .with_header(HeaderName::CALL_ID, "a-secret-call")
        .with_header(HeaderName::CSEQ, "1 OPTIONS");
    request.set_body("application/octet-stream", (0..length).map(|at| (at % 251) as u8).collect());
    request
}

/// Sends a body there and back, and gives the flow that `server` saw.
pub async fn echo(client: &End, server: &mut End, transport: Transport, length: usize) -> Flow {
    let (request, body) = (message(length), message(length).body().clone());
    let mut transaction = client.send(transport, request);
    let serve = async {
        let received = server.next().await.expect("the request arrives");
        let mut response = received.request().response(Status::OK);
        response.set_body("application/octet-stream", received.request().body().clone());
        received.respond(response);
        received.flow()
    };
    let (response, flow) = tokio::join!(transaction.final_response(), serve);
    assert!(*response.unwrap().body() == body, "the body changed on its way");
    assert_eq!((flow.transport, flow.channel), (transport, Some(server.channel)));
    flow
}

/// Returns once every task has done what it can.
pub async fn settle() {
    sleep(Duration::from_millis(1)).await;
}

/// Joins two networks. What is sent to `there` on the first leaves the second from `here`, and the reverse, each as
/// many times as `copies` says.
pub fn bridge(
    (near, here): (&Network, SocketAddr),
    (far, there): (&Network, SocketAddr),
    mut copies: impl FnMut(&[u8]) -> usize + Send + 'static,
) -> tokio::task::JoinHandle<()> {
    let (mut near, mut far) = (near.bind(there).unwrap(), far.bind(here).unwrap());
    tokio::spawn(async move {
        let mut inside = here;
        loop {
            let (datagram, out, to) = tokio::select! {
                biased;
                datagram = near.recv() => {
                    inside = datagram.from;
                    (datagram, &far, there)
                }
                datagram = far.recv() => (datagram, &near, inside),
            };
            (0..copies(&datagram.bytes)).for_each(|_| out.send_to(datagram.bytes.clone(), to));
        }
    })
}

pub fn raw(address: IpAddr) -> SocketAddr {
    (address, MEMORY_PORT).into()
}

/// A phone with no data plane of its own.
pub struct ByHand {
    pub port: ims_sip::Port,
    pub associations: Associations,
    pub to: SocketAddr,
}

/// What the P-CSCF sent.
pub struct Seen {
    pub sequence: u32,
    pub next_header: u8,
    pub payload: Vec<u8>,
}

impl ByHand {
    pub fn new(network: &Network) -> Self {
        Self { port: network.bind(raw(PHONE)).unwrap(), associations: associations(SUITE, 0).0, to: raw(PCSCF) }
    }

    pub fn seal(&self, from: Port, sequence: u32, next_header: u8, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        self.associations.seal(from, sequence.try_into().unwrap(), next_header, payload, &mut packet).unwrap();
        packet
    }

    /// A request from the client port, with its sequence number for a Call-ID.
    pub fn request(&self, sequence: u32) -> Vec<u8> {
        self.seal(Port::Client, sequence, UDP, &datagram(PHONE_CLIENT, PCSCF_SERVER, &options(sequence)))
    }

    pub fn send(&self, packet: Vec<u8>) {
        self.port.send_to(packet, self.to);
    }

    pub async fn received(&mut self) -> Vec<Seen> {
        settle().await;
        let open = |datagram: ims_sip::Datagram| {
            let mut packet = datagram.bytes.to_vec();
            let opened = self.associations.open(&mut packet).unwrap();
            Seen { sequence: opened.sequence, next_header: opened.next_header, payload: opened.payload.to_vec() }
        };
        std::iter::from_fn(|| self.port.try_recv()).map(open).collect()
    }
}

pub fn options(call_id: u32) -> Vec<u8> {
    format!(
        "OPTIONS sip:ims.example SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.99:9;branch=z9hG4bK{call_id}\r\nCSeq: 1 OPTIONS\r\n\
         From: <sip:a@ims.example>;tag=a\r\nTo: <sip:b@ims.example>\r\nCall-ID: {call_id}\r\nContent-Length: 0\r\n\r\n"
    )
    .into()
}

/// Without a checksum, which IPv4 allows.
pub fn datagram(from: u16, to: u16, payload: &[u8]) -> Vec<u8> {
    [&[from, to, 8 + payload.len() as u16, 0].map(u16::to_be_bytes).concat(), payload].concat()
}

/// From `PHONE` to `PCSCF`, with no data.
pub fn segment((from, to): (u16, u16), flags: u8, sequence: u32, acknowledged: u32) -> Vec<u8> {
    let words =
        [u32::from(from) << 16 | u32::from(to), sequence, acknowledged, 0x5000_ffff | u32::from(flags) << 16, 0];
    let mut segment = words.map(u32::to_be_bytes).concat();
    let sum = checksum(&[&[198, 51, 100, 7, 203, 0, 113, 1, 0, TCP, 0, 20], &segment[..]].concat());
    segment[16..18].copy_from_slice(&sum.to_be_bytes());
    segment
}

/// RFC 1071.
pub fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0))).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded & 0xffff) + (folded >> 16)) as u16
}
