//! The small values that several resources share, as a manifest spells them.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use drover_model::{Consistency, Tier, parse_quantity};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::rules::Invalid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TierName {
    Memory,
    #[serde(rename = "SSD")]
    Ssd,
    #[serde(rename = "HDD")]
    Hdd,
}

impl From<TierName> for Tier {
    fn from(name: TierName) -> Self {
        match name {
            TierName::Memory => Self::Memory,
            TierName::Ssd => Self::Ssd,
            TierName::Hdd => Self::Hdd,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ConsistencyName {
    CloseToOpen,
    Strong,
}

impl From<ConsistencyName> for Consistency {
    fn from(name: ConsistencyName) -> Self {
        match name {
            ConsistencyName::CloseToOpen => Self::CloseToOpen,
            ConsistencyName::Strong => Self::Strong,
        }
    }
}

/// A whole number, or text such as `10Gi`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Quantity {
    Number(i64),
    Text(String),
}

impl Quantity {
    pub(crate) fn parse(&self, field: &str) -> Result<u64, Invalid> {
        match self {
            Self::Number(number) => u64::try_from(*number).map_err(|_| Invalid::new(field, "must not be negative")),
            Self::Text(text) => parse_quantity(text).map_err(|cause| Invalid::new(field, cause)),
        }
    }

    pub(crate) fn parse_positive(&self, field: &str) -> Result<u64, Invalid> {
        Some(self.parse(field)?).filter(|value| *value > 0).ok_or_else(|| Invalid::new(field, "must be more than 0"))
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Quantity;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number, or a quantity such as 10Gi")
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Quantity, E> {
                Ok(Quantity::Number(number))
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Quantity, E> {
                number.try_into().map(Quantity::Number).map_err(|_| E::custom(format!("{number} is too large")))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Quantity, E> {
                Ok(Quantity::Text(text.to_owned()))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // Without a length, the API server deems a rule on a list of these too costly.
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 32})
    }
}

/// Reads a duration as Kubernetes spells it, such as `90s`, `2h` or `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let malformed = || format!("{text:?} is not a duration: write one such as 30s, 5m or 1h30m");
    let in_number = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut seconds) = (text, 0.0);
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !in_number(c)).ok_or_else(malformed)?);
        let (unit, tail) = tail.split_at(tail.find(in_number).unwrap_or(tail.len()));
        let unit = match unit {
            "ms" => 0.001,
            "s" => 1.0,
            "m" => 60.0,
            "h" => 3600.0,
            _ => return Err(malformed()),
        };
        seconds += number.parse::<f64>().map_err(|_| malformed())? * unit;
        if tail.is_empty() {
            return Duration::try_from_secs_f64(seconds).map_err(|_| format!("{text:?} is too long"));
        }
        rest = tail;
    }
}
