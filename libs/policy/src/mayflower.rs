//! Mayflower: chooses the copy and the path of a large remote read together, from what the links carry now.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use drover_model::{Network, NodeId};
use rustc_hash::FxHashMap;

/// With this many flows in flight, further reads are left to take the nearest copy.
pub const MAX_FLOWS: usize = 512;
const MAX_SOURCES: usize = 8;
const MAX_PARTS: usize = 4;
/// A read is split further only if that takes this much off its cost.
const SPLIT_GAIN: f64 = 0.1;
/// However busy a link is with other traffic, TCP gets our flows about this much of it.
const LEAST_SHARE: f64 = 0.1;
/// A node that has not reported for this long is not planned for.
const REPORT_LIFE: Duration = Duration::from_secs(5);

/// A node's link to one network.
#[derive(Clone, Debug)]
pub struct Interface {
    pub network: Network,
    pub address: SocketAddr,
    /// Measured traffic that is no flow of this scheduler.
    pub foreign_in_bytes_per_second: u64,
    pub foreign_out_bytes_per_second: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Read<'a> {
    /// Planning a flow again replaces it.
    pub flow: u64,
    pub reader: &'a NodeId,
    pub holders: &'a [NodeId],
    pub bytes: u64,
    /// The bytes a second that the reader gets from addresses which fall well short of their links, as a slow disk does.
    pub limits: &'a [(SocketAddr, f64)],
}

/// A share of a read.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub source: NodeId,
    pub address: SocketAddr,
    pub bytes_per_second: f64,
}

#[derive(Debug)]
struct Node {
    domain: Option<String>,
    interfaces: Vec<Interface>,
    reported: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Hop {
    Out(NodeId),
    In(NodeId),
    Up(String),
    Down(String),
    /// Whatever it is that keeps one source slow for one reader.
    Pair(SocketAddr, NodeId),
}

type Link = (Hop, IpAddr);

#[derive(Clone, Debug)]
struct Path {
    source: NodeId,
    address: SocketAddr,
    /// With the bytes a second that each has for our flows.
    links: Vec<(Link, f64)>,
}

#[derive(Debug)]
struct Flow {
    paths: Vec<Path>,
    remaining_bytes: f64,
    bytes_per_second: f64,
}

/// The max-min fair rate of each path, which is a list of indices into `capacities`.
fn fair_rates(paths: &[&[usize]], capacities: &[f64]) -> Vec<f64> {
    let (mut spare, mut users) = (capacities.to_vec(), vec![0u32; capacities.len()]);
    paths.iter().copied().flatten().for_each(|&link| users[link] += 1);
    let mut rates = vec![f64::NAN; paths.len()];
    loop {
        let used = (0..spare.len()).filter(|&link| users[link] > 0);
        let tightest = used.map(|link| (spare[link] / f64::from(users[link]), link)).min_by(|a, b| a.0.total_cmp(&b.0));
        let Some((share, tightest)) = tightest else { return rates };
        for (path, rate) in
            paths.iter().zip(&mut rates).filter(|(path, rate)| rate.is_nan() && path.contains(&tightest))
        {
            *rate = share;
            path.iter().for_each(|&link| (spare[link], users[link]) = (spare[link] - share, users[link] - 1));
        }
    }
}

/// Paths with their links numbered. Where two disagree on a link's capacity, the later one knows better.
fn number<'a>(paths: impl Iterator<Item = &'a Path>) -> (Vec<Vec<usize>>, Vec<f64>) {
    let (mut numbers, mut capacities) = (FxHashMap::default(), Vec::new());
    let mut number = |(link, capacity): &'a (Link, f64)| {
        let index = *numbers.entry(link).or_insert(capacities.len());
        capacities.resize(numbers.len(), 0.0);
        capacities[index] = *capacity;
        index
    };
    (paths.map(|path| path.links.iter().map(&mut number).collect()).collect(), capacities)
}

#[derive(Debug, Default)]
pub struct Scheduler {
    nodes: FxHashMap<NodeId, Node>,
    flows: BTreeMap<u64, Flow>,
    advanced: Option<Instant>,
}

