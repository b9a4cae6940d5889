//! Works out a kubelet's eviction thresholds from its flags and its configuration. No I/O.

use std::collections::BTreeMap;

use serde::Deserialize;

const HARD_DEFAULTS: [(&str, &str); 2] = [("nodefs.available", "10%"), ("imagefs.available", "15%")];

type Signals = BTreeMap<String, String>;

/// The fields of a `KubeletConfiguration` that matter here.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Thresholds {
    eviction_hard: Option<Signals>,
    eviction_soft: Option<Signals>,
    merge_default_eviction_settings: Option<bool>,
}

/// The last value of `--NAME`.
pub fn flag<'a>(words: &'a [String], name: &str) -> Option<&'a str> {
    (0..words.len()).rev().find_map(|at| match words[at].strip_prefix("--")?.strip_prefix(name)? {
        "" => words.get(at + 1).map(String::as_str),
        rest => rest.strip_prefix('='),
    })
}

impl Thresholds {
    /// Takes in a drop-in file.
    pub fn merge(&mut self, later: Self) {
        for (own, more) in
            [(&mut self.eviction_hard, later.eviction_hard), (&mut self.eviction_soft, later.eviction_soft)]
        {
            more.into_iter().for_each(|more| own.get_or_insert_default().extend(more));
        }
        self.merge_default_eviction_settings =
            later.merge_default_eviction_settings.or(self.merge_default_eviction_settings);
    }

    /// A flag takes the place of the whole field.
    pub fn apply_flags(&mut self, words: &[String]) {
        for (own, name) in [(&mut self.eviction_hard, "eviction-hard"), (&mut self.eviction_soft, "eviction-soft")] {
            let pairs = flag(words, name).map(|list| list.split(',').filter_map(|pair| pair.split_once('<')));
            *own = pairs.map(|it| it.map(|(key, value)| (key.trim().into(), value.into())).collect()).or(own.take());
        }
    }

    /// The free bytes below which pods are evicted, on a filesystem that the kubelet knows as `filesystem`.
    pub fn line(&self, filesystem: &str, total_bytes: u64) -> u64 {
        let signal = format!("{filesystem}.available");
        let [hard, soft] =
            [&self.eviction_hard, &self.eviction_soft].map(|it| Some(it.as_ref()?.get(&signal)?.as_str()));
        let has_defaults = self.eviction_hard.is_none() || self.merge_default_eviction_settings == Some(true);
        let default = HARD_DEFAULTS.iter().find(|(name, _)| has_defaults && *name == signal).map(|&(_, value)| value);
        let bytes = |value: &str| match value.trim().strip_suffix('%') {
            // That is how one is turned off.
            Some("100") => None,
            Some(percent) => Some((total_bytes as f64 * percent.parse::<f64>().ok()? / 100.0) as u64),
            None => drover_model::parse_quantity(value.trim()).ok(),
        };
        [hard.or(default), soft].into_iter().flatten().filter_map(bytes).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(files: &[&str], flags: &str) -> [u64; 2] {
        let mut thresholds = Thresholds::default();
        files.iter().for_each(|text| thresholds.merge(serde_saphyr::from_str(text).unwrap()));
        thresholds.apply_flags(&flags.split(' ').map(Into::into).collect::<Vec<_>>());
        ["nodefs", "imagefs"].map(|filesystem| thresholds.line(filesystem, 100_000))
    }

    #[test]
    fn thresholds_come_from_defaults_files_and_flags_in_that_order() {
        let own = "evictionHard: {nodefs.available: 7.5%}\nmaxPods: 9";
        assert_eq!(lines(&["maxPods: 9"], ""), [10_000, 15_000]);
        assert_eq!(lines(&[own], ""), [7_500, 0]);
        assert_eq!(lines(&[own, "mergeDefaultEvictionSettings: true"], ""), [7_500, 15_000]);
        assert_eq!(lines(&[own, r#"{"evictionSoft": {"nodefs.available": "20Ki"}}"#], ""), [20_480, 0]);
        assert_eq!(lines(&[own], "--eviction-hard imagefs.available<30% --eviction-soft-grace-period=x"), [0, 30_000]);
        assert_eq!(lines(&[], "--eviction-hard=nodefs.available<100%,imagefs.available<0%"), [0, 0]);
    }
}
