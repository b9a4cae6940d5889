//! What a run prints as it goes, and the product's log, each line with the simulated time and the host.

use std::fmt::{self, Write as _};
use std::io::Write as _;
use std::sync::OnceLock;

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, span};

use crate::machine;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, clap::ValueEnum)]
pub enum Show {
    /// Only the result, as one line of JSON.
    Report,
    /// Faults, what programs do, and the product's log.
    Trace,
    /// Its debug lines too.
    Debug,
}

static SHOW: OnceLock<Show> = OnceLock::new();

/// Adds a line to the trace.
macro_rules! note {
    ($($text:tt)*) => {
        $crate::trace::print($crate::trace::Show::Trace, format_args!($($text)*))
    };
}
pub(crate) use note;

fn is_shown(level: Show) -> bool {
    SHOW.get().is_some_and(|show| *show >= level)
}

pub fn print(level: Show, text: fmt::Arguments<'_>) {
    if is_shown(level) {
        let (host, seconds) = (machine::this_host().name(), machine::now().as_secs_f64());
        // Whoever reads through `head` has seen enough.
        let _ = machine::outside(|| writeln!(std::io::stdout(), "{seconds:11.6} {host:10} {text}"));
    }
}

/// `on_session` is told the id of each session that begins, and whether the last one left changes unsent.
pub fn start(show: Show, on_session: impl Fn(&str, bool) + Send + Sync + 'static) {
    SHOW.get_or_init(|| show);
    tracing::subscriber::set_global_default(Log(on_session)).expect("one run in a process");
}

struct Log<F>(F);

#[derive(Default)]
struct Fields {
    text: String,
    session: Option<String>,
    unsent: Option<u64>,
}

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.unsent = self.unsent.or((field.name() == "unsent").then_some(value));
        self.record_debug(field, &value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "message" => write!(self.text, " {value:?}"),
            name => write!(self.text, " {name}={value:?}"),
        };
        self.session = self.session.take().or_else(|| (field.name() == "session").then(|| format!("{value:?}")));
    }
}

impl<F: Fn(&str, bool) + 'static> tracing::Subscriber for Log<F> {
    // Events that are not shown are made all the same: one that reads the clock would otherwise change the run.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::DEBUG && metadata.target().starts_with("drover")
    }

    fn event(&self, event: &Event<'_>) {
        let (mut fields, level) = (Fields::default(), *event.metadata().level());
        let show = if level == Level::DEBUG { Show::Debug } else { Show::Trace };
        if is_shown(show) || event.fields().any(|field| field.name() == "unsent") {
            event.record(&mut fields);
        }
        print(show, format_args!("{level}{}", fields.text));
        if let Some((session, unsent)) = fields.session.zip(fields.unsent) {
            self.0(&session, unsent > 0);
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