impl Scheduler {
    pub fn flows(&self) -> usize {
        self.flows.len()
    }

    pub fn handle_report(&mut self, node: NodeId, domain: Option<String>, interfaces: Vec<Interface>, now: Instant) {
        if self.nodes.insert(node, Node { domain, interfaces, reported: now }).is_none() {
            self.nodes.retain(|_, node| now.saturating_duration_since(node.reported) < REPORT_LIFE);
        }
    }

    /// Takes out flows that have ended before their estimate did.
    pub fn handle_ended(&mut self, flows: &[u64], now: Instant) {
        if flows.iter().any(|id| self.flows.contains_key(id)) {
            self.advance(now);
            self.flows.retain(|id, _| !flows.contains(id));
            self.share_out();
        }
    }

    fn advance(&mut self, now: Instant) {
        let elapsed = self.advanced.replace(now).map_or(0.0, |at| now.saturating_duration_since(at).as_secs_f64());
        self.flows.retain(|_, flow| {
            flow.remaining_bytes -= flow.bytes_per_second * elapsed;
            flow.remaining_bytes > 0.0
        });
    }

    fn share_out(&mut self) {
        let (paths, capacities) = number(self.flows.values().flat_map(|flow| &flow.paths));
        let mut rates = fair_rates(&paths.iter().map(Vec::as_slice).collect::<Vec<_>>(), &capacities).into_iter();
        self.flows.values_mut().for_each(|flow| flow.bytes_per_second = rates.by_ref().take(flow.paths.len()).sum());
    }

    /// One path for each network that both nodes are on, and whose speed is known.
    fn paths(&self, source: &NodeId, Read { reader, limits, .. }: Read<'_>, now: Instant) -> Vec<Path> {
        let live = |id| self.nodes.get(id).filter(|node| now.saturating_duration_since(node.reported) < REPORT_LIFE);
        let Some((from, to)) = live(source).zip(live(reader)).filter(|_| source != reader) else { return Vec::new() };
        let path = |out: &Interface| {
            let (network, bytes) = (&out.network, |bits: u64| (bits as f64 / 8.0).max(1.0));
            let into = to.interfaces.iter().find(|into| into.network == *network)?;
            let speed = bytes(network.link_bits_per_second?);
            let left = |foreign: u64| (speed - foreign as f64).max(speed * LEAST_SHARE);
            let mut hops = vec![
                (Hop::Out(source.clone()), left(out.foreign_out_bytes_per_second)),
                (Hop::In(reader.clone()), left(into.foreign_in_bytes_per_second)),
            ];
            if let Some(uplink) = network.uplink_bits_per_second.filter(|_| from.domain != to.domain) {
                let uplinks = [from.domain.clone().map(Hop::Up), to.domain.clone().map(Hop::Down)];
                hops.extend(uplinks.into_iter().flatten().map(|hop| (hop, bytes(uplink))));
            }
            let limit = limits.iter().find(|(address, limit)| *address == out.address && limit.is_finite());
            hops.extend(limit.map(|&(address, limit)| (Hop::Pair(address, reader.clone()), limit.max(1.0))));
            let links = hops.into_iter().map(|(hop, capacity)| ((hop, network.address), capacity)).collect();
            Some(Path { source: source.clone(), address: out.address, links })
        };
        from.interfaces.iter().filter_map(path).collect()
    }

