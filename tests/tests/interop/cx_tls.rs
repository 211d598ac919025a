//! Mutual TLS on Cx, over real sockets.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use ims_cx::{Client, Cx, LocationInfoRequest, ResultCode};
use ims_runtime::Context;
use ims_runtime::directory::{Address, Directory};
use ims_runtime::tls::MutualTls;
use ims_store::{Options, Store};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue_into(&self, directory: &Path, name: &str, trusting: &Self) {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.into()]).unwrap().signed_by(&key, &self.0).unwrap();
        for (file, pem) in
            [("ca.crt", trusting.0.pem()), ("tls.crt", certificate.pem()), ("tls.key", key.serialize_pem())]
        {
            std::fs::write(directory.join(file), pem).unwrap();
        }
    }

    fn issue(&self, name: &str, trusting: &Self) -> TempDir {
        let directory = TempDir::new().unwrap();
        self.issue_into(directory.path(), name, trusting);
        directory
    }
}

async fn hss_with(files: &TempDir) -> SocketAddr {
    let context = Context::new("hss");
    let store = Store::memory(&context, Options::named("subscribers"));
    let hss = ims_hss::Hss::new(&context, store, "ims.test".parse().unwrap(), Default::default());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    ims_cx::serve(&context, listener, Arc::new(hss), Some(MutualTls::open(files.path()).unwrap()));
    address
}

async fn is_served(hss: SocketAddr, files: Option<&TempDir>) -> bool {
    let directory = Directory { hss: vec![Address::Ip(hss)], ..Directory::default() }.fixed();
    let tls = files.map(|files| MutualTls::open(files.path()).unwrap());
    let lir = LocationInfoRequest { public_identity: "sip:nobody@ims.test".into(), ..Default::default() };
    let answer = Client::new(&Context::new("icscf"), directory, tls).location_info(lir).await;
    answer.is_ok_and(|answer| answer.result() == ResultCode::UserUnknown)
}

#[tokio::test]
async fn each_end_needs_a_certificate_from_the_others_ca() {
    let (ours, theirs) = (Ca::new("ours"), Ca::new("theirs"));
    let (server, client) = (ours.issue("hss", &ours), ours.issue("cscf", &ours));
    let hss = hss_with(&server).await;
    assert!(!is_served(hss, None).await);
    assert!(!is_served(hss, Some(&theirs.issue("cscf", &ours))).await);
    assert!(!is_served(hss, Some(&ours.issue("cscf", &theirs))).await);
    assert!(is_served(hss, Some(&client)).await);
    assert!(!is_served(hss_with(&client).await, Some(&client)).await, "a CSCF's certificate cannot pose as the HSS");
}

#[tokio::test]
async fn renewed_files_are_used_without_a_restart() {
    let (old, new) = (Ca::new("old"), Ca::new("new"));
    let (server, client) = (old.issue("hss", &old), new.issue("cscf", &new));
    let hss = hss_with(&server).await;
    assert!(!is_served(hss, Some(&client)).await);
    new.issue_into(server.path(), "hss", &new);
    assert!(is_served(hss, Some(&client)).await);
}

#[test]
fn an_unusable_file_is_named_and_not_quoted() {
    let ca = Ca::new("ours");
    let files = ca.issue("hss", &ca);
    std::fs::write(files.path().join("tls.key"), "-----BEGIN PRIVATE KEY-----\nsecret").unwrap();
    let error = MutualTls::open(files.path()).unwrap_err().to_string();
    assert!(error.ends_with("tls.key: no private key in PEM form"), "{error}");
}
