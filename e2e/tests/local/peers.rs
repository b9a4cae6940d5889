//! What an agent does with requests that are malformed, out of place, or not its caller's to make.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use drover_e2e::{Cluster, MIB, Member, PATIENCE, files, memory_bytes};
use drover_model::{BlockId, Tier, VolumeId};
use drover_proto::frame;
use drover_proto::peer::{Cause, Link, Open, Pace, Pieces, Reply, Request, backup};
use drover_proto::tls::{self, Credentials};
use rustls::{ClientConnection, StreamOwned};

fn credentials(cluster: &Cluster, role: &str) -> Credentials {
    Credentials::watch(&cluster.home(Member::Operator).join("tls").join(role)).unwrap()
}

fn open(len: u32) -> Request {
    let (block, volume) = (BlockId(u64::MAX - 1), VolumeId(u64::MAX));
    Request::Open(Open { block, volume, pool: "default".into(), tiers: vec![Tier::Ssd, Tier::Hdd], len, owed: true })
}

fn read(offset: u32, len: u32) -> Request {
    Request::Read { block: BlockId(u64::MAX - 1), offset, len, pace: Pace::Foreground }
}

/// The append of `123456789`, whose CRC32C is well known.
fn append(offset: u32, len: u32, sum: u32) -> Request {
    Request::Append(Pieces { offset, len, sums: vec![0xe306_9283 ^ sum] })
}

#[test]
fn a_bad_request_is_refused_with_its_cause() {
    let cluster = Cluster::builder().nodes(1).start();
    for (role, requests, cause) in [
        ("agent", vec![read(1, 16_384)], "whole pieces"),
        ("agent", vec![read(0, 1 << 30)], "whole pieces"),
        ("agent", vec![read(0xffff_c000, 16_384)], "whole pieces"),
        ("agent", vec![Request::Seal], "out of place"),
        ("agent", vec![open(u32::MAX)], "cannot be"),
        ("agent", vec![open(4096), append(0, u32::MAX, 0)], "too many"),
        ("agent", vec![open(4096), append(5, 9, 0)], "ends at 0"),
        ("agent", vec![open(4), append(0, 9, 0)], "room for 4"),
        ("agent", vec![open(4096), append(0, 9, 1)], "do not match"),
        ("agent", vec![Request::ListBackups], "out of place"),
        ("admin", vec![read(0, 16_384)], "only an agent"),
        ("admin", vec![Request::PutBackup("../blocks/1".into())], "no name"),
    ] {
        let mut link = Link::connect(cluster.address(1, "listen"), &credentials(&cluster, role)).unwrap();
        let mut replies = requests.iter().map(|request| {
            link.send(request, if let Request::Append(_) = request { b"123456789" } else { b"" }).unwrap();
            link.receive::<Reply>().unwrap()
        });
        let refused = replies.find_map(|reply| if let Reply::Refused(refusal) = reply { Some(refusal) } else { None });
        let refusal = refused.unwrap_or_else(|| panic!("{requests:?} was not refused"));
        assert!(refusal.cause == Cause::Invalid && refusal.message.contains(cause), "{requests:?}: {refusal:?}");
    }
}

#[test]
fn mangled_conversations_end_and_leave_the_agent_small_and_sound() {
    let cluster = Cluster::builder().nodes(1).start();
    let (pid, config) = (cluster.pid(1), credentials(&cluster, "agent").client_config());
    let mut sound = Vec::new();
    for request in [open(4096), append(0, 9, 0), Request::Sync, Request::Seal, read(0, 16_384)] {
        sound.extend(frame::encode(&request).unwrap());
        sound.extend(if let Request::Append(_) = request { &b"123456789"[..] } else { b"" });
    }
    for seed in 0..400 {
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), sound.clone());
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => bytes.truncate(at + 1),
                1 => bytes[at] = rng.u8(..),
                2 => bytes[at] ^= 1 << rng.u8(..8),
                // The start of a list, a map or a string of four billion items.
                _ => drop(bytes.splice(at..at, [0xdb + 2 * rng.u8(..3), 255, 255, 255, 255])),
            }
        }
        let socket = TcpStream::connect(cluster.address(1, "listen")).unwrap();
        socket.set_read_timeout(Some(PATIENCE / 4)).unwrap();
        socket.set_nodelay(true).unwrap();
        let mut stream = StreamOwned::new(ClientConnection::new(config.clone(), tls::server_name()).unwrap(), socket);
        stream.write_all(&bytes).unwrap();
        stream.conn.send_close_notify();
        let ended = stream.flush().and_then(|()| stream.read_to_end(&mut Vec::new()));
        assert!(!ended.is_err_and(|error| error.kind() == ErrorKind::WouldBlock), "seed {seed} got no end");
    }
    assert!(cluster.pid(1) == pid && !cluster.log(1).contains("panicked"));
    assert!(memory_bytes(pid, "VmHWM") < 128 * MIB);
    files::write_synced(&cluster.mount(1).join("file"), 1, MIB);
    files::check(&cluster.mount(1).join("file"), 1, MIB);
}

#[test]
fn a_backup_of_the_catalog_is_kept_across_a_restart_until_it_is_removed() {
    let cluster = Cluster::builder().nodes(1).start();
    let (agent, admin, bytes) =
        (cluster.address(1, "listen"), credentials(&cluster, "admin"), files::content(1, 700_001));
    backup::put(agent, &admin, "mine", &mut &bytes[..]).unwrap();
    cluster.kill(1);
    cluster.wait_ready(1);
    assert!(backup::list(agent, &admin).unwrap().contains(&("mine".into(), 700_001)));
    let mut found = Vec::new();
    backup::get(agent, &admin, "mine", &mut found).unwrap();
    assert!(found == bytes);
    backup::remove(agent, &admin, "mine").unwrap();
    assert_eq!(backup::get(agent, &admin, "mine", &mut found).unwrap_err().kind(), ErrorKind::NotFound);
}
