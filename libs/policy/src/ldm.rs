//! Lineage-driven placement: what the steps yet to run say about data, and which device suits it.

use drover_model::{DataPath, Lineage, Step, StepState, Tier};

/// A read this many steps away, or nearer, is worth a promotion.
const SOON_STEPS: u16 = 1;
/// Data with no hint is promoted once it has been read this often in the window.
pub const HOT_READS: f64 = 2.0;

/// What lineage says about some data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Need {
    /// Steps yet to read it, or reading it now. Zero for data that is done with.
    pub readers: u16,
    /// How many steps must end before the first of them can start.
    pub distance: u16,
}

impl Need {
    /// For data that two sets of steps name.
    pub fn and(self, other: Self) -> Self {
        let distance = [self, other].iter().filter(|need| need.readers > 0).map(|need| need.distance).min();
        Self { readers: self.readers.saturating_add(other.readers), distance: distance.unwrap_or(0) }
    }

    /// The lineage quotient of a block's copy number `copy`, from 0: each further copy counts one reader less.
    pub fn lineage_quotient(self, copy: usize) -> f64 {
        usize::from(self.readers).saturating_sub(copy) as f64
    }

    /// Orders the claims on fast devices: more readers and nearer ones come first.
    pub fn migration_quotient(self, copy: usize) -> f64 {
        self.lineage_quotient(copy) / (1.0 + f64::from(self.distance))
    }

    pub fn is_soon(self) -> bool {
        self.readers > 0 && self.distance <= SOON_STEPS
    }

    /// The durable tier for a copy. Memory is never one: it only gets extra copies.
    pub fn tier(self, copy: usize) -> Tier {
        if self.lineage_quotient(copy) > 0.0 { Tier::Ssd } else { Tier::Hdd }
    }
}

/// How far a device is from whoever will use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distance {
    Local,
    SameDomain,
    Remote,
}

#[derive(Clone, Copy, Debug)]
pub struct DeviceState {
    pub tier: Tier,
    /// From 0 to 1.
    pub free: f64,
    /// Its reads over those of the busiest device, from 0 to 1.
    pub busy: f64,
    pub distance: Distance,
}

impl DeviceState {
    /// Speed counts for as much as the data will be read, and cost for the rest. With no reader a cheap device wins.
    pub fn rating(self, quotient: f64) -> f64 {
        let (speed, cost) = match self.tier {
            Tier::Memory => (16.0, 32.0),
            Tier::Ssd => (4.0, 4.0),
            Tier::Hdd => (1.0, 1.0),
        };
        let nearness = match self.distance {
            Distance::Local => 1.0,
            Distance::SameDomain => 0.5,
            Distance::Remote => 0.2,
        };
        let worth = if quotient > 0.0 { speed } else { 1.0 / cost };
        worth * nearness * (0.75 + 0.25 * self.free) * (1.0 - 0.25 * self.busy)
    }
}

/// The names that lead to a path.
pub fn components(path: &DataPath) -> impl Iterator<Item = &str> {
    path.path.split('/').filter(|part| !matches!(*part, "" | "."))
}

/// Whether one path is the other, or lies under it.
pub fn overlap(a: &DataPath, b: &DataPath) -> bool {
    a.volume == b.volume && components(a).zip(components(b)).all(|(a, b)| a == b)
}

fn reads_from(reader: &Step, writer: &Step) -> bool {
    reader.reads.iter().any(|read| writer.writes.iter().any(|written| overlap(read, written)))
}

/// The steps of one hint, with an edge from each writer to the readers of what it writes.
pub struct Graph<'a> {
    steps: &'a [Step],
    /// For each step, the other steps whose output it reads.
    inputs: Vec<Vec<usize>>,
    /// For each step that no cycle leads to, how many steps must end before it starts.
    distances: Vec<Option<u16>>,
}

impl<'a> Graph<'a> {
    pub fn new(lineage: &'a Lineage) -> Self {
        let steps = lineage.steps.as_slice();
        let writers =
            |reader: usize| (0..steps.len()).filter(move |&at| at != reader && reads_from(&steps[reader], &steps[at]));
        let inputs: Vec<Vec<_>> = (0..steps.len()).map(|reader| writers(reader).collect()).collect();
        let mut readers = vec![Vec::new(); steps.len()];
        for (reader, writers) in inputs.iter().enumerate() {
            writers.iter().for_each(|&writer| readers[writer].push(reader));
        }
        let mut waiting: Vec<_> = inputs.iter().map(Vec::len).collect();
        let mut ready: Vec<_> = (0..steps.len()).filter(|&at| waiting[at] == 0).collect();
        let mut distances = vec![None::<u16>; steps.len()];
        while let Some(at) = ready.pop() {
            let unfinished = inputs[at].iter().filter(|&&input| steps[input].state != StepState::Done);
            let after = unfinished.filter_map(|&input| distances[input]).max().map_or(0, |far| far.saturating_add(1));
            distances[at] = Some(if steps[at].state == StepState::Running { 0 } else { after });
            for &reader in &readers[at] {
                waiting[reader] -= 1;
                if waiting[reader] == 0 {
                    ready.push(reader);
                }
            }
        }
        Self { steps, inputs, distances }
    }

