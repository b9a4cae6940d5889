//! Mayflower: chooses the copy and the path of a large remote read together, from what the links carry now.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use drover_model::limits::BLOCK_BYTES;
use drover_model::{Network, NodeId};
use rustc_hash::FxHashMap;

use crate::links::Speeds;

/// With this many flows in flight, further reads are left to take the nearest copy.
pub const MAX_FLOWS: usize = 512;
const MAX_SOURCES: usize = 8;
const MAX_PARTS: usize = 4;
/// A read is split further only if that takes this much off its cost.
const SPLIT_GAIN: f64 = 0.1;
/// However busy a link is with other traffic, TCP gets our flows about this much of it.
const LEAST_SHARE: f64 = 0.1;
/// An uplink of no declared speed may be narrow, or charged for. Crossing it must do this many times better.
const CROSSING_COST: f64 = 2.0;
/// A flow yields if those that are due before it could use all but this much of its fair share.
const YIELD_BELOW: f64 = 0.5;
/// The requests that a reader keeps in flight, each of which TCP gives a share. A flow that yields keeps one.
const REQUESTS_PER_FLOW: usize = 4;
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
    /// The most that it has lately carried in one direction.
    pub peak_bytes_per_second: u64,
    /// What scheduled reads have brought from other failure domains since the last report.
    pub crossed_bytes: u64,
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
    /// The reader should leave most of the path to reads that are due sooner.
    pub yields: bool,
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
    /// It leaves a failure domain, by an uplink of no declared speed.
    crosses_blindly: bool,
}

impl Path {
    fn bytes_per_second_alone(&self) -> f64 {
        self.links.iter().map(|(_, capacity)| *capacity).fold(f64::INFINITY, f64::min)
    }
}

#[derive(Debug)]
struct Flow {
    paths: Vec<Path>,
    /// The bytes a second of each path.
    rates: Vec<f64>,
    remaining_bytes: f64,
    /// When it would have ended with its first paths to itself. Short flows thus go first, and old ones do too.
    due: Instant,
    yields: bool,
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
    speeds: Speeds,
    flows: BTreeMap<u64, Flow>,
    advanced: Option<Instant>,
    least_loaded: bool,
}

impl Node {
    fn is_live(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.reported) < REPORT_LIFE
    }
}

fn to_bytes(bits: u64) -> f64 {
    (bits as f64 / 8.0).max(1.0)
}

impl Scheduler {
    /// What Mayflower is measured against: a read takes the path with the least load when it starts, and keeps it.
    pub fn least_loaded() -> Self {
        Self { least_loaded: true, ..Self::default() }
    }

    pub fn flows(&self) -> usize {
        self.flows.len()
    }

    /// How many nodes have a link of known speed, and how many report links.
    pub fn measured_nodes(&self, now: Instant) -> (usize, usize) {
        let live = self.nodes.values().filter(|node| node.is_live(now) && !node.interfaces.is_empty());
        let known = live.clone().filter(|node| node.interfaces.iter().any(|link| self.speed(link).is_some()));
        (known.count(), live.count())
    }

    fn speed(&self, interface: &Interface) -> Option<f64> {
        let declared = interface.network.link_bits_per_second.map(to_bytes);
        declared.or_else(|| self.speeds.link(interface.peak_bytes_per_second))
    }

