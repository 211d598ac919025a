//! TLS from PEM files. They are read again as connections are made, so a renewal needs no restart.

mod server;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};

pub use server::ServerTls;

/// The ALPN name of HTTP/2, which gRPC requires.
const HTTP2: &[u8] = b"h2";

/// A directory with `ca.crt`, `tls.crt` and `tls.key`, as Kubernetes mounts a TLS Secret. Each end proves itself with
/// its certificate, and accepts a peer whose certificate any of the CAs has signed.
#[derive(Clone, Debug)]
pub struct MutualTls(PathBuf);

impl MutualTls {
    /// Fails if the files cannot be used as they are now.
    pub fn open(directory: impl Into<PathBuf>) -> io::Result<Self> {
        let files = Self(directory.into());
        files.server_config().map(|_| files)
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<tokio_rustls::server::TlsStream<TcpStream>> {
        TlsAcceptor::from(Arc::new(self.server_config()?)).accept(stream).await
    }

    pub async fn connect(&self, name: &str, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        let (chain, key) = identity(&self.0)?;
        let builder = client_builder(&self.0.join("ca.crt"))?;
        let mut config = builder.with_client_auth_cert(chain, key).map_err(unusable(&self.0))?;
        config.alpn_protocols = vec![HTTP2.into()];
        connect(config, name, stream).await
    }

    fn server_config(&self) -> io::Result<ServerConfig> {
        let (chain, key) = identity(&self.0)?;
        let clients = WebPkiClientVerifier::builder_with_provider(Arc::new(roots(&self.0.join("ca.crt"))?), ring());
        let builder = ServerConfig::builder_with_provider(ring()).with_safe_default_protocol_versions();
        let builder =
            builder.map_err(io::Error::other)?.with_client_cert_verifier(clients.build().map_err(unusable(&self.0))?);
        let mut config = builder.with_single_cert(chain, key).map_err(unusable(&self.0))?;
        config.alpn_protocols = vec![HTTP2.into()];
        Ok(config)
    }
}

/// For a client without a certificate. It accepts a server's if one of the CAs in `ca_file` has signed it.
pub fn client_config(ca_file: &Path) -> io::Result<Arc<ClientConfig>> {
    Ok(Arc::new(client_builder(ca_file)?.with_no_client_auth()))
}

/// Connects to a server whose certificate one of the CAs in `ca_file` has signed for `name`.
pub async fn connect_to(name: &str, ca_file: &Path, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
    connect(client_builder(ca_file)?.with_no_client_auth(), name, stream).await
}

async fn connect(config: ClientConfig, name: &str, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
    let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
    TlsConnector::from(Arc::new(config)).connect(name, stream).await
}

fn client_builder(ca_file: &Path) -> io::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let builder = ClientConfig::builder_with_provider(ring()).with_safe_default_protocol_versions();
    Ok(builder.map_err(io::Error::other)?.with_root_certificates(roots(ca_file)?))
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than the alternative")]
pub fn ring() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn identity(directory: &Path) -> io::Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
    let (chain, path) = (certificates(&directory.join("tls.crt"))?, directory.join("tls.key"));
    let pem = std::fs::read(&path).map_err(unusable(&path))?;
    // The parser's error is dropped, because it would quote the key file.
    let key = PrivateKeyDer::from_pem_slice(&pem).map_err(|_| unusable(&path)("no private key in PEM form"))?;
    Ok((chain, key))
}

fn roots(path: &Path) -> io::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    certificates(path)?.into_iter().try_for_each(|ca| roots.add(ca)).map_err(unusable(path))?;
    Ok(roots)
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let pem = std::fs::read(path).map_err(unusable(path))?;
    let all = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty()).ok_or_else(|| unusable(path)("no certificate in PEM form"))
}

fn unusable<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> io::Error {
    move |cause| io::Error::other(format!("{}: {cause}", path.display()))
}