    /// Starts a flow on the paths with the least sum of its own time and the delay that it adds to the other
    /// flows. Gives no parts if it has nothing to go on.
    pub fn plan(&mut self, read: Read<'_>, now: Instant) -> Vec<Part> {
        let Read { flow: id, holders, bytes, .. } = read;
        self.advance(now);
        self.flows.remove(&id);
        let mut candidates: Vec<Path> = holders.iter().flat_map(|holder| self.paths(holder, read, now)).collect();
        if candidates.is_empty() || self.flows.len() >= MAX_FLOWS {
            return Vec::new();
        }
        // Among equals the shorter path wins, as it leaves the uplinks to reads that have no choice.
        candidates.sort_by_key(|path| path.links.len());
        candidates.truncate(MAX_SOURCES * 2);
        let (numbered, capacities) = number(self.flows.values().flat_map(|flow| &flow.paths).chain(&candidates));
        let (present, offered) = numbered.split_at(numbered.len() - candidates.len());
        // The time that all flows together still need, and the rate of each chosen path.
        let outcome = |chosen: &[usize]| {
            let paths: Vec<_> =
                present.iter().chain(chosen.iter().map(|&at| &offered[at])).map(Vec::as_slice).collect();
            let mut rates = fair_rates(&paths, &capacities).into_iter();
            let time = |flow: &Flow| flow.remaining_bytes / rates.by_ref().take(flow.paths.len()).sum::<f64>();
            let others: f64 = self.flows.values().map(time).sum();
            (others, rates.collect::<Vec<f64>>())
        };
        let undisturbed = outcome(&[]).0;
        let (mut chosen, mut cost, mut rates) = (Vec::new(), f64::INFINITY, Vec::new());
        while chosen.len() < MAX_PARTS {
            let trials = (0..candidates.len()).filter(|at| !chosen.contains(at)).map(|at| {
                let (others, rates) = outcome(&[&chosen[..], &[at]].concat());
                (others - undisturbed + bytes as f64 / rates.iter().sum::<f64>(), at, rates)
            });
            let best = trials.min_by(|a, b| a.0.total_cmp(&b.0));
            let Some(best) = best.filter(|best| best.0 < cost * (1.0 - SPLIT_GAIN)) else { break };
            chosen.push(best.1);
            (cost, rates) = (best.0, best.2);
        }
        let paths: Vec<Path> = chosen.iter().map(|&at| candidates[at].clone()).collect();
        let part = |(path, bytes_per_second): (&Path, f64)| Part {
            source: path.source.clone(),
            address: path.address,
            bytes_per_second,
        };
        let parts = paths.iter().zip(rates).map(part).collect();
        self.flows.insert(id, Flow { paths, remaining_bytes: bytes as f64, bytes_per_second: 0.0 });
        self.share_out();
        parts
    }
}

