//! Certificates outlive a step of the clock.

use std::fs;
use std::time::Duration;

use drover_e2e::{Cluster, CommandExt, MIB, Member, files};
use drover_proto::tls::{Authority, Credentials, Identity, Role, Term};

use crate::tls::visit;

/// Needs new connections between every pair of processes, and from a command whose clock is off by `offset`.
fn assert_works(cluster: &Cluster, seed: u64, offset: &str) {
    let [a, b] = cluster.mounts().map(|mount| mount.join(seed.to_string()));
    files::write_synced(&a, seed, MIB);
    files::check(&b, seed, MIB);
    files::write_synced(&b, seed + 1, MIB);
    cluster.drover_at(offset, &["status"]).succeeds();
}

#[test]
fn a_cluster_starts_whatever_the_time_is_and_was() {
    let cluster = Cluster::builder().nodes(2).prepare();
    for (seed, offset) in (0..).zip(["+8h", "+0", "+40y", "-20y"]) {
        cluster.start_again_at(offset);
        assert_works(&cluster, seed, "+0");
        cluster.stop();
    }
}

#[test]
fn processes_whose_clocks_are_years_apart_work_together_and_refuse_strangers() {
    let cluster = Cluster::builder().nodes(2).start();
    cluster.stop();
    cluster.detach_clocks(cluster.members());
    cluster.start_again();
    let home = cluster.home(Member::Operator);
    let (first, authority) = (Identity::load(&home.join("tls/agent")).unwrap(), home.join("ca"));
    let authority = Authority::load_or_generate(&authority).unwrap();
    let since = first.term().unwrap().since;
    let retired = authority.issue_for(Role::Agent, &[], Term { since: 0, until: since - 86_400 }).unwrap();
    let foreign = Authority::generate().unwrap().issue(Role::Agent, &[], Duration::MAX).unwrap();
    let visit = |member, identity: &Identity| {
        let credentials = Credentials::new(Identity { ca: first.ca.clone(), ..identity.clone() }).unwrap();
        visit(cluster.address(member, "listen"), credentials.client_config())
    };

    for (seed, offsets) in (0..).zip([["+5y", "-5y", "+0"], ["-5y", "+0", "+40y"]]) {
        for (member, offset) in cluster.members().zip(offsets) {
            cluster.set_clock(member, offset);
            cluster.kill(member);
            cluster.wait_ready(member);
        }
        assert_works(&cluster, seed, offsets[1]);
        for (member, offset) in cluster.members().zip(offsets) {
            assert_eq!(visit(member, &first), Ok(()), "{member} refuses a holder that has yet to see its renewal");
            assert!(visit(member, &foreign).is_err(), "{member}");
            assert!(visit(member, &retired).is_err() || offset.starts_with('-'), "{member}");
        }
    }
    assert_ne!(fs::read_to_string(home.join("tls/agent/tls.crt")).unwrap(), first.cert, "nothing was renewed");
}
