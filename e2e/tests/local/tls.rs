//! A peer without a certificate from the cluster's authority gets nothing.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use drover_e2e::{Cluster, Member, PATIENCE};
use drover_proto::tls::{self, Authority, CERT_LIFETIME, Credentials, Identity, Role};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

/// What the server sends to a client that shakes hands, and then says that it has nothing to ask.
pub fn visit(address: SocketAddr, config: Arc<ClientConfig>) -> Result<(), rustls::Error> {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut stream = StreamOwned::new(ClientConnection::new(config, tls::server_name()).unwrap(), socket);
    stream.conn.complete_io(&mut stream.sock).unwrap();
    stream.sock.shutdown(std::net::Shutdown::Write).ok();
    match stream.read(&mut [0]).map_err(io::Error::downcast::<rustls::Error>) {
        Err(Ok(refusal)) => Err(refusal),
        _ => Ok(()),
    }
}

#[test]
fn only_a_certificate_from_the_cluster_opens_a_port() {
    let cluster = Cluster::builder().nodes(1).start();
    let ours = Identity::load(&cluster.home(Member::Operator).join("tls/agent")).unwrap();
    let foreign = Authority::generate().unwrap().issue(Role::Agent, &[], CERT_LIFETIME).unwrap();
    let foreign = Credentials::new(Identity { ca: ours.ca.clone(), ..foreign }).unwrap().client_config();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ours.ca.as_bytes()).unwrap()).unwrap();
    let anonymous = ClientConfig::builder_with_provider(foreign.crypto_provider().clone());
    let anonymous = anonymous.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let anonymous = Arc::new(anonymous.with_no_client_auth());

    for address in cluster.members().map(|member| cluster.address(member, "listen")) {
        assert_eq!(visit(address, Credentials::new(ours.clone()).unwrap().client_config()), Ok(()));
        for config in [&foreign, &anonymous] {
            assert!(matches!(visit(address, config.clone()), Err(rustls::Error::AlertReceived(_))), "{address}");
        }
        let (mut plain, mut answer) = (TcpStream::connect(address).unwrap(), Vec::new());
        plain.set_read_timeout(Some(PATIENCE)).unwrap();
        plain.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
        plain.read_to_end(&mut answer).ok();
        const ALERT: u8 = 21;
        assert!(matches!(answer[..], [] | [ALERT, _, _, _, _, _, _]), "{address} answered {answer:?}");
    }
}