    /// The names of steps that wait for one another, each writing what the next reads.
    pub fn cycle(&self) -> Option<Vec<&'a str>> {
        let mut trail = vec![self.distances.iter().position(Option::is_none)?];
        loop {
            let next = *self.inputs[*trail.last()?].iter().find(|&&input| self.distances[input].is_none())?;
            if let Some(start) = trail.iter().position(|&seen| seen == next) {
                return Some(trail[start..].iter().rev().map(|&at| self.steps[at].name.as_str()).collect());
            }
            trail.push(next);
        }
    }

    /// The steps that read the output of `step`, directly or through others.
    pub fn followers(&self, step: usize) -> Vec<usize> {
        let (mut found, mut next) = (vec![step], 0);
        while let Some(&writer) = found.get(next) {
            let readers = (0..self.steps.len()).filter(|reader| self.inputs[*reader].contains(&writer));
            found.extend(readers.filter(|reader| !found.contains(reader)).collect::<Vec<_>>());
            next += 1;
        }
        found.split_off(1)
    }

    /// What one step adds to the need of the data that it reads. A step that failed is expected to run again.
    pub fn need_of(&self, step: usize) -> Need {
        match self.steps[step].state {
            StepState::Done => Need::default(),
            StepState::Running => Need { readers: 1, distance: 0 },
            StepState::Pending | StepState::Failed => Need { readers: 1, distance: self.distances[step].unwrap_or(1) },
        }
    }

    /// The need of what is written at `path`, before it exists.
    pub fn need_at(&self, path: &DataPath) -> Need {
        let readers = (0..self.steps.len()).filter(|&at| self.steps[at].reads.iter().any(|read| overlap(read, path)));
        readers.map(|at| self.need_of(at)).fold(Need::default(), Need::and)
    }
}

#[cfg(test)]
mod tests {
    use StepState::{Done, Failed, Pending, Running};

    use super::*;

    fn path(path: &str) -> DataPath {
        DataPath { volume: "data".into(), path: path.into() }
    }

    fn step(name: &str, state: StepState, reads: &[&str], writes: &[&str]) -> Step {
        let paths = |paths: &[&str]| paths.iter().map(|text| path(text)).collect();
        Step { name: name.into(), state, reads: paths(reads), writes: paths(writes), node_selector: None }
    }

    fn needs([generate, sort, validate]: [StepState; 3]) -> [(u16, u16); 3] {
        let steps = vec![
            step("validate", validate, &["/sorted/"], &["/report"]),
            step("sort", sort, &["/raw"], &["/sorted/part"]),
            step("generate", generate, &[], &["raw"]),
        ];
        let lineage = Lineage { steps };
        let graph = Graph::new(&lineage);
        assert_eq!(graph.cycle(), None);
        ["/raw", "/sorted", "/report"].map(|at| graph.need_at(&path(at))).map(|need| (need.readers, need.distance))
    }

    #[test]
    fn need_follows_the_steps() {
        assert_eq!(needs([Running, Pending, Pending]), [(1, 1), (1, 2), (0, 0)]);
        assert_eq!(needs([Done, Running, Pending]), [(1, 0), (1, 1), (0, 0)]);
        assert_eq!(needs([Done, Failed, Pending]), [(1, 0), (1, 1), (0, 0)]);
        assert_eq!(needs([Done, Done, Running]), [(0, 0), (1, 0), (0, 0)]);
        assert_eq!(needs([Done, Done, Done]), [(0, 0); 3]);
    }

    #[test]
    fn paths_overlap_by_whole_names() {
        assert!(overlap(&path("/a"), &path("a/./b")) && overlap(&path("/"), &path("/x")));
        assert!(!overlap(&path("/raw"), &path("/raw2")));
    }

    #[test]
    fn a_cycle_is_named_and_rewriting_in_place_is_none() {
        let mut steps = vec![
            step("after", Pending, &["/y"], &[]),
            step("a", Pending, &["/x"], &["/y"]),
            step("b", Pending, &["/y"], &["/x"]),
        ];
        assert_eq!(Graph::new(&Lineage { steps: steps.clone() }).cycle(), Some(vec!["b", "a"]));
        steps[2] = step("b", Pending, &["/z"], &["/z"]);
        assert_eq!(Graph::new(&Lineage { steps }).cycle(), None);
    }

    #[test]
    fn only_much_reused_data_has_every_copy_on_the_fast_tier() {
        let tiers = |readers| [0, 1, 2].map(|copy| Need { readers, distance: 0 }.tier(copy));
        assert_eq!([0, 1, 3].map(tiers), [[Tier::Hdd; 3], [Tier::Ssd, Tier::Hdd, Tier::Hdd], [Tier::Ssd; 3]]);
    }

    #[test]
    fn a_local_hdd_outranks_a_remote_ssd_but_not_a_near_one() {
        let rating = |tier, distance, quotient| DeviceState { tier, free: 0.5, busy: 0.0, distance }.rating(quotient);
        let local_hdd = rating(Tier::Hdd, Distance::Local, 1.0);
        assert!(rating(Tier::Ssd, Distance::Remote, 1.0) < local_hdd);
        assert!(rating(Tier::Ssd, Distance::SameDomain, 1.0) > local_hdd);
        assert!(rating(Tier::Ssd, Distance::Local, 0.0) < rating(Tier::Hdd, Distance::Local, 0.0));
    }
}
