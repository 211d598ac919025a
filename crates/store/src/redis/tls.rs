//! TLS to Redis. Files are read again for each connection, so a renewal needs no restart.

use std::io::Read;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::InvalidRedisUrl;

const MAX_PEM_BYTES: u64 = 4 << 20;

pub(super) struct Tls {
    /// Without one, the system's CAs are trusted.
    ca: Option<Pem>,
    /// A certificate and its key.
    identity: Option<(Pem, Pem)>,
    /// What every server's certificate must be for, in place of the host that was dialled.
    name: Option<ServerName<'static>>,
}

impl Tls {
    /// Fails if the parameters cannot be used as they are now.
    pub fn new(
        ca: Option<String>,
        cert: Option<String>,
        key: Option<String>,
        name: Option<String>,
    ) -> Result<Self, InvalidRedisUrl> {
        let pem = |parameter, source| Pem { parameter, source };
        let identity = match (cert, key) {
            (Some(cert), Some(key)) => Some((pem("cert", cert), pem("key", key))),
            (None, None) => None,
            (Some(_), None) => return Err(InvalidRedisUrl::parameter("cert", "needs key= too")),
            (None, Some(_)) => return Err(InvalidRedisUrl::parameter("key", "needs cert= too")),
        };
        let name = name.map(ServerName::try_from).transpose();
        let name = name.map_err(|cause| InvalidRedisUrl::parameter("tls_name", cause))?;
        let tls = Self { ca: ca.map(|ca| pem("ca", ca)), identity, name };
        tls.config().map(|_| tls)
    }

    pub async fn connect(&self, host: &str, stream: TcpStream) -> Result<TlsStream<TcpStream>, String> {
        let name = self.name.clone().map_or_else(|| ServerName::try_from(host.to_owned()), Ok);
        let name = name.map_err(|cause| format!("TLS: {cause}"))?;
        let connector = TlsConnector::from(Arc::new(self.config().map_err(|error| error.to_string())?));
        connector.connect(name, stream).await.map_err(|cause| format!("TLS: {cause}"))
    }

    fn config(&self) -> Result<ClientConfig, InvalidRedisUrl> {
        let builder = ClientConfig::builder_with_provider(ims_runtime::tls::ring());
        let builder = builder.with_safe_default_protocol_versions().expect("ring has suites for the default versions");
        let builder = builder.with_root_certificates(self.roots()?);
        let Some((cert, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        // The parser's error is dropped, because it would quote the key.
        let secret = PrivateKeyDer::from_pem_slice(&key.read()?).map_err(|_| key.bad("no private key in PEM form"))?;
        builder.with_client_auth_cert(cert.certificates()?, secret).map_err(|cause| key.bad(cause))
    }

    fn roots(&self) -> Result<RootCertStore, InvalidRedisUrl> {
        let mut roots = RootCertStore::empty();
        match &self.ca {
            Some(ca) => ca.certificates()?.into_iter().try_for_each(|it| roots.add(it)).map_err(|it| ca.bad(it))?,
            None => _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
        }
        if roots.is_empty() {
            return Err(InvalidRedisUrl::parameter("ca", "needed, because this system lists no CA"));
        }
        Ok(roots)
    }
}

struct Pem {
    parameter: &'static str,
    /// A path, or `base64:` and the content. Errors leave it out, since a mistyped one may be a key.
    source: String,
}

impl Pem {
    fn read(&self) -> Result<Vec<u8>, InvalidRedisUrl> {
        if let Some(text) = self.source.strip_prefix("base64:") {
            return BASE64_STANDARD.decode(text).map_err(|_| self.bad("not base64"));
        }
        let mut pem = Vec::new();
        let read = std::fs::File::open(&self.source).and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut pem));
        read.map(|_| pem).map_err(|cause| self.bad(format_args!("cannot read the file: {cause}")))
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, InvalidRedisUrl> {
        let all = CertificateDer::pem_slice_iter(&self.read()?).collect::<Result<Vec<_>, _>>().ok();
        all.filter(|all| !all.is_empty()).ok_or_else(|| self.bad("no certificate in PEM form"))
    }

    fn bad(&self, cause: impl ToString) -> InvalidRedisUrl {
        InvalidRedisUrl::parameter(self.parameter, cause)
    }
}
