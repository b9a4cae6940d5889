//! The cluster's certificate authority, and the mutual TLS that every connection uses.
//!
//! Peers are found by address, which changes, so every certificate is made out to [`SERVER_NAME`]. What a peer may do
//! follows from the [`Role`] in its subject.

mod term;
mod verifier;

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, CommonState, RootCertStore, ServerConfig};
use time::OffsetDateTime;
use x509_parser::certificate::X509Certificate;

use self::term::FOR_EVER;
pub use self::term::Term;
use self::verifier::Verifier;

pub const SERVER_NAME: &str = "drover";
pub const CA_FILE: &str = "ca.crt";
pub const CERT_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";
pub const CERT_LIFETIME: Duration = Duration::from_secs(365 * 86_400);
const AUTHORITY_NAME: &str = "Drover authority";
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot use {path}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error("bad certificate or key: {0}")]
    Invalid(String),
}

fn invalid(cause: impl ToString) -> TlsError {
    TlsError::Invalid(cause.to_string())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Operator,
    Agent,
    /// The CSI controller and the command line.
    Admin,
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Operator => "operator",
            Self::Agent => "agent",
            Self::Admin => "admin",
        }
    }

    /// The role in the certificate that the other end of `connection` showed.
    pub fn of_peer(connection: &CommonState) -> Option<Self> {
        let (_, cert) = x509_parser::parse_x509_certificate(connection.peer_certificates()?.first()?).ok()?;
        let name = cert.subject().iter_common_name().next()?.as_str().ok()?;
        [Self::Operator, Self::Agent, Self::Admin].into_iter().find(|role| role.as_str() == name)
    }

    /// Fails unless the other end of `connection` has this role.
    pub fn require(self, connection: &CommonState) -> io::Result<()> {
        if Self::of_peer(connection) == Some(self) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::PermissionDenied, format!("the peer is no Drover {}", self.as_str())))
    }
}

fn params(name: &str, alt_names: Vec<String>, until: u64) -> Result<CertificateParams, TlsError> {
    let mut params = CertificateParams::new(alt_names).map_err(invalid)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = OffsetDateTime::UNIX_EPOCH;
    params.not_after = params.not_before + Duration::from_secs(until.min(FOR_EVER));
    Ok(params)
}

fn inspect<T>(pem: &str, look: impl FnOnce(&X509Certificate<'_>) -> T) -> Result<T, TlsError> {
    let der = CertificateDer::from_pem_slice(pem.as_bytes()).map_err(invalid)?;
    Ok(look(&x509_parser::parse_x509_certificate(&der).map_err(invalid)?.1))
}

/// The certificate authority, in PEM.
#[derive(Clone)]
pub struct Authority {
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn generate() -> Result<Self, TlsError> {
        Self::with_key(KeyPair::generate().map_err(invalid)?)
    }

    /// The same authority, valid at any time, if it is one that an earlier release made for 30 years. One that was
    /// made elsewhere stays as it is.
    pub fn extended(&self) -> Result<Option<Self>, TlsError> {
        let is_ours = |cert: &X509Certificate<'_>| cert.subject().to_string() == format!("CN={AUTHORITY_NAME}");
        if !inspect(&self.cert, |cert| is_ours(cert) && Term::validity(cert).until < FOR_EVER)? {
            return Ok(None);
        }
        Self::with_key(KeyPair::from_pem(&self.key).map_err(invalid)?).map(Some)
    }

    fn with_key(key: KeyPair) -> Result<Self, TlsError> {
        let mut params = params(AUTHORITY_NAME, Vec::new(), FOR_EVER)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::DigitalSignature];
        Ok(Self { cert: params.self_signed(&key).map_err(invalid)?.pem(), key: key.serialize_pem() })
    }

    /// Reads the authority kept in `dir`, making it first if there is none.
    pub fn load_or_generate(dir: &Path) -> Result<Self, TlsError> {
        // The certificate is written last, so where it exists the key does too.
        if dir.join(CERT_FILE).exists() {
            return Ok(Self { cert: read(dir, CERT_FILE)?, key: read(dir, KEY_FILE)? });
        }
        let authority = Self::generate()?;
        write(dir, KEY_FILE, &authority.key)?;
        write(dir, CERT_FILE, &authority.cert)?;
        Ok(authority)
    }

    /// `alt_names` are host names or addresses beside [`SERVER_NAME`], for clients that are not ours.
    pub fn issue(&self, role: Role, alt_names: &[String], lifetime: Duration) -> Result<Identity, TlsError> {
        self.issue_for(role, alt_names, Term::after(None, SystemTime::now(), lifetime))
    }

    /// The term of the certificate that should take the place of `old`, unless that can stay.
    pub fn renewal(&self, old: Option<&Identity>, lifetime: Duration) -> Option<Term> {
        let now = SystemTime::now();
        let usable = old.filter(|old| old.ca == self.cert && old.configs().is_ok());
        let written = usable.and_then(|old| inspect(&old.cert, Term::written_in).ok().flatten());
        let is_due = written.is_none_or(|term| term.is_due(now, lifetime));
        is_due.then(|| Term::after(old.and_then(|old| old.term().ok()), now, lifetime))
    }

    pub fn issue_for(&self, role: Role, alt_names: &[String], term: Term) -> Result<Identity, TlsError> {
        // etcd and the API server check these, and go by their own clocks alone. They are renewed all the same.
        let until = if role == Role::Operator { FOR_EVER } else { term.until };
        let issuer_key = KeyPair::from_pem(&self.key).map_err(invalid)?;
        let issuer = Issuer::from_ca_cert_pem(&self.cert, issuer_key).map_err(invalid)?;
        let mut params = params(role.as_str(), [&[SERVER_NAME.to_owned()], alt_names].concat(), until)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate().map_err(invalid)?;
        params.serial_number = Some(term.serial(key.public_key_raw().last_chunk::<8>().unwrap_or(&[0; 8])).into());
        let cert = params.signed_by(&key, &issuer).map_err(invalid)?;
        Ok(Identity { ca: self.cert.clone(), cert: cert.pem(), key: key.serialize_pem() })
    }
}

