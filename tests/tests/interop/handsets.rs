//! First REGISTERs shaped like those of real clients, from `../shared/data/registers`, sent byte for byte.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ims_auth::{AkaNonce, Algorithm, Digest, Ha1, Qop, Sqn, Usim};
use ims_sip::{AuthParams, Frame, Framer, HeaderName, Message, Response, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use super::rig::core::Core;
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DOMAIN, PASSWORD, Scheme, Subscriber, keys};
use super::rig::{PATIENCE, available};

/// The files with `Require: sec-agree`.
const WITH_SEC_AGREE: [&str; 4] = ["01", "02", "03", "09"];

async fn setting() -> Option<(PathBuf, Redis)> {
    let folder = Path::new(env!("SHARED_DATA")).join("registers");
    Some((folder, Redis::started().await?))
}

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

/// One file's REGISTER, and a socket of the transport that its Via names.
struct Client {
    socket: Socket,
    local: SocketAddr,
    lines: Vec<String>,
}

impl Client {
    async fn open(folder: &Path, number: &str, pcscf: SocketAddr) -> Self {
        let mut files = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
        let file = files.find(|file| file.file_name().to_string_lossy().starts_with(number)).unwrap();
        let text = std::fs::read_to_string(file.path()).unwrap();
        let (local, socket) = if text.contains("Via: SIP/2.0/TCP") {
            let stream = TcpStream::connect(pcscf).await.unwrap();
            (stream.local_addr().unwrap(), Socket::Tcp(stream))
        } else {
            let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
            socket.connect(pcscf).await.unwrap();
            (socket.local_addr().unwrap(), Socket::Udp(socket))
        };
        let text = text.replace("{ue_host}", &local.ip().to_string()).replace("{ue_port}", &local.port().to_string());
        Self { socket, local, lines: text.trim_end().lines().map(String::from).collect() }
    }

    fn remove(&mut self, header: &str) {
        self.lines.retain(|line| !line.starts_with(&format!("{header}:")));
    }

    async fn send_raw(&mut self) -> Vec<u8> {
        let request = self.lines.join("\r\n") + "\r\n\r\n";
        tokio::time::timeout(PATIENCE, self.socket.exchange(request.as_bytes())).await.expect("an answer")
    }

    async fn send(&mut self) -> Response {
        Message::parse(self.send_raw().await).unwrap().into_response().unwrap()
    }

    /// Gets a challenge with this algorithm on top and answers it, in a new transaction but the same shape.
    async fn register(&mut self, algorithm: Algorithm) -> Response {
        let challenge = self.send().await;
        assert_eq!(challenge.status(), Status::UNAUTHORIZED, "{challenge}");
        assert!(!challenge.headers().contains(HeaderName::new("Security-Server")), "{challenge}");
        let params = AuthParams::parse(challenge.headers().get(HeaderName::WWW_AUTHENTICATE).unwrap()).unwrap();
        assert_eq!(params.get("algorithm").as_deref(), Some(algorithm.name()), "{challenge}");

        self.remove("Authorization");
        self.remove("CSeq");
        self.lines.iter_mut().for_each(|line| *line = line.replace("branch=z9hG4bK", "branch=z9hG4bK2"));
        self.lines.push(format!("CSeq: {} REGISTER", challenge.cseq().number + 1));
        self.lines.push(authorization(algorithm, &params.get("nonce").unwrap()));
        let response = self.send().await;
        assert_eq!(response.status(), Status::OK, "{response}");
        response
    }
}

impl Socket {
    async fn exchange(&mut self, request: &[u8]) -> Vec<u8> {
        match self {
            Self::Udp(socket) => {
                let mut datagram = Vec::with_capacity(1 << 16);
                socket.send(request).await.unwrap();
                socket.recv_buf(&mut datagram).await.unwrap();
                datagram
            }
            Self::Tcp(stream) => {
                let mut framer = Framer::new(1 << 16);
                stream.write_all(request).await.unwrap();
                loop {
                    assert_ne!(stream.read_buf(framer.buffer()).await.unwrap(), 0, "the connection was closed");
                    if let Ok(Some(Frame::Message(bytes))) = framer.next_frame() {
                        return bytes.to_vec();
                    }
                }
            }
        }
    }
}

fn authorization(algorithm: Algorithm, nonce: &str) -> String {
    let password = if algorithm == Algorithm::AkaV1Md5 {
        let accepted = Usim::new(keys(), Sqn::ZERO).authenticate(&AkaNonce::decode(nonce).unwrap()).unwrap();
        accepted.res.as_bytes().to_vec()
    } else {
        PASSWORD.into()
    };
    let (impi, uri) = (AKA.identity().impi, format!("sip:{DOMAIN}"));
    let digest = Digest { algorithm, nonce, uri: &uri, qop: Qop::Auth { nc: "00000001", cnonce: "c" } };
    let response = digest.response(&Ha1::new(algorithm, impi.as_str(), DOMAIN, &password), "REGISTER");
    format!(
        "Authorization: Digest username=\"{impi}\",realm=\"{DOMAIN}\",uri=\"{uri}\",nonce=\"{nonce}\",\
         response=\"{response}\",algorithm={algorithm},qop=auth,nc=00000001,cnonce=\"c\""
    )
}

fn lists_once(response: &Response, address: SocketAddr) -> bool {
    let contacts = response.contacts().filter_map(|contact| contact.address());
    contacts.filter(|contact| contact.uri().port() == Some(address.port()) && contact.expires() > Some(0)).count() == 1
}

