//! The etcd engine, and the bundled etcd's membership, against three real members with mutual TLS on loopback.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use drover_catalog::engine::member::{Member, Start, prepare_member};
use drover_catalog::engine::{Embedded, EngineError, Etcd, EtcdConfig, WriteBatch};
use drover_catalog::{Backup, Catalog, Engine};
use drover_model::{Ino, Kind};
use drover_proto::session::Level;
use drover_proto::tls::{Authority, Role};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

use crate::client::{Client, ROOT};
use crate::engines::conform;
use crate::rig::{DEADLINE, backup_bytes, config, paths, request};

struct Cluster {
    dir: TempDir,
    members: Vec<Member>,
    children: Vec<Option<Child>>,
    flags: &'static [&'static str],
    runtime: Runtime,
}

fn program() -> PathBuf {
    let cache = || std::env::home_dir().unwrap_or_default().join(".cache/kube-programs");
    let path = std::env::var_os("KUBE_BIN").map_or_else(cache, PathBuf::from).join("etcd");
    assert!(path.exists(), "{} is missing: `make test` builds it", path.display());
    path
}

impl Cluster {
    fn start(size: usize, flags: &'static [&'static str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let identity = Authority::generate().unwrap().issue(Role::Operator, &["127.0.0.1".into()], 10 * DEADLINE);
        identity.unwrap().save(&dir.path().join("tls")).unwrap();
        let ports: Vec<_> = (0..2 * size).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap()).collect();
        let url = |index: usize| format!("https://{}", ports[index].local_addr().unwrap());
        let member =
            |index| Member { name: format!("m{index}"), peer_url: url(2 * index), client_url: url(2 * index + 1) };
        let members = (0..size).map(member).collect();
        drop(ports);
        let mut cluster =
            Self { dir, members, children: (0..size).map(|_| None).collect(), flags, runtime: Runtime::new().unwrap() };
        // In turn, so that the third finds a quorum without it.
        (0..size).for_each(|index| _ = cluster.run(index, true));
        cluster.wait_until_all_serve();
        cluster
    }

    fn data(&self, index: usize) -> PathBuf {
        self.dir.path().join(&self.members[index].name)
    }

    fn prepare(&self, index: usize, may_bootstrap: bool, limit: Duration) -> Option<Start> {
        let (data, tls) = (self.data(index), self.dir.path().join("tls"));
        let prepare = prepare_member(&self.members[index].name, &self.members, &data, Some(&tls), may_bootstrap);
        self.runtime.block_on(async { tokio::time::timeout(limit, prepare).await }).ok().map(Result::unwrap)
    }

    /// Starts a member as its pod does.
    fn run(&mut self, index: usize, may_bootstrap: bool) -> Start {
        let start = self.prepare(index, may_bootstrap, DEADLINE).expect("the member cannot join");
        let Member { name, peer_url, client_url } = &self.members[index];
        let mut command = Command::new(program());
        command.args(["--name", name, "--initial-cluster", &start.initial_cluster, "--log-level", "error"]);
        command.args(["--initial-cluster-state", if start.existing { "existing" } else { "new" }]);
        command.args(["--listen-peer-urls", peer_url, "--initial-advertise-peer-urls", peer_url]);
        command.args(["--listen-client-urls", client_url, "--advertise-client-urls", client_url]);
        for side in ["", "peer-"] {
            command.arg(format!("--{side}client-cert-auth"));
            for (flag, file) in [("cert", "tls.crt"), ("key", "tls.key"), ("trusted-ca", "ca.crt")] {
                command.arg(format!("--{side}{flag}-file")).arg(self.dir.path().join("tls").join(file));
            }
        }
        let log = File::create(self.dir.path().join(format!("{name}.log"))).unwrap();
        self.children[index] =
            Some(command.args(self.flags).arg("--data-dir").arg(self.data(index)).stderr(log).spawn().unwrap());
        start
    }

    fn kill(&mut self, index: usize) {
        if let Some(mut child) = self.children[index].take() {
            child.kill().and_then(|()| child.wait()).unwrap();
        }
    }

    fn config(&self, prefix: &str) -> EtcdConfig {
        let endpoints = self.members.iter().map(|member| member.client_url.clone()).collect();
        EtcdConfig {
            endpoints,
            tls_dir: Some(self.dir.path().join("tls")),
            prefix: prefix.into(),
            give_up: DEADLINE,
            maintenance: None,
        }
    }

    fn engine(&self) -> Etcd {
        Etcd::new(self.config("/drover/")).unwrap()
    }

    fn wait_until_all_serve(&self) {
        for member in &self.members {
            let alone =
                Etcd::new(EtcdConfig { endpoints: vec![member.client_url.clone()], ..self.config("/") }).unwrap();
            if let Err(error) = alone.scan("a".."b", 1) {
                panic!("{error}\n{:?}", fs::read_to_string(self.dir.path().join(format!("{}.log", member.name))));
            }
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|index| self.kill(index));
    }
}

/// Stands before one member. It counts the answers, and can lose them.
struct Proxy {
    url: String,
    answers: AtomicUsize,
    is_deaf: AtomicBool,
}