/// What one process shows and trusts, in PEM. On disk it is laid out as a Kubernetes TLS Secret is.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl Identity {
    pub fn load(dir: &Path) -> Result<Self, TlsError> {
        Ok(Self { ca: read(dir, CA_FILE)?, cert: read(dir, CERT_FILE)?, key: read(dir, KEY_FILE)? })
    }

    pub fn save(&self, dir: &Path) -> Result<(), TlsError> {
        write(dir, CA_FILE, &self.ca)?;
        write(dir, KEY_FILE, &self.key)?;
        write(dir, CERT_FILE, &self.cert)
    }

    pub fn expiry(&self) -> Result<SystemTime, TlsError> {
        Ok(UNIX_EPOCH + Duration::from_secs(self.term()?.until))
    }

    pub fn term(&self) -> Result<Term, TlsError> {
        inspect(&self.cert, |cert| Term::written_in(cert).unwrap_or_else(|| Term::validity(cert)))
    }

    fn configs(&self) -> Result<(Arc<ClientConfig>, Arc<ServerConfig>), TlsError> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
        let mut provider = rustls::crypto::ring::default_provider();
        // The fastest suite wherever the processor has AES instructions.
        provider.cipher_suites = vec![rustls::crypto::ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        // X25519 is as strong as that suite, and many times quicker than P-384, which a server would prefer.
        provider.kx_groups.retain(|group| group.name() != rustls::NamedGroup::secp384r1);
        let provider = Arc::new(provider);
        let mut roots = RootCertStore::empty();
        for ca in CertificateDer::pem_slice_iter(self.ca.as_bytes()) {
            roots.add(ca.map_err(invalid)?).map_err(invalid)?;
        }
        let roots = Arc::new(roots);
        let chain = vec![CertificateDer::from_pem_slice(self.cert.as_bytes()).map_err(invalid)?];
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(invalid)?;
        let (versions, since) = ([&rustls::version::TLS13], self.term()?.since);

        let inner = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier = Arc::new(Verifier { inner: inner.map_err(invalid)?, since });
        let client = ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions);
        let client = client.map_err(invalid)?.dangerous().with_custom_certificate_verifier(verifier);
        let client = client.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(invalid)?;

        let inner = WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build().map_err(invalid)?;
        let server = ServerConfig::builder_with_provider(provider).with_protocol_versions(&versions);
        let server = server.map_err(invalid)?.with_client_cert_verifier(Arc::new(Verifier { inner, since }));
        let mut server = server.with_single_cert(chain, key).map_err(invalid)?;
        // With no resumption, every connection has its certificate checked.
        server.send_tls13_tickets = 0;
        Ok((Arc::new(client), Arc::new(server)))
    }
}

