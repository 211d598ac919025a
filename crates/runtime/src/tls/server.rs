//! Server-only TLS, with a certificate that is renewed without a restart.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::time::Instant;

use super::{identity, ring, unusable};

/// Limits how often the files are read, since anyone can start a handshake.
const RECHECK: Duration = Duration::from_secs(1);

/// A directory with `tls.crt` and `tls.key`, as Kubernetes mounts a TLS Secret. A new pair is served to handshakes
/// within a second, and open connections go on. While the files are unusable the last good pair is served.
#[derive(Clone, Debug)]
pub struct ServerTls(Arc<ServerConfig>);

impl ServerTls {
    /// Fails if the files cannot be used as they are now.
    pub fn open(directory: impl Into<PathBuf>) -> io::Result<Self> {
        let builder = ServerConfig::builder_with_provider(ring()).with_safe_default_protocol_versions();
        let builder = builder.map_err(io::Error::other)?.with_no_client_auth();
        Ok(Self(Arc::new(builder.with_cert_resolver(Arc::new(ReloadingCertificate::open(directory.into())?)))))
    }

    pub fn config(&self) -> Arc<ServerConfig> {
        Arc::clone(&self.0)
    }
}

#[derive(Debug)]
struct ReloadingCertificate {
    directory: PathBuf,
    loaded: Mutex<LoadedPair>,
}

#[derive(Debug)]
struct LoadedPair {
    pair: Arc<CertifiedKey>,
    checked: Instant,
    /// Kept so that each error is logged once.
    last_error: Option<String>,
}

impl ReloadingCertificate {
    fn open(directory: PathBuf) -> io::Result<Self> {
        let loaded = LoadedPair { pair: load(&directory)?, checked: Instant::now(), last_error: None };
        Ok(Self { directory, loaded: Mutex::new(loaded) })
    }

    fn current(&self) -> Arc<CertifiedKey> {
        let mut loaded = self.loaded.lock();
        if loaded.checked.elapsed() >= RECHECK {
            loaded.checked = Instant::now();
            match load(&self.directory).map_err(|error| error.to_string()) {
                Ok(pair) => {
                    if pair.cert != loaded.pair.cert {
                        tracing::info!(directory = %self.directory.display(), "serving a new TLS certificate");
                    }
                    (loaded.pair, loaded.last_error) = (pair, None);
                }
                Err(error) if loaded.last_error.as_ref() == Some(&error) => {}
                Err(error) => {
                    tracing::warn!(%error, "keeping the old TLS certificate");
                    loaded.last_error = Some(error);
                }
            }
        }
        Arc::clone(&loaded.pair)
    }
}

impl ResolvesServerCert for ReloadingCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

fn load(directory: &Path) -> io::Result<Arc<CertifiedKey>> {
    let (chain, key) = identity(directory)?;
    CertifiedKey::from_der(chain, key, &ring()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => unusable(directory)("tls.key is not the key of tls.crt".to_owned()),
        error => unusable(directory)(error.to_string()),
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rustls::pki_types::CertificateDer;

    use super::*;

    fn issue(directory: &Path) -> CertificateDer<'static> {
        let issued = rcgen::generate_simple_self_signed(["pcscf.example.com".to_owned()]).unwrap();
        fs::write(directory.join("tls.crt"), issued.cert.pem()).unwrap();
        fs::write(directory.join("tls.key"), issued.signing_key.serialize_pem()).unwrap();
        issued.cert.der().clone()
    }

    async fn served_next(files: &ReloadingCertificate) -> CertificateDer<'static> {
        tokio::time::advance(RECHECK).await;
        files.current().cert[0].clone()
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_pair_is_served_after_a_second() {
        let directory = tempfile::tempdir().unwrap();
        let old = issue(directory.path());
        let files = ReloadingCertificate::open(directory.path().into()).unwrap();
        let new = issue(directory.path());
        assert_eq!(files.current().cert, [old]);
        assert_eq!(served_next(&files).await, new);
    }

    #[tokio::test(start_paused = true)]
    async fn an_unusable_new_pair_leaves_the_old_one_in_service() {
        let directory = tempfile::tempdir().unwrap();
        let (old, key) = (issue(directory.path()), directory.path().join("tls.key"));
        let (files, old_key) = (ReloadingCertificate::open(directory.path().into()).unwrap(), fs::read(&key).unwrap());

        let (new, new_key) = (issue(directory.path()), fs::read(&key).unwrap());
        fs::write(&key, old_key).unwrap();
        assert_eq!(served_next(&files).await, old, "halfway through a renewal");
        fs::remove_file(&key).unwrap();
        assert_eq!(served_next(&files).await, old);
        fs::write(&key, new_key).unwrap();
        assert_eq!(served_next(&files).await, new);
    }

    #[test]
    fn unusable_files_are_named_at_the_start() {
        let directory = tempfile::tempdir().unwrap();
        let (key, error) = (directory.path().join("tls.key"), || ServerTls::open(directory.path()).unwrap_err());
        assert!(error().to_string().contains("tls.crt: "));
        issue(directory.path());
        let old_key = fs::read(&key).unwrap();
        issue(directory.path());
        fs::write(&key, old_key).unwrap();
        assert!(error().to_string().ends_with("tls.key is not the key of tls.crt"));
        fs::write(&key, "secret").unwrap();
        assert!(error().to_string().ends_with("tls.key: no private key in PEM form"));
    }
}