    pub fn handle_report(&mut self, node: NodeId, domain: Option<String>, interfaces: Vec<Interface>, now: Instant) {
        let uplink = |node: &Node, link: &Interface| Some((node.domain.clone()?, link.network.address));
        if self.speeds.is_due(now) {
            self.nodes.retain(|_, node| node.is_live(now));
            let links = self.nodes.values().flat_map(|node| node.interfaces.iter().map(move |link| (node, link)));
            self.speeds.survey(links.map(|(node, link)| (uplink(node, link), link.peak_bytes_per_second)), now);
        }
        let report = Node { domain, interfaces, reported: now };
        for link in &report.interfaces {
            uplink(&report, link).inspect(|uplink| self.speeds.handle_crossed(uplink, link.crossed_bytes));
        }
        self.nodes.insert(node, report);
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
            flow.remaining_bytes -= flow.rates.iter().sum::<f64>() * elapsed;
            flow.remaining_bytes > 0.0
        });
    }

    fn share_out(&mut self) {
        let requests = |flow: &Flow| if flow.yields { 1 } else { REQUESTS_PER_FLOW };
        let (paths, capacities) = number(self.flows.values().flat_map(|flow| &flow.paths));
        let counts = self.flows.values().flat_map(|flow| flow.paths.iter().map(move |_| requests(flow)));
        let shares = paths.iter().zip(counts).flat_map(|(path, count)| std::iter::repeat_n(path.as_slice(), count));
        let mut rates = fair_rates(&shares.collect::<Vec<_>>(), &capacities).into_iter();
        for flow in self.flows.values_mut() {
            flow.rates = flow.paths.iter().map(|_| rates.by_ref().take(requests(flow)).sum()).collect();
        }
    }

    /// One path for each network that both nodes are on, and whose speed is known.
    fn paths(&self, source: &NodeId, Read { reader, limits, .. }: Read<'_>, now: Instant) -> Vec<Path> {
        let live = |id| self.nodes.get(id).filter(|node| node.is_live(now));
        let Some((from, to)) = live(source).zip(live(reader)).filter(|_| source != reader) else { return Vec::new() };
        let path = |out: &Interface| {
            let network = &out.network;
            let into = to.interfaces.iter().find(|into| into.network == *network)?;
            let left = |speed: f64, foreign: u64| (speed - foreign as f64).max(speed * LEAST_SHARE);
            let mut hops = vec![
                (Hop::Out(source.clone()), left(self.speed(out)?, out.foreign_out_bytes_per_second)),
                (Hop::In(reader.clone()), left(self.speed(into)?, into.foreign_in_bytes_per_second)),
            ];
            let (crosses, declared) = (from.domain != to.domain, network.uplink_bits_per_second.map(to_bytes));
            let uplink = |node: &Node, hop: fn(String) -> Hop| {
                let id = (node.domain.clone().filter(|_| crosses)?, network.address);
                declared.or_else(|| self.speeds.uplink(&id)).map(|speed| (hop(id.0), speed))
            };
            hops.extend([uplink(from, Hop::Up), uplink(to, Hop::Down)].into_iter().flatten());
            let limit = limits.iter().find(|(address, limit)| *address == out.address && limit.is_finite());
            hops.extend(limit.map(|&(address, limit)| (Hop::Pair(address, reader.clone()), limit.max(1.0))));
            let links = hops.into_iter().map(|(hop, capacity)| ((hop, network.address), capacity)).collect();
            let crosses_blindly = crosses && declared.is_none();
            Some(Path { source: source.clone(), address: out.address, links, crosses_blindly })
        };
        from.interfaces.iter().filter_map(path).collect()
    }

    /// Starts a flow, or plans it anew. Gives no parts if it has nothing to go on.
    pub fn plan(&mut self, read: Read<'_>, now: Instant) -> Vec<Part> {
        self.advance(now);
        let before = self.flows.remove(&read.flow);
        let mut candidates: Vec<Path> = read.holders.iter().flat_map(|holder| self.paths(holder, read, now)).collect();
        if candidates.is_empty() || self.flows.len() >= MAX_FLOWS {
            return Vec::new();
        }
        // Among equals the shorter path wins, as it leaves the uplinks to reads that have no choice, and then the
        // source with more to spare.
        candidates.sort_by_key(|path| (path.crosses_blindly, path.links.len(), Reverse(path.links[0].1 as u64)));
        candidates.truncate(MAX_SOURCES * 2);
        let (remaining_bytes, due) = (read.bytes.min(BLOCK_BYTES.into()) as f64, before.as_ref().map(|flow| flow.due));
        let (paths, fair) = if self.least_loaded {
            (before.map_or_else(|| self.choose_least_loaded(candidates), |flow| flow.paths), 0.0)
        } else {
            self.choose(&candidates, remaining_bytes)
        };
        let alone = paths.iter().map(Path::bytes_per_second_alone).fold(1.0, f64::max);
        let due = due.unwrap_or(now + Duration::from_secs_f64(remaining_bytes / alone));
        let yields = self.left_over(&paths, due) < fair * YIELD_BELOW;
        self.flows.insert(read.flow, Flow { paths, rates: Vec::new(), remaining_bytes, due, yields });
        self.share_out();
        let Flow { paths, rates, .. } = &self.flows[&read.flow];
        let part = |(path, &bytes_per_second): (&Path, &f64)| Part {
            source: path.source.clone(),
            address: path.address,
            bytes_per_second,
            yields,
        };
        paths.iter().zip(rates).map(part).collect()
    }

    /// The bytes a second that `paths` would get if each flow that is due sooner took all that it could. Reads that
    /// share a link evenly all end late, whereas in turn only the last does.
    fn left_over(&self, paths: &[Path], due: Instant) -> f64 {
        let mut sooner: Vec<&Flow> = self.flows.values().filter(|flow| flow.due < due).collect();
        sooner.sort_by_key(|flow| flow.due);
        let (numbered, mut spare) = number(sooner.iter().flat_map(|flow| &flow.paths).chain(paths));
        let take = |path: &Vec<usize>| {
            let rate = path.iter().map(|&link| spare[link]).fold(f64::INFINITY, f64::min);
            path.iter().for_each(|&link| spare[link] -= rate);
            rate
        };
        numbered.iter().map(take).collect::<Vec<_>>().iter().rev().take(paths.len()).sum()
    }

    fn choose_least_loaded(&self, candidates: Vec<Path>) -> Vec<Path> {
        let used = || self.flows.values().flat_map(|flow| &flow.paths).flat_map(|path| &path.links);
        let flows_on = |link: &Link| used().filter(|(other, _)| other == link).count() as f64;
        let load = |path: &Path| path.links.iter().map(|(link, spare)| (flows_on(link) + 1.0) / spare).sum::<f64>();
        Vec::from_iter(candidates.into_iter().min_by(|a, b| load(a).total_cmp(&load(b))))
    }

    /// The paths with the least sum of a read's own time and the delay that it adds to the other flows, and the bytes
    /// a second that are its fair share of them.
    fn choose(&self, candidates: &[Path], bytes: f64) -> (Vec<Path>, f64) {
        let (numbered, capacities) = number(self.flows.values().flat_map(|flow| &flow.paths).chain(candidates));
        let (present, offered) = numbered.split_at(numbered.len() - candidates.len());
        // The time that all other flows together still need, and the rate of the chosen paths.
        let outcome = |chosen: &[usize]| {
            let paths: Vec<_> =
                present.iter().chain(chosen.iter().map(|&at| &offered[at])).map(Vec::as_slice).collect();
            let mut rates = fair_rates(&paths, &capacities).into_iter();
            let time = |flow: &Flow| flow.remaining_bytes / rates.by_ref().take(flow.paths.len()).sum::<f64>();
            let others: f64 = self.flows.values().map(time).sum();
            (others, rates.sum::<f64>())
        };
        let undisturbed = outcome(&[]).0;
        let (mut chosen, mut cost, mut rate) = (Vec::new(), f64::INFINITY, 0.0);
        while chosen.len() < MAX_PARTS {
            let trials = (0..candidates.len()).filter(|at| !chosen.contains(at)).map(|at| {
                let trial = [&chosen[..], &[at]].concat();
                let (others, rate) = outcome(&trial);
                let factor = if trial.iter().any(|&at| candidates[at].crosses_blindly) { CROSSING_COST } else { 1.0 };
                ((others - undisturbed + bytes / rate) * factor, at, rate)
            });
            let best = trials.min_by(|a, b| a.0.total_cmp(&b.0));
            let Some(best) = best.filter(|best| best.0 < cost * (1.0 - SPLIT_GAIN)) else { break };
            chosen.push(best.1);
            (cost, rate) = (best.0, best.2);
        }
        (chosen.iter().map(|&at| candidates[at].clone()).collect(), rate)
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
            // A declared speed wins over this.
            peak_bytes_per_second: 1 << 30,
            crossed_bytes: 0,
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
    fn of_two_reads_behind_one_uplink_the_one_that_is_due_later_yields_until_the_other_ends() {
        let now = Instant::now();
        let mut scheduler = cluster(now);
        let mut plan = |flow: u64, reader: &str, holder: &str, bytes, ended: &[u64]| {
            let read = Read { flow, reader: &reader.into(), holders: &[holder.into()], bytes, limits: &[] };
            scheduler.handle_ended(ended, now);
            let [part] = &scheduler.plan(read, now)[..] else { panic!("the read is split") };
            (part.yields, part.bytes_per_second)
        };
        assert_eq!(plan(1, "a1", "b1", 2 * LINK, &[]), (false, 500.0));
        assert_eq!(plan(2, "a2", "c1", 3 * LINK, &[]), (true, 100.0));
        assert_eq!(plan(3, "a3", "a4", 9 * LINK, &[]), (false, 1000.0));
        // Its place in the order stays, whatever is left of it.
        assert_eq!(plan(2, "a2", "c1", LINK, &[]), (true, 100.0));
        assert_eq!(plan(2, "a2", "c1", LINK, &[1]), (false, 500.0));
    }

    #[test]
    fn with_no_declared_speed_reads_are_planned_by_peaks_and_leave_their_domain_only_for_a_clear_gain() {
        const PEAK: u64 = 10_000_000;
        let (mut scheduler, now) = (Scheduler::default(), Instant::now());
        let report = |scheduler: &mut Scheduler, node: &str, peak, foreign, now| {
            let interface = Interface {
                network: Network {
                    address: [0; 4].into(),
                    prefix_len: 0,
                    link_bits_per_second: None,
                    uplink_bits_per_second: None,
                },
                address: ([10, 0, 0, 1], 1).into(),
                foreign_in_bytes_per_second: 0,
                foreign_out_bytes_per_second: foreign,
                peak_bytes_per_second: peak,
                crossed_bytes: 0,
            };
            scheduler.handle_report(node.into(), Some(node[..1].into()), vec![interface], now);
        };
        ["a1", "a2", "b1"].iter().for_each(|node| report(&mut scheduler, node, 100, 0, now));
        assert_eq!(
            (plan(&mut scheduler, 1, "a2", &["b1", "a1"], now), scheduler.measured_nodes(now)),
            (vec![], (0, 3))
        );
        report(&mut scheduler, "b1", PEAK, 0, now);
        let now = now + Duration::from_secs(2);
        for (foreign, source) in [(PEAK * 4 / 10, "a1"), (PEAK * 8 / 10, "b1")] {
            report(&mut scheduler, "a1", 100, foreign, now);
            let parts = plan(&mut scheduler, 1, "a2", &["b1", "a1"], now);
            assert_eq!(parts.iter().map(|part| part.0.as_str()).collect::<Vec<_>>(), [source]);
        }
        assert_eq!([now, now + REPORT_LIFE].map(|now| scheduler.measured_nodes(now)), [(3, 3), (0, 0)]);
    }

    #[test]
    fn the_baseline_takes_the_least_loaded_path_and_keeps_it() {
        let now = Instant::now();
        let mut scheduler = Scheduler { least_loaded: true, ..cluster(now) };
        assert_eq!(plan(&mut scheduler, 1, "a1", &["b1", "c1"], now), [("b1".into(), 500.0)]);
        assert_eq!(plan(&mut scheduler, 2, "a2", &["b1", "c1"], now), [("c1".into(), 250.0)]);
        scheduler.handle_ended(&[1], now);
        assert_eq!(plan(&mut scheduler, 2, "a2", &["b1", "c1"], now), [("c1".into(), 500.0)]);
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
