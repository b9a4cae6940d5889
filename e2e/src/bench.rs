//! Running a benchmark's sides in turn, and recording the medians.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use serde_json::{Value, json};

/// One run of one benchmark.
pub struct Bench {
    name: String,
    smoke: bool,
    figures: BTreeMap<String, f64>,
    samples: BTreeMap<String, Vec<f64>>,
    notes: BTreeMap<String, Value>,
}

impl Bench {
    pub fn new(name: &str, smoke: bool) -> Self {
        let name = name.to_owned();
        Self { name, smoke, figures: BTreeMap::new(), samples: BTreeMap::new(), notes: BTreeMap::new() }
    }

    /// A smoke run only shows that the benchmark works: it is small, and has one round.
    pub fn is_smoke(&self) -> bool {
        self.smoke
    }

    pub fn size<T>(&self, full: T, smoke: T) -> T {
        if self.smoke { smoke } else { full }
    }

    pub fn rounds(&self) -> usize {
        std::env::var("ROUNDS").map_or(self.size(3, 1), |rounds| rounds.parse().expect("ROUNDS to be a number"))
    }

    /// Measures with a feature on and off, in turn. Returns the two medians, on first.
    pub fn on_and_off(&mut self, what: &str, mut measure: impl FnMut(bool) -> f64) -> (f64, f64) {
        let [[on], [off]] = self.in_turn([what], ["on", "off"], |side| [measure(side == "on")]);
        (on, off)
    }

    /// Runs each side in turn, for each round. A run gives one value for each of `what`. Returns each side's medians.
    pub fn in_turn<const VALUES: usize, const SIDES: usize>(
        &mut self,
        what: [&str; VALUES],
        sides: [&str; SIDES],
        mut measure: impl FnMut(&str) -> [f64; VALUES],
    ) -> [[f64; VALUES]; SIDES] {
        for _ in 0..self.rounds() {
            for side in sides {
                for (what, value) in what.iter().zip(measure(side)) {
                    self.sample(&format!("{what}.{side}"), value);
                }
            }
        }
        sides.map(|side| what.map(|what| self.median(&format!("{what}.{side}"))))
    }

    /// Records one raw measurement. The report lists them all, with their median and spread.
    pub fn sample(&mut self, series: &str, value: f64) {
        eprintln!("  {series}: {value:.3}");
        self.samples.entry(series.to_owned()).or_default().push(value);
    }

    pub fn median(&self, series: &str) -> f64 {
        median(&self.samples[series])
    }

    pub fn try_median(&self, series: &str) -> Option<f64> {
        self.samples.get(series).map(|values| median(values))
    }

    /// Records a result.
    pub fn figure(&mut self, name: &str, value: f64) {
        assert!(value.is_finite(), "{name} is {value}");
        self.figures.insert(name.to_owned(), value);
    }

    /// Records a fact about the method, such as which figures are modelled.
    pub fn note(&mut self, name: &str, value: impl Into<Value>) {
        self.notes.insert(name.to_owned(), value.into());
    }

    /// Prints the figures, and writes `target/bench/NAME.json`; after a smoke run, `NAME.smoke.json`.
    pub fn finish(self) -> PathBuf {
        let spread = |values: &Vec<f64>| {
            let (least, most) = (quantile(values, 0.0), quantile(values, 1.0));
            json!({"median": median(values), "min": least, "max": most, "values": values})
        };
        let report = json!({
            "figures": self.figures,
            "samples": self.samples.iter().map(|(name, values)| (name, spread(values))).collect::<BTreeMap<_, _>>(),
            "notes": self.notes,
            "build": if cfg!(debug_assertions) { "dev" } else { "release" },
            "cores": std::thread::available_parallelism().unwrap().get(),
            "kernel": rustix::system::uname().release().to_string_lossy(),
        });
        let dir = std::env::current_exe().unwrap().ancestors().nth(3).unwrap().join("bench");
        let path = dir.join(format!("{}{}.json", self.name, self.size("", ".smoke")));
        fs::create_dir_all(dir).unwrap();
        fs::write(&path, format!("{report:#}\n")).unwrap();
        self.figures.iter().for_each(|(name, value)| println!("{name:48} {value:12.3}"));
        path
    }
}

/// The value below which the share `q` of `values` lies, interpolated.
pub fn quantile(values: &[f64], q: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = q * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    below + (above - below) * rank.fract()
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// How long `work` takes.
pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}
