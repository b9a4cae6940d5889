//! The usual checks of a peer's certificate, made at a time that a wrong clock cannot move past its end.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::Term;

#[derive(Debug)]
pub struct Verifier<V: ?Sized> {
    pub inner: Arc<V>,
    /// The start of this process's own [`Term`].
    pub since: u64,
}

impl<V: ?Sized> Verifier<V> {
    fn time_for(&self, peer: &CertificateDer<'_>, now: UnixTime) -> UnixTime {
        let begins = x509_parser::parse_x509_certificate(peer).map_or(0, |(_, cert)| Term::validity(&cert).since);
        UnixTime::since_unix_epoch(Duration::from_secs(now.as_secs().min(self.since).max(begins)))
    }
}

/// The methods that both traits have, and that time has no part in.
macro_rules! signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            cert: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.inner.verify_tls12_signature(message, cert, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            cert: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.inner.verify_tls13_signature(message, cert, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.inner.supported_verify_schemes()
        }
    };
}

impl<V: ServerCertVerifier + ?Sized> ServerCertVerifier for Verifier<V> {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.inner.verify_server_cert(peer, intermediates, name, ocsp, self.time_for(peer, now))
    }

    signatures!();
}

impl<V: ClientCertVerifier + ?Sized> ClientCertVerifier for Verifier<V> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.inner.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.inner.verify_client_cert(peer, intermediates, self.time_for(peer, now))
    }

    signatures!();
}
