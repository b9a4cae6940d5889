//! `drover step`.

use drover_model::StepState;
use drover_proto::admin::SetStep;

use crate::Context;

#[derive(clap::Args)]
pub struct Args {
    event: Event,
    /// The name of a LineageHint.
    hint: String,
    /// The name of one of its steps.
    step: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Event {
    /// It runs. If it had finished before, the steps that read its output are to run again too.
    Start,
    /// It has ended well.
    Finish,
    /// It has failed, and is expected to run again.
    Fail,
    /// It has yet to run.
    Reset,
}

pub async fn run(Args { event, hint, step }: Args, cx: &Context) -> anyhow::Result<()> {
    let state = match event {
        Event::Start => StepState::Running,
        Event::Finish => StepState::Done,
        Event::Fail => StepState::Failed,
        Event::Reset => StepState::Pending,
    };
    let call = SetStep { hint, step, state };
    cx.call(call.clone()).await?;
    cx.print(&call, || format!("step {} of {} is {state:?}", call.step, call.hint))
}
