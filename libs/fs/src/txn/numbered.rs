//! Names with a number in them, such as `part-00041.csv`. Programs make those in order, so the next can be foreseen.

const MAX_DIGITS: usize = 18;

pub struct Numbered<'a> {
    prefix: &'a [u8],
    number: u64,
    /// With leading zeros, how many digits it has.
    width: usize,
    suffix: &'a [u8],
}

impl<'a> Numbered<'a> {
    /// One for each number in `name`, from the last to the first.
    pub fn all_in(name: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut rest = name;
        let runs = std::iter::from_fn(move || {
            let end = rest.iter().rposition(u8::is_ascii_digit)? + 1;
            let start = rest[..end].iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |before| before + 1);
            rest = &name[..start];
            Some(start..end)
        });
        runs.filter(|run| run.len() <= MAX_DIGITS).map(|run| {
            let digits = &name[run.clone()];
            Self {
                prefix: &name[..run.start],
                number: digits.iter().fold(0, |number, digit| number * 10 + u64::from(digit - b'0')),
                width: if digits[0] == b'0' { digits.len() } else { 0 },
                suffix: &name[run.end..],
            }
        })
    }

    /// The name that is `steps` further on.
    pub fn after(&self, steps: i64) -> Option<Vec<u8>> {
        let (number, width) = (self.number.checked_add_signed(steps)?, self.width);
        Some([self.prefix, format!("{number:0width$}").as_bytes(), self.suffix].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(name: &str, steps: i64) -> Vec<Option<String>> {
        Numbered::all_in(name.as_bytes()).map(|it| it.after(steps).map(|it| String::from_utf8(it).unwrap())).collect()
    }

    #[test]
    fn each_number_counts_on_in_its_own_width() {
        assert_eq!(after("part-00099.mp3", 1), [Some("part-00099.mp4".into()), Some("part-00100.mp3".into())]);
        assert_eq!(after("0.10", -1), [Some("0.9".into()), None]);
        assert_eq!(after("plain", 1), []);
        assert_eq!(after(&"9".repeat(40), 1), []);
    }
}
