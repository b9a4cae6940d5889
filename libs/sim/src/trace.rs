//! Traces in SWIM's format: a job on each line, with tabs between its name, submit time in seconds, gap since the last
//! job, input bytes, shuffle bytes, output bytes and, if known, input path.

use std::collections::HashMap;

use drover_model::limits::BLOCK_BYTES;

pub const MAX_SECONDS: u64 = 10 * 366 * 86_400;
/// These bound a run's memory and time.
const MAX_BLOCKS: u64 = 32 << 20;
const MAX_TASKS: u64 = 1 << 30;
const NUMBERS: [&str; 5] = ["submit time", "gap", "input bytes", "shuffle bytes", "output bytes"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TraceError {
    #[error("line {line}: {cause}")]
    Line { line: usize, cause: String },
    #[error("it has no jobs")]
    Empty,
    #[error("its submit times span more than ten years; are they in seconds?")]
    TooLong,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// Seconds after the first job.
    pub submitted: u64,
    pub file: u32,
    /// It reads this many, from the start of the file.
    pub blocks: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// In the order of submission.
    pub(crate) jobs: Vec<Job>,
    /// The blocks of each file: as many as any job reads.
    pub(crate) files: Vec<u32>,
}

/// Splits at tabs. A line with none may come from a spreadsheet that saved it with another separator.
fn fields(line: &str) -> Vec<String> {
    let separator = ['\t', ';', ',', '|'].into_iter().find(|&separator| line.contains(separator));
    let (mut fields, mut quoted) = (vec![String::new()], false);
    for character in line.chars() {
        let ends_field = separator.map_or(character == ' ', |separator| character == separator) && !quoted;
        match fields.last_mut() {
            _ if character == '"' => quoted = !quoted,
            Some(field) if !ends_field => field.push(character),
            Some(field) if separator.is_none() && field.is_empty() => {}
            _ => fields.push(String::new()),
        }
    }
    fields.iter().map(|field| field.trim().to_owned()).collect()
}

/// Digits alone, with an exponent, or with a fraction of zeros that cannot be a group of thousands.
fn whole_number(text: &str) -> Option<u64> {
    if text.contains(['e', 'E']) {
        return text
            .parse::<f64>()
            .ok()
            .filter(|value| *value >= 0.0 && value.fract() == 0.0)
            .map(|value| value as u64);
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    whole.parse().ok().filter(|_| fraction.len() < 3 && fraction.bytes().all(|digit| digit == b'0'))
}

/// The submit time and the input bytes.
fn numbers(fields: &[String]) -> Result<(u64, u64), String> {
    if fields.len() <= NUMBERS.len() {
        return Err(format!("it has {} of the 6 fields that a job needs: name, {}", fields.len(), NUMBERS.join(", ")));
    }
    let parse = |(name, text): (&&str, &String)| {
        let shown: String = text.chars().take(40).collect();
        whole_number(text).ok_or_else(|| format!("{name}: found {shown:?}; write a whole number, in digits alone"))
    };
    let values: Vec<_> = NUMBERS.iter().zip(&fields[1..]).map(parse).collect::<Result<_, _>>()?;
    Ok((values[0], values[2]))
}

impl Trace {
    /// Passes over blank lines, comments that start with `#`, a title or header above the first job, and a row of totals.
    pub fn parse(text: &str) -> Result<Self, TraceError> {
        let mut trace = Self { jobs: Vec::new(), files: Vec::new() };
        let (mut paths, mut all_blocks, mut tasks) = (HashMap::new(), 0, 0);
        for (line, text) in (1..).zip(text.lines()) {
            let (fields, wrong) = (fields(text), |cause| TraceError::Line { line, cause });
            let numeric = fields
                .iter()
                .skip(1)
                .take(NUMBERS.len())
                .filter(|field| field.starts_with(|c: char| c.is_ascii_digit()));
            let is_heading = trace.jobs.is_empty() && numeric.count() < 2;
            let is_total = ["total", "totals", "grand total", "sum"]
                .contains(&fields[0].trim_end_matches(':').to_lowercase().as_str());
            if is_total || fields[0].starts_with(['#', '`']) || fields.iter().all(String::is_empty) {
                continue;
            }
            if text.matches('"').count() % 2 == 1 {
                return Err(wrong("a quote is not closed; a job must be on one line".into()));
            }
            if is_heading {
                continue;
            }
            let (submitted, bytes) = numbers(&fields).map_err(wrong)?;
            let (blocks, unnamed) = (bytes.div_ceil(BLOCK_BYTES.into()), trace.files.len() as u32);
            let path = fields.into_iter().nth(NUMBERS.len() + 1).filter(|path| !path.is_empty());
            let file = path.map_or(unnamed, |path| *paths.entry(path).or_insert(unnamed));
            trace.files.resize(trace.files.len().max(file as usize + 1), 0);
            let size = &mut trace.files[file as usize];
            (all_blocks, tasks) = (all_blocks + blocks.saturating_sub((*size).into()), tasks + blocks);
            if all_blocks > MAX_BLOCKS || tasks > MAX_TASKS {
                return Err(wrong(format!(
                    "the trace passes {MAX_BLOCKS} blocks or {MAX_TASKS} tasks here; use a part of it"
                )));
            }
            *size = (*size).max(blocks as u32);
            trace.jobs.push(Job { submitted, file, blocks: blocks as u32 });
        }
        trace.jobs.sort_by_key(|job| job.submitted);
        let first = trace.jobs.first().ok_or(TraceError::Empty)?.submitted;
        trace.jobs.iter_mut().for_each(|job| job.submitted -= first);
        if trace.seconds() > MAX_SECONDS {
            return Err(TraceError::TooLong);
        }
        Ok(trace)
    }

    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    pub fn tasks(&self) -> u64 {
        self.jobs.iter().map(|job| u64::from(job.blocks)).sum()
    }

    /// The size of all files, in whole blocks.
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|&blocks| u64::from(blocks) * u64::from(BLOCK_BYTES)).sum()
    }

    /// From the first submission to the last.
    pub fn seconds(&self) -> u64 {
        self.jobs.last().map_or(0, |job| job.submitted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "a\t1\t1\t70000000\t0\t5\tin 1\t\t\nb\t4\t3\t5\t0\t0\tin 1\t\t\nc\t4\t0\t0\t0\t0\n";

    #[test]
    fn jobs_with_one_path_read_one_file() {
        let job = |submitted, file, blocks| Job { submitted, file, blocks };
        assert_eq!(
            Trace::parse(CLEAN),
            Ok(Trace { jobs: vec![job(0, 0, 2), job(3, 0, 1), job(3, 1, 0)], files: vec![2, 0] })
        );
    }

    #[test]
    fn a_trace_reads_the_same_as_a_spreadsheet_saves_it() {
        let titled = format!(
            "Jobs of March\n\nname\ttime\tgap\tin\tshuffle\tout\tpath\n{CLEAN}\t\t\nTotal\t9\t4\t70000005\t0\t5\n# end\n"
        );
        let quoted = CLEAN.replace('\t', ",").replace("in 1", "\"in, 1\"");
        for text in [
            titled,
            CLEAN.replace("70000000", "7.0E+07"),
            quoted,
            CLEAN.replace('\t', ";"),
            CLEAN.replace('\t', " \t "),
            CLEAN.replace("\t5\t", "\t5.0\t"),
        ] {
            assert_eq!(Trace::parse(&text), Trace::parse(CLEAN), "{text}");
        }
    }

    #[test]
    fn what_is_wrong_or_ambiguous_is_named_with_its_line() {
        let error = |from, to| Trace::parse(&CLEAN.replace(from, to)).unwrap_err().to_string();
        assert_eq!(
            error("70000000", "70,000"),
            r#"line 1: input bytes: found "70,000"; write a whole number, in digits alone"#
        );
        assert!(error("70000000", "70.000").starts_with("line 1: input bytes"));
        assert!(error("c\t4\t0\t", "c\t").starts_with("line 3: it has 4 of the 6 fields"));
        assert!(error("70000000", "18446744073709551615").contains("use a part of it"));
        assert!(error("a\t1", "\"a\nb\"\t1").starts_with("line 1: a quote is not closed"));
        assert_eq!(Trace::parse("\n"), Err(TraceError::Empty));
    }
}
