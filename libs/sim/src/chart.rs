//! A chart of remote reads against budget, as SVG.

use drover_model::format_bytes;

use crate::{Outcome, Strategy};

const LEFT: f64 = 80.0;
const RIGHT: f64 = 690.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = 360.0;
const TICKS: u32 = 4;
/// Dashes tell the lines apart where colour does not.
const LINES: [(Strategy, &str, &str); 3] =
    [(Strategy::Random, "#777", "2 4"), (Strategy::Scarlett, "#d55e00", "8 4"), (Strategy::Aurora, "#0072b2", "none")];

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

/// The least of 1, 2 and 5 times a power of ten that is at least `value`.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|&round| round >= value).unwrap_or(10.0 * power)
}

pub fn chart(outcomes: &[Outcome]) -> String {
    let percent = |outcome: &Outcome| 100.0 * outcome.remote_tasks as f64 / outcome.tasks.max(1) as f64;
    let most_bytes = outcomes.iter().map(|outcome| outcome.budget_bytes).max().unwrap_or(0);
    let step = round_up(outcomes.iter().map(percent).fold(0.04, f64::max) / f64::from(TICKS));
    let x = |bytes: u64| LEFT + (RIGHT - LEFT) * bytes as f64 / most_bytes.max(1) as f64;
    let y = |percent: f64| BOTTOM - (BOTTOM - TOP) * percent / (step * f64::from(TICKS));
    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 420" font-family="sans-serif" font-size="13">"#
            .into(),
        r#"<title>Remote reads against budget</title><rect width="720" height="420" fill="white"/>"#.into(),
        text(
            LEFT,
            28.0,
            "start",
            r#"<tspan font-size="16" font-weight="bold">Remote reads, as a share of all reads</tspan>"#,
        ),
        text((LEFT + RIGHT) / 2.0, 405.0, "middle", "Budget for extra copies"),
    ];
    for tick in 0..=TICKS {
        let (level, bytes) = (step * f64::from(tick), most_bytes / u64::from(TICKS) * u64::from(tick));
        parts.push(format!(r##"<path d="M{LEFT} {:.1}H{RIGHT}" stroke="#ddd"/>"##, y(level)));
        parts.push(text(LEFT - 8.0, y(level) + 4.0, "end", &format!("{}%", level as f32)));
        parts.extend((tick == 0 || bytes > 0).then(|| text(x(bytes), BOTTOM + 20.0, "middle", &format_bytes(bytes))));
    }
    for (at, (strategy, colour, dashes)) in (0..).zip(LINES) {
        let of_strategy = outcomes.iter().filter(|outcome| outcome.strategy == strategy);
        let mut points: Vec<_> = of_strategy.map(|outcome| (x(outcome.budget_bytes), y(percent(outcome)))).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        parts.extend(
            points.iter().map(|(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#)),
        );
        if let (Strategy::Random, Some(&(_, level))) = (strategy, points.first()) {
            points.push((RIGHT, level));
        }
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let stroke = format!(r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
        let key = LEFT + 130.0 * f64::from(at);
        parts.push(format!(r#"<polyline points="{}" {stroke}/><path d="M{key} 48h30" {stroke}/>"#, points.join(" ")));
        parts.push(text(key + 36.0, 52.0, "start", &format!("{strategy:?}")));
    }
    parts.join("\n") + "\n</svg>\n"
}