impl Proxy {
    fn start(cluster: &Cluster, index: usize) -> Arc<Self> {
        let listener = cluster.runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        let proxy = Arc::new(Self { url, answers: 0.into(), is_deaf: false.into() });
        let (serving, target) = (proxy.clone(), cluster.members[index].client_url.replace("https://", ""));
        cluster.runtime.spawn(async move {
            while let Ok((engine, _)) = listener.accept().await {
                tokio::spawn(serving.clone().relay(engine, target.clone()));
            }
        });
        proxy
    }

    async fn relay(self: Arc<Self>, engine: TcpStream, target: String) -> std::io::Result<()> {
        let etcd = TcpStream::connect(target).await?;
        engine.set_nodelay(true).and(etcd.set_nodelay(true))?;
        let ((mut from_engine, mut to_engine), (mut from_etcd, mut to_etcd)) = (engine.into_split(), etcd.into_split());
        tokio::spawn(async move { tokio::io::copy(&mut from_engine, &mut to_etcd).await });
        let mut buffer = [0; 4096];
        while let len @ 1.. = from_etcd.read(&mut buffer).await? {
            if !self.is_deaf.load(Ordering::SeqCst) {
                self.answers.fetch_add(1, Ordering::SeqCst);
                to_engine.write_all(&buffer[..len]).await?;
            }
        }
        Ok(())
    }
}

#[test]
fn engines_that_start_at_different_members_all_turn_to_one() {
    let cluster = Cluster::start(3, &[]);
    let proxies = [0, 1, 2].map(|index| Proxy::start(&cluster, index));
    let engines = [0, 1, 2].map(|first| {
        let endpoints = (0..3).map(|nth| proxies[(first + nth) % 3].url.clone()).collect();
        let engine = Etcd::new(EtcdConfig { endpoints, ..cluster.config(&format!("/{first}/")) }).unwrap();
        engine.take_over().unwrap();
        engine
    });
    let deadline = Instant::now() + DEADLINE;
    loop {
        engines.iter().for_each(|engine| engine.commit(&WriteBatch::put("a", vec![1])).unwrap());
        if proxies.iter().filter(|proxy| proxy.answers.swap(0, Ordering::SeqCst) > 0).count() == 1 {
            break;
        }
        assert!(Instant::now() < deadline, "commits still go through a member that does not lead");
    }
}

#[test]
fn the_etcd_engine_conforms_and_keeps_to_its_prefix() {
    let cluster = Cluster::start(3, &[]);
    let neighbour = Etcd::new(cluster.config("/drover-2/")).unwrap();
    neighbour.take_over().unwrap();
    neighbour.commit(&WriteBatch::put("a/1", vec![1])).unwrap();
    conform(|| cluster.engine());
    assert_eq!((neighbour.confirm(), neighbour.scan("".."~", 10).unwrap().len()), (Ok(()), 1));

    let stranger = cluster.dir.path().join("stranger");
    let mut identity = Authority::generate().unwrap().issue(Role::Operator, &[], DEADLINE).unwrap();
    identity.ca = fs::read_to_string(cluster.dir.path().join("tls/ca.crt")).unwrap();
    identity.save(&stranger).unwrap();
    let outsider =
        Etcd::new(EtcdConfig { tls_dir: Some(stranger), give_up: Duration::ZERO, ..cluster.config("/drover/") });
    assert!(matches!(outsider.unwrap().take_over(), Err(EngineError::Failed(_))));
}

#[test]
fn a_commit_whose_answer_is_lost_happens_once_and_succeeds() {
    let cluster = Cluster::start(1, &[]);
    let proxy = Proxy::start(&cluster, 0);
    let endpoints = vec![proxy.url.clone(), cluster.members[0].client_url.clone()];
    let (engine, witness) =
        (Etcd::new(EtcdConfig { endpoints, ..cluster.config("/drover/") }).unwrap(), cluster.engine());
    engine.take_over().unwrap();
    proxy.is_deaf.store(true, Ordering::SeqCst);
    engine.commit(&WriteBatch::put("a", vec![1])).unwrap();
    engine.commit(&WriteBatch::put("b", vec![2])).unwrap();
    assert_eq!(witness.scan("".."~", 10).unwrap(), [("a".into(), vec![1]), ("b".into(), vec![2])]);
}