#[tokio::test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn handsets_that_require_sec_agree_get_420_while_ipsec_is_off() {
    let Some((folder, redis)) = setting().await else { return };
    let core = Core::split(&redis, &[]).await;
    for number in WITH_SEC_AGREE {
        let mut client = Client::open(&folder, number, core.sip).await;
        let response = client.send().await;
        assert_eq!(response.status(), Status::BAD_EXTENSION, "{number}: {response}");
        assert!(response.headers().has_token(HeaderName::UNSUPPORTED, "sec-agree"), "{number}: {response}");
        assert!(response.reason().to_lowercase().contains("ipsec"), "{number}: {response}");
        if number == "02" {
            let via = response.top_via();
            assert_eq!((via.received(), via.rport()), (Some(client.local.ip()), Some(client.local.port())));
        }
    }
    core.expect_not_registered(AKA).await;
}

#[tokio::test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn handsets_without_sec_agree_register_with_aka() {
    let Some((folder, redis)) = setting().await else { return };
    let core = Core::split(&redis, &[]).await;
    // 06 is such a handset. The others become one when they fall back after a 420.
    for number in ["06"].into_iter().chain(WITH_SEC_AGREE) {
        let mut client = Client::open(&folder, number, core.sip).await;
        ["Require", "Proxy-Require", "Security-Client"].into_iter().for_each(|header| client.remove(header));
        let response = client.register(Algorithm::AkaV1Md5).await;
        assert!(lists_once(&response, client.local), "{number}: {response}");
        assert_eq!(core.registration(AKA).await["scheme"], "aka", "{number}");
    }
    let shown = core.registration(AKA).await;
    let mut contacts = shown["contacts"].as_array().unwrap().iter().filter_map(|each| each["contact"].as_str());
    assert!(contacts.any(|contact| contact.contains(r#"language="de,it""#)), "{shown:#}");
}

#[tokio::test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn softphones_register_with_digest() {
    let Some((folder, redis)) = setting().await else { return };
    let subscriber = Subscriber { scheme: Scheme::Digest, ..AKA };
    let core = Core::start(&[subscriber], &["--split", "--redis", &redis.url()]).await;
    for number in ["11", "13"] {
        let mut client = Client::open(&folder, number, core.sip).await;
        let response = client.register(Algorithm::Sha256).await;
        assert!(lists_once(&response, client.local), "{number}: {response}");
        let shown = core.registration(subscriber).await;
        assert!(shown["contacts"].to_string().contains(&client.local.to_string()), "{number}: {shown:#}");
    }
}

#[tokio::test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn an_empty_identity_gets_400_and_costs_no_query_and_no_record() {
    let Some((folder, redis)) = setting().await else { return };
    let core = Core::split(&redis, &[]).await;
    let hss = core.node("hss-0");
    let cost = async || (hss.cx_calls().await, redis.key_count());
    let before = cost().await;

    // The answer repeats the broken From and To, so no parser takes it.
    let mut client = Client::open(&folder, "16", core.sip).await;
    let response = String::from_utf8(client.send_raw().await).unwrap();
    assert!(response.starts_with("SIP/2.0 400 "), "{response}");
    assert_eq!(cost().await, before);

    Client::open(&folder, "06", core.sip).await.send().await;
    let after = cost().await;
    assert!(after.0 > before.0 && after.1 > before.1, "a good REGISTER moves neither count");
}

/// The entries of the Security-Server in the AKA challenge that this file gets, as `alg/ealg`.
async fn agreed(folder: &Path, number: &str, core: &Core) -> Vec<String> {
    let challenge = Client::open(folder, number, core.sip).await.send().await;
    assert_eq!(challenge.status(), Status::UNAUTHORIZED, "{number}: {challenge}");
    let params = AuthParams::parse(challenge.headers().get(HeaderName::WWW_AUTHENTICATE).unwrap()).unwrap();
    assert_eq!((params.get("algorithm").as_deref(), params.contains("ck")), (Some("AKAv1-MD5"), false), "{number}");
    let server = ims_ipsec::SecurityList::parse(challenge.headers().all(HeaderName::new("Security-Server"))).unwrap();
    server.offers().map(|offer| offer.suite.to_string()).collect()
}

#[tokio::test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn with_ipsec_on_each_file_gets_its_answer() {
    let Some((folder, redis)) = setting().await.filter(|_| may_use_esp()) else { return };
    let core = Core::split(&redis, &["--ipsec"]).await;
    assert_eq!(agreed(&folder, "01", &core).await[0], "hmac-sha-1-96/aes-cbc");
    assert!(agreed(&folder, "02", &core).await[0].starts_with("hmac-md5-96/"));
    assert_eq!(agreed(&folder, "03", &core).await[0], "hmac-sha-1-96/aes-cbc");
    assert_eq!(agreed(&folder, "06", &core).await, [""; 0]);
    assert_ne!(agreed(&folder, "09", &core).await, [""; 0]);
    let empty = Client::open(&folder, "16", core.sip).await.send_raw().await;
    assert!(empty.starts_with(b"SIP/2.0 400 "));
}

#[tokio::test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn where_ipsec_is_required_a_sim_without_it_gets_421_and_softphones_register() {
    let Some((folder, _)) = setting().await.filter(|_| may_use_esp()) else { return };
    let flags = ["--ipsec", "--sec-agree=required"];
    let core = Core::start(&[AKA], &flags).await;
    assert_eq!(Client::open(&folder, "06", core.sip).await.send().await.status(), Status::EXTENSION_REQUIRED);
    let core = Core::start(&[Subscriber { scheme: Scheme::Digest, ..AKA }], &flags).await;
    for number in ["11", "13"] {
        Client::open(&folder, number, core.sip).await.register(Algorithm::Sha256).await;
    }
}

fn may_use_esp() -> bool {
    let config = ims_esp::Config { first_port: 0, ..ims_esp::Config::new([127, 0, 0, 1].into()) };
    available(ims_esp::Esp::bind(config).is_ok(), "there is no CAP_NET_RAW")
}
