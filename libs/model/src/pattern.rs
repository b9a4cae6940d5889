//! Names and paths in which some words change from run to run, as a date or a run's id does.

/// Stands for any one word. No name has this character.
pub const WILDCARD: &str = "\0";

/// The length of the word at the start of `text`. The dashes of a date do not end one.
fn word_len(text: &str) -> usize {
    let is_date = |start: &[u8]| {
        start
            .iter()
            .enumerate()
            .all(|(at, byte)| if at == 4 || at == 7 { *byte == b'-' } else { byte.is_ascii_digit() })
    };
    let date = text.as_bytes().get(..10).filter(|start| is_date(start)).map_or(0, <[u8]>::len);
    text[date..].find(|c: char| !c.is_alphanumeric()).map_or(text.len(), |end| date + end)
}

/// Cuts `text` into words and single other characters.
pub fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let len = word_len(text).max(text.chars().next()?.len_utf8());
        let token;
        (token, text) = text.split_at(len);
        Some(token)
    })
}

pub fn is_word(token: &str) -> bool {
    token.starts_with(char::is_alphanumeric)
}

pub fn is_literal(pattern: &str) -> bool {
    !pattern.contains(WILDCARD)
}

pub fn matches(pattern: &str, text: &str) -> bool {
    let mut found = tokens(text);
    let fits = |wanted| found.next().is_some_and(|token| token == wanted || (wanted == WILDCARD && is_word(token)));
    pattern == text || (!is_literal(pattern) && tokens(pattern).all(fits) && found.next().is_none())
}

/// As people write it.
pub fn shown(pattern: &str) -> String {
    pattern.replace(WILDCARD, "*")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_word_and_a_date_is_one() {
        let cut: Vec<_> = tokens("día=2027-01-02T03/part-00.é").collect();
        assert_eq!(cut, ["día", "=", "2027-01-02T03", "/", "part", "-", "00", ".", "é"]);
        let fits = |text| matches("\0/part-00", text);
        assert_eq!(["2027-12-31/part-00", "x7k2p/part-00"].map(fits), [true; 2]);
        assert_eq!(["a-b/part-00", "a/part-01", "a/part-00.tmp", "a/part", "./part-00", ""].map(fits), [false; 6]);
        assert!(!matches("*", "a") && matches("*", "*"));
    }
}