fn read(dir: &Path, name: &str) -> Result<String, TlsError> {
    let path = dir.join(name);
    fs::read_to_string(&path).map_err(|cause| TlsError::File { path, cause })
}

fn write(dir: &Path, name: &str, text: &str) -> Result<(), TlsError> {
    let (path, draft) = (dir.join(name), dir.join(format!(".{name}.new")));
    let attempt = || {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let mut file = fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        fs::File::open(dir)?.sync_all()
    };
    attempt().map_err(|cause| TlsError::File { path, cause })
}

struct Loaded {
    identity: Identity,
    configs: (Arc<ClientConfig>, Arc<ServerConfig>),
    checked: Instant,
}

/// A process's current identity. New connections pick up a renewed one, with no restart.
#[derive(Clone)]
pub struct Credentials {
    dir: Option<Arc<Path>>,
    loaded: Arc<Mutex<Loaded>>,
}

impl Credentials {
    pub fn new(identity: Identity) -> Result<Self, TlsError> {
        let loaded = Loaded { configs: identity.configs()?, identity, checked: Instant::now() };
        Ok(Self { dir: None, loaded: Arc::new(Mutex::new(loaded)) })
    }

    /// Follows the files in `dir`.
    pub fn watch(dir: &Path) -> Result<Self, TlsError> {
        Ok(Self { dir: Some(dir.into()), ..Self::new(Identity::load(dir)?)? })
    }

    pub fn replace(&self, identity: Identity) -> Result<(), TlsError> {
        if self.loaded.lock().identity != identity {
            *self.loaded.lock() = Loaded { configs: identity.configs()?, identity, checked: Instant::now() };
        }
        Ok(())
    }

    fn configs(&self) -> (Arc<ClientConfig>, Arc<ServerConfig>) {
        let due = self.loaded.lock().checked.elapsed() >= RELOAD_INTERVAL;
        if let Some(dir) = self.dir.as_ref().filter(|_| due) {
            self.loaded.lock().checked = Instant::now();
            // Files caught halfway through a renewal do not match; the next look finds them whole.
            if let Err(error) = Identity::load(dir).and_then(|identity| self.replace(identity)) {
                tracing::warn!(%error, "keeping the certificate already loaded");
            }
        }
        self.loaded.lock().configs.clone()
    }

    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.configs().0
    }

    pub fn server_config(&self) -> Arc<ServerConfig> {
        self.configs().1
    }
}

pub fn server_name() -> ServerName<'static> {
    ServerName::try_from(SERVER_NAME).expect("a valid host name")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_authority_of_30_years_is_extended_once_and_keeps_its_name_and_key() {
        let key = KeyPair::generate().unwrap();
        let made = |name| Authority {
            cert: params(name, Vec::new(), 1 << 31).unwrap().self_signed(&key).unwrap().pem(),
            key: key.serialize_pem(),
        };
        let (old, new) = (made(AUTHORITY_NAME), made(AUTHORITY_NAME).extended().unwrap().unwrap());
        let identify = |cert: &X509Certificate<'_>| [cert.subject().as_raw(), cert.public_key().raw].concat();
        assert_eq!(inspect(&old.cert, identify).unwrap(), inspect(&new.cert, identify).unwrap());
        assert_eq!(inspect(&new.cert, Term::validity).unwrap(), Term { since: 0, until: FOR_EVER });
        assert!(new.extended().unwrap().is_none() && made("A user's own").extended().unwrap().is_none());
    }

    #[test]
    fn what_etcd_and_the_api_server_check_is_valid_at_any_time_and_has_a_term() {
        let term = Term { since: 1 << 30, until: 1 << 33 };
        let identity = Authority::generate().unwrap().issue_for(Role::Operator, &[], term).unwrap();
        assert_eq!(inspect(&identity.cert, Term::validity).unwrap(), Term { since: 0, until: FOR_EVER });
        assert_eq!(identity.term().unwrap(), term);
    }
}