/// Which part of a split read fetches the next chunk: the one that would be done with it first. Each is given as its
/// planned rate and the chunks that it has in flight, so one that turns out slow is given less.
pub fn next_part(parts: impl Iterator<Item = (f64, u32)>) -> Option<usize> {
    let finish = parts.map(|(rate, in_flight)| f64::from(in_flight + 1) / rate);
    finish.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: u64 = 1000;

    /// Nodes are named by their domain and a number.
    fn report(scheduler: &mut Scheduler, node: &str, foreign_out: &[u64], now: Instant) {
        let interface = |(index, &foreign): (u8, &u64)| Interface {
            network: Network {
                address: [10, index, 0, 0].into(),
                prefix_len: 16,
                link_bits_per_second: Some(8 * LINK),
                uplink_bits_per_second: Some(4 * LINK),
            },
            address: ([10, index, 0, 1], 1).into(),
            foreign_in_bytes_per_second: 0,
            foreign_out_bytes_per_second: foreign,
        };
        let interfaces = (0..).zip(foreign_out).map(interface).collect();
        scheduler.handle_report(node.into(), Some(node[..1].into()), interfaces, now);
    }

    fn cluster(now: Instant) -> Scheduler {
        let mut scheduler = Scheduler::default();
        ["a1", "a2", "a3", "a4", "b1", "c1"].iter().for_each(|node| report(&mut scheduler, node, &[0], now));
        scheduler
    }

    fn plan(scheduler: &mut Scheduler, id: u64, reader: &str, holders: &[&str], now: Instant) -> Vec<(String, f64)> {
        let holders: Vec<NodeId> = holders.iter().map(|&holder| holder.into()).collect();
        let parts = scheduler
            .plan(Read { flow: id, reader: &reader.into(), holders: &holders, bytes: 10 * LINK, limits: &[] }, now);
        parts.into_iter().map(|part| (part.source.to_string(), part.bytes_per_second)).collect()
    }

    #[test]
    fn rates_fit_every_link_and_each_path_has_a_full_link_on_which_none_is_faster() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let capacities: Vec<f64> = (0..8).map(|_| rng.u32(1..1000).into()).collect();
            let paths: Vec<Vec<usize>> = (0..rng.usize(1..20)).map(|i| rng.choose_multiple(0..8, i % 4 + 1)).collect();
            let rates = fair_rates(&paths.iter().map(Vec::as_slice).collect::<Vec<_>>(), &capacities);
            let on = |link| paths.iter().zip(&rates).filter(move |(path, _)| path.contains(&link)).map(|(_, r)| *r);
            assert!((0..8).all(|link| on(link).sum::<f64>() <= capacities[link] + 1e-6), "seed {seed}");
            for (path, rate) in paths.iter().zip(&rates) {
                let binds = |&link: &usize| {
                    on(link).sum::<f64>() >= capacities[link] - 1e-6 && on(link).all(|other| other <= rate + 1e-6)
                };
                assert!(path.iter().any(binds), "seed {seed}");
            }
        }
    }

    #[test]
    fn the_nearest_copy_is_taken_while_it_is_free_and_a_far_one_while_it_is_not() {
        let now = Instant::now();
        let mut scheduler = cluster(now);
        assert_eq!(plan(&mut scheduler, 1, "a2", &["b1", "a1"], now), [("a1".into(), 1000.0)]);
        assert_eq!(plan(&mut scheduler, 2, "a3", &["b1", "a1"], now), [("b1".into(), 500.0)]);
        scheduler.handle_ended(&[1], now);
        assert_eq!(plan(&mut scheduler, 3, "a4", &["b1", "a1"], now), [("a1".into(), 1000.0)]);
    }

    #[test]
    fn a_read_is_split_over_slow_sources_by_their_shares() {
        let now = Instant::now();
        let mut scheduler = cluster(now);
        report(&mut scheduler, "a1", &[800], now);
        report(&mut scheduler, "a2", &[600], now);
        assert_eq!(plan(&mut scheduler, 1, "a3", &["a1", "a2"], now), [("a2".into(), 400.0), ("a1".into(), 200.0)]);
        let mut in_flight = [0, 0];
        (0..9).for_each(|_| in_flight[next_part([400.0, 200.0].into_iter().zip(in_flight)).unwrap()] += 1);
        assert_eq!(in_flight, [6, 3]);
    }

    #[test]
    fn sources_that_prove_slower_than_their_links_are_used_together() {
        let now = Instant::now();
        let (holders, limits) = (["a1".into(), "a2".into()], [(([10, 0, 0, 1], 1).into(), 100.0)]);
        let mut scheduler = cluster(now);
        scheduler.nodes.get_mut(&holders[1]).unwrap().interfaces[0].address.set_port(2);
        let read = Read { flow: 1, reader: &"a3".into(), holders: &holders, bytes: LINK, limits: &limits };
        assert_eq!(scheduler.plan(read, now).iter().map(|part| part.address.port()).collect::<Vec<_>>(), [2]);
        let limits = [limits[0], (([10, 0, 0, 1], 2).into(), 100.0)];
        assert_eq!((scheduler.plan(Read { limits: &limits, ..read }, now).len(), scheduler.flows()), (2, 1));
    }

    #[test]
    fn a_congested_network_is_avoided() {
        let (mut scheduler, now) = (Scheduler::default(), Instant::now());
        report(&mut scheduler, "a1", &[LINK, 0], now);
        report(&mut scheduler, "a2", &[0, 0], now);
        let parts = scheduler
            .plan(Read { flow: 1, reader: &"a2".into(), holders: &["a1".into()], bytes: LINK, limits: &[] }, now);
        assert_eq!(parts.iter().map(|part| part.address).collect::<Vec<_>>(), [([10, 1, 0, 1], 1).into()]);
    }

    #[test]
    fn flows_and_reports_run_out_by_themselves() {
        let now = Instant::now();
        let mut scheduler = cluster(now);
        plan(&mut scheduler, 1, "a2", &["a1"], now);
        assert_eq!(plan(&mut scheduler, 2, "a2", &["a1"], now + Duration::from_secs(11)), []);
        assert_eq!(scheduler.flows(), 0);
    }
}