#[test]
fn sessions_go_on_while_each_member_is_lost_and_a_wiped_one_rejoins() {
    let mut cluster = Cluster::start(3, &[]);
    let runtime = Runtime::new().unwrap();
    let catalog = runtime.block_on(Catalog::open(Arc::new(cluster.engine()), config())).unwrap();
    let volume = runtime.block_on(catalog.create_volume(request("v", None, false))).unwrap().id;
    let (mut client, stop) = (runtime.block_on(Client::start(&catalog, volume, "a")), Arc::new(AtomicBool::new(false)));
    let stopped = stop.clone();
    let writer = runtime.spawn(async move {
        while !stopped.load(Ordering::SeqCst) && client.sequence < 5000 {
            client.make(Ino::ROOT, &client.sequence.to_string(), Kind::File).await;
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        client
    });
    // In the end no member has a disk that it started with, and one of those lost was the leader.
    for index in 0..3 {
        cluster.kill(index);
        fs::rename(cluster.data(index), cluster.dir.path().join(format!("old-{index}"))).unwrap();
        runtime.block_on(catalog.put_settings(vec![(index.to_string(), Some(vec![]))])).unwrap();
        assert!(cluster.run(index, false).existing);
        cluster.wait_until_all_serve();
    }
    // A disk comes back with the data of a member that has been replaced.
    cluster.kill(0);
    fs::remove_dir_all(cluster.data(0)).unwrap();
    fs::rename(cluster.dir.path().join("old-0"), cluster.data(0)).unwrap();
    cluster.run(0, false);
    cluster.wait_until_all_serve();
    stop.store(true, Ordering::SeqCst);
    let mut client = runtime.block_on(writer).unwrap();

    // With no quorum, a member with data starts, and one without waits rather than found an empty cluster.
    runtime.block_on(catalog.close());
    (0..3).for_each(|index| cluster.kill(index));
    fs::remove_dir_all(cluster.data(2)).unwrap();
    assert_eq!(cluster.prepare(2, false, Duration::from_secs(2)), None);
    (0..3).for_each(|index| _ = cluster.run(index, false));
    cluster.wait_until_all_serve();
    assert!(!cluster.data(1).join("member.replaced").exists());

    let successor = runtime.block_on(Catalog::open(Arc::new(cluster.engine()), config())).unwrap();
    let written = client.sequence;
    assert!(runtime.block_on(client.resume(&successor, &[(ROOT, Level::Exclusive)])));
    assert_eq!((paths(&successor.tree(volume).unwrap()).len() as u64, client.welcome.applied), (written + 1, written));
    assert_eq!(successor.settings("").len(), 3);
}

#[test]
fn maintenance_keeps_etcd_within_its_quota_and_revives_a_full_one() {
    let cluster = Cluster::start(1, &["--quota-backend-bytes", "8000000"]);
    let overwrite = |engine: &Etcd| (0..30).try_for_each(|_| engine.commit(&WriteBatch::put("a", vec![1; 1 << 20])));
    let unkept = Etcd::new(EtcdConfig { give_up: Duration::from_secs(3), ..cluster.config("/drover/") }).unwrap();
    unkept.take_over().unwrap();
    assert!(overwrite(&unkept).unwrap_err().to_string().contains("space exceeded"));
    let kept =
        Etcd::new(EtcdConfig { maintenance: Some(Duration::from_secs(1)), ..cluster.config("/drover/") }).unwrap();
    kept.take_over().unwrap();
    overwrite(&kept).unwrap();
}

/// The bundled etcd's 8 GiB and the manual's 2 GiB, each over 256.
#[test]
fn an_image_of_a_quarter_of_the_quota_can_be_replaced_again_and_again() {
    const VALUES: usize = 64;
    let cluster = Cluster::start(1, &["--quota-backend-bytes", "33554432"]);
    let maintained = EtcdConfig { maintenance: Some(Duration::from_millis(250)), ..cluster.config("/drover/") };
    let engine = || Arc::new(Etcd::new(maintained.clone()).unwrap());
    Runtime::new().unwrap().block_on(async {
        let catalog = Catalog::open(engine(), config()).await.unwrap();
        for step in 0..4 * VALUES {
            let value = vec![(step / VALUES) as u8; 128 << 10];
            catalog.put_settings(vec![(format!("filler/{}", step % VALUES), Some(value))]).await.unwrap();
            // Even so, the log grows far faster for its image than a real one can.
            tokio::time::sleep(Duration::from_millis(60)).await;
        }
        catalog.close().await;
        let stored = Catalog::open(engine(), config()).await.unwrap().settings("filler/");
        assert!(stored.len() == VALUES && stored.iter().all(|(_, value)| *value == [3; 128 << 10]));
    });
}

#[test]
fn a_backup_moves_between_engines() {
    let (cluster, dir) = (Cluster::start(1, &[]), tempfile::tempdir().unwrap());
    let embedded = Embedded::open(dir.path()).unwrap();
    let engines: [&dyn Fn() -> Arc<dyn Engine>; 2] = [&|| Arc::new(embedded.handle()), &|| Arc::new(cluster.engine())];
    Runtime::new().unwrap().block_on(async {
        let mut catalog = Catalog::open(engines[0](), config()).await.unwrap();
        let volume = catalog.create_volume(request("v", None, false)).await.unwrap().id;
        for (name, engine) in [("there", engines[1]), ("back", engines[0])] {
            Client::start(&catalog, volume, "a").await.write_file(name, 10).await;
            let backup = Backup::read(&mut backup_bytes(&catalog).await.as_slice()).unwrap();
            Catalog::open(engine(), config()).await.unwrap().restore(backup).await.unwrap();
            catalog = Catalog::open(engine(), config()).await.unwrap();
        }
        assert_eq!(paths(&catalog.tree(volume).unwrap()), ["/", "/back", "/there"]);
        assert_eq!(catalog.blocks().0.count(), 2);
    });
}
