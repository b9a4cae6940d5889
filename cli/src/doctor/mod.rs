//! `drover doctor`: looks for the usual reasons why Drover does not work, and gives the cure for each.

mod host;
mod kubernetes;

use std::time::{Duration, SystemTime};

use drover_proto::admin::{self, Health};
use drover_proto::tls::{Credentials, Identity};
use serde::Serialize;

use crate::Context;

/// The first kernel that can send a FUSE request again, which lets calls outlive an agent that is killed.
const RESEND_KERNEL: (u32, u32) = (6, 9);
const DAY: Duration = Duration::from_secs(86_400);
const EXPIRY_WARNING_DAYS: u64 = 30;

#[derive(clap::Args)]
pub struct Args {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
enum Verdict {
    Ok,
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
struct Check {
    subject: &'static str,
    verdict: Verdict,
    finding: String,
    cure: Option<String>,
}

impl Check {
    fn ok(subject: &'static str, finding: impl ToString) -> Self {
        Self { subject, verdict: Verdict::Ok, finding: finding.to_string(), cure: None }
    }

    fn warn(subject: &'static str, finding: impl ToString, cure: impl ToString) -> Self {
        Self { subject, verdict: Verdict::Warn, finding: finding.to_string(), cure: Some(cure.to_string()) }
    }

    fn fail(subject: &'static str, finding: impl ToString, cure: impl ToString) -> Self {
        Self { verdict: Verdict::Fail, ..Self::warn(subject, finding, cure) }
    }
}

pub async fn run(_: Args, cx: &Context) -> anyhow::Result<()> {
    let (mut checks, is_running) = match cx.local() {
        Some(layout) => (host::checks(&layout), layout.is_running()),
        None => kubernetes::checks(cx.namespace.as_deref()).await?,
    };
    if is_running {
        checks.extend(health(cx).await);
    }
    let line = |check: &Check| {
        let cure = check.cure.as_ref().map(|cure| format!("      cure: {cure}\n")).unwrap_or_default();
        format!("{:6}{}: {}\n{cure}", format!("{:?}", check.verdict), check.subject, check.finding)
    };
    cx.print(&checks, || checks.iter().map(line).collect())?;
    let failed = checks.iter().filter(|check| check.verdict == Verdict::Fail).count();
    anyhow::ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}

async fn health(cx: &Context) -> Vec<Check> {
    let status = match cx.call(admin::Status).await {
        Ok(status) => status,
        Err(error) => return vec![Check::fail("operator", format!("{error:#}"), "read the operator's log")],
    };
    let finding = [format!("the cluster is {:?}", status.health)].into_iter().chain(status.problems);
    let finding = finding.collect::<Vec<_>>().join("; ");
    let warnings = status.pools.iter().flat_map(|pool| pool.warnings.iter().map(|it| format!("{}: {it}", pool.name)));
    let warnings = warnings.map(|warning| Check::warn("pools", warning, "see to the pool's spec"));
    let health = match status.health {
        Health::Healthy => Check::ok("health", finding),
        Health::Degraded => {
            Check::warn("health", finding, "bring back or add nodes and devices; `drover status` shows them")
        }
        Health::Unavailable => {
            Check::fail("health", finding, "bring back the nodes that are down; `drover fsck` names the files")
        }
    };
    [health].into_iter().chain(warnings).collect()
}

/// `whose` is a node's name, or "this host".
fn kernel(whose: &str, release: &str) -> Check {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= RESEND_KERNEL {
        return Check::ok("kernel", format!("{whose}: Linux {release}"));
    }
    let finding = format!("{whose}: on Linux {release}, calls that are under way when an agent is killed can fail");
    Check::warn("kernel", finding, format!("upgrade to Linux {}.{} or later", RESEND_KERNEL.0, RESEND_KERNEL.1))
}

fn certificate(name: &str, identity: anyhow::Result<Identity>, cure: &str) -> Check {
    let expiry = identity.and_then(|identity| Ok(Credentials::new(identity.clone()).and(identity.expiry())?));
    match expiry.map(|expiry| expiry.duration_since(SystemTime::now()).map(|left| left.as_secs() / DAY.as_secs())) {
        Err(error) => Check::fail("certificates", format!("{name}: {error:#}"), cure),
        Ok(Err(_)) => Check::fail("certificates", format!("{name} has expired"), format!("check the clock; {cure}")),
        Ok(Ok(days)) if days < EXPIRY_WARNING_DAYS => {
            Check::warn("certificates", format!("{name} expires in {days} days"), cure)
        }
        Ok(Ok(days)) => Check::ok("certificates", format!("{name} is valid for {days} more days")),
    }
}

#[cfg(test)]
mod tests {
    use drover_proto::tls::{Authority, Role};

    use super::*;

    #[test]
    fn kernels_are_compared_by_number() {
        let verdicts =
            ["5.15.0-91-generic", "6.8.12", "6.9-rc1", "6.18.44+", "7.0", "odd"].map(|r| kernel("n", r).verdict);
        assert_eq!(verdicts, [Verdict::Warn, Verdict::Warn, Verdict::Ok, Verdict::Ok, Verdict::Ok, Verdict::Warn]);
    }

    #[test]
    fn a_certificate_is_rated_by_the_time_it_has_left() {
        let authority = Authority::generate().unwrap();
        let verdict = |days| certificate("c", Ok(authority.issue(Role::Admin, &[], DAY * days).unwrap()), "").verdict;
        assert_eq!([0, 10, 100].map(verdict), [Verdict::Fail, Verdict::Warn, Verdict::Ok]);
    }
}
