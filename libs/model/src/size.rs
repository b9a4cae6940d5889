//! Sizes as Kubernetes spells them.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuantityError {
    #[error("{0:?} is not a quantity: write a number with an optional suffix, such as 500Mi, 10Gi or 2T")]
    Malformed(String),
    #[error("{0:?} is too large")]
    TooLarge(String),
}

const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
const DECIMAL: [&str; 6] = ["k", "M", "G", "T", "P", "E"];

/// Reads a Kubernetes quantity that is not negative, such as `10Gi`, `1.5T` or `4096`, rounding up to a whole number.
pub fn parse_quantity(text: &str) -> Result<u64, QuantityError> {
    let malformed = || QuantityError::Malformed(text.to_owned());
    let too_large = || QuantityError::TooLarge(text.to_owned());
    let (number, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || whole.len() + fraction.len() == 0 {
        return Err(malformed());
    }
    let power =
        |suffixes: [&str; 6], base: u128| suffixes.iter().position(|s| *s == suffix).map(|i| base.pow(i as u32 + 1));
    let exponent = || 10u128.checked_pow(suffix.strip_prefix(['e', 'E'])?.parse().ok()?);
    let unit = match suffix {
        "" => 1,
        _ => power(BINARY, 1024).or(power(DECIMAL, 1000)).or_else(exponent).ok_or_else(malformed)?,
    };
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| too_large())?;
    let divisor = u32::try_from(fraction.len()).ok().and_then(|n| 10u128.checked_pow(n)).ok_or_else(malformed)?;
    let value = digits.checked_mul(unit).ok_or_else(too_large)?.div_ceil(divisor);
    i64::try_from(value).map(i64::cast_unsigned).map_err(|_| too_large())
}

/// A short size for people, such as `1.5Gi`.
pub fn format_bytes(bytes: u64) -> String {
    let Some(power) = bytes.checked_ilog(1024).filter(|&power| power > 0) else { return bytes.to_string() };
    let value = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{}{}", value.strip_suffix(".0").unwrap_or(&value), BINARY[power as usize - 1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_read_as_kubernetes_reads_them() {
        for (text, bytes) in [
            ("0", 0),
            ("4096", 4096),
            ("10Gi", 10 << 30),
            ("1.5Ki", 1536),
            ("2k", 2000),
            (".5M", 500_000),
            ("1e3", 1000),
        ] {
            assert_eq!(parse_quantity(text), Ok(bytes), "{text}");
        }
        assert_eq!(parse_quantity("0.1"), Ok(1));
    }

    #[test]
    fn bad_quantities_are_refused_with_the_cause() {
        for text in ["", "Gi", "10GB", "10 Gi", "-1", "1.2.3", "1K", "1,5Gi", "."] {
            assert_eq!(parse_quantity(text), Err(QuantityError::Malformed(text.into())));
        }
        assert_eq!(parse_quantity("8Ei"), Err(QuantityError::TooLarge("8Ei".into())));
    }

    #[test]
    fn sizes_print_short() {
        assert_eq!([0, 1023, 1536, 10 << 30, u64::MAX].map(format_bytes), ["0", "1023", "1.5Ki", "10Gi", "16Ei"]);
    }
}
