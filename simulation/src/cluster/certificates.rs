//! Certificates with Ed25519 keys. With the keys that the operator makes, handshakes would take most of a run's time.

use drover_proto::tls::{Credentials, Identity, Role, SERVER_NAME};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PKCS_ED25519};

/// Of the operator, an agent and an administrator.
pub fn issue() -> anyhow::Result<[Identity; 3]> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate_for(&PKCS_ED25519)?)?;
    let issue = |role: Role| {
        let (mut params, key) = (CertificateParams::new([SERVER_NAME.into()])?, KeyPair::generate_for(&PKCS_ED25519)?);
        params.distinguished_name.push(DnType::CommonName, role.as_str());
        let cert = params.signed_by(&key, &authority)?.pem();
        anyhow::Ok(Identity { ca: authority.pem(), cert, key: key.serialize_pem() })
    };
    Ok([issue(Role::Operator)?, issue(Role::Agent)?, issue(Role::Admin)?])
}

/// Each process needs its own, since they have a lock that one could die holding.
pub fn load(identity: &Identity) -> Credentials {
    Credentials::new(identity.clone()).expect("a sound certificate")
}
