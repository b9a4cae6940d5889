//! YAML documents as trees that remember their lines. The only code that parses YAML.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};
use serde_json::Value;
use serde_saphyr::Spanned;

use super::Fault;

pub(super) fn documents(text: &str) -> Result<Vec<Node>, Fault> {
    // Web pages and word processors put these in. YAML would take them for part of a name.
    for (line, number) in text.lines().zip(1..) {
        let first = line.trim_start_matches([' ', '-']).chars().next();
        if let Some(space) = first.filter(|&c| !c.is_ascii() && c.is_whitespace() || c == '\u{200b}') {
            let cause = format!("the line is indented with U+{:04X}; use plain spaces", u32::from(space));
            return Err(Fault::at(number, cause));
        }
    }
    // kubectl reads 010 as eight, and YAML 1.2 as ten. As text it is refused wherever a number belongs.
    let options = serde_saphyr::options! { leading_zero_numbers_as_strings: true, with_snippet: false };
    let documents = serde_saphyr::from_str_multiple_with_options(&without_json_comments(text), options);
    documents.map_err(|error: serde_saphyr::Error| match text.lines().position(|line| line.contains(":\u{a0}")) {
        Some(index) => Fault::at(index as u64 + 1, "U+00A0 follows the colon; use a plain space"),
        None => Fault {
            line: error.location().map(|location| location.line()),
            cause: error.render_with_formatter(&serde_saphyr::UserMessageFormatter),
        },
    })
}

/// Blanks the `//` lines that editors allow in JSON. No JSON string spans lines, so none of them can be data.
fn without_json_comments(text: &str) -> String {
    let lines = text.lines().map(|line| if line.trim_start().starts_with("//") { "" } else { line });
    let blanked = lines.collect::<Vec<_>>().join("\n");
    if blanked.trim_start().starts_with(['{', '[']) { blanked } else { text.to_owned() }
}

pub(super) struct Node(Spanned<Content>);

enum Content {
    Scalar(Value),
    List(Vec<Node>),
    Map(Vec<(Spanned<String>, Node)>),
}

impl Node {
    pub fn line(&self) -> u64 {
        self.0.referenced.line()
    }

    /// As the API server does, this leaves out fields that have no value.
    pub fn to_value(&self) -> Value {
        match &self.0.value {
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(Self::to_value).collect(),
            Content::Map(fields) => {
                let fields = fields.iter().map(|(name, node)| (name.value.clone(), node.to_value()));
                Value::Object(fields.filter(|(_, value)| !value.is_null()).collect())
            }
        }
    }

    pub fn items(&self) -> &[Self] {
        if let Content::List(items) = &self.0.value { items } else { &[] }
    }

    fn fields(&self) -> &[(Spanned<String>, Self)] {
        if let Content::Map(fields) = &self.0.value { fields } else { &[] }
    }

    pub fn field(&self, name: &str) -> Option<&Self> {
        self.fields().iter().find(|(key, _)| key.value == name).map(|(_, node)| node)
    }

    /// The line of a field such as `spec.devices[1].path`, or of as much of it as is there.
    pub fn line_of(&self, path: &str) -> u64 {
        self.find(path).unwrap_or_else(|| self.line())
    }

    fn find(&self, path: &str) -> Option<u64> {
        if let Some((index, rest)) = path.strip_prefix('[').and_then(|path| path.split_once(']')) {
            return Some(self.items().get(index.parse::<usize>().ok()?)?.line_of(rest));
        }
        // Label keys have dots of their own, so the path cannot be split beforehand.
        self.fields().iter().find_map(|(key, node)| {
            let rest = path.strip_prefix('.').unwrap_or(path).strip_prefix(&key.value)?;
            (rest.is_empty() || rest.starts_with(['.', '['])).then(|| node.find(rest).unwrap_or(key.referenced.line()))
        })
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Spanned::deserialize(deserializer).map(Self)
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor)
    }
}

struct Visitor;

macro_rules! scalars {
    ($($method:ident: $type:ty,)*) => {
        $(fn $method<E>(self, value: $type) -> Result<Content, E> {
            Ok(Content::Scalar(value.into()))
        })*
    };
}

impl<'de> de::Visitor<'de> for Visitor {
    type Value = Content;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    scalars! { visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_str: &str, }

    /// Kubernetes takes `3.0` where a whole number belongs.
    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Content, E> {
        match value as i64 {
            _ if !value.is_finite() => Err(E::custom("the number is not finite")),
            whole if whole as f64 == value => Ok(Content::Scalar(whole.into())),
            _ => Ok(Content::Scalar(value.into())),
        }
    }

    fn visit_unit<E>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Content, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Content::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Content, A::Error> {
        std::iter::from_fn(|| fields.next_entry().transpose()).collect::<Result<_, _>>().map(Content::Map)
    }
}
