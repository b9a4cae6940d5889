mod world;

use drover_model::{StepState, pattern};

use self::world::{FILE_BYTES, LIFETIME, World, pod};
use crate::Pod;

const NOTHING: [&str; 0] = [];

fn parts(day: u32) -> [String; 2] {
    ["b", "a"].map(|part| format!("ours/raw/2027-01-{day:02}/{part}"))
}

fn write_day(world: &mut World, day: u32) {
    world.run(pod("ours/ingest", "a"), &NOTHING, &parts(day).each_ref().map(String::as_str));
}

/// Two days of `ingest` on node a, and `clean` on these nodes.
fn pipeline(nodes: [&str; 2]) -> World {
    let mut world = World::new();
    for (day, node) in (1..).zip(nodes) {
        write_day(&mut world, day);
        assert_eq!(world.run(pod("ours/clean", node), &parts(day), &[]), NOTHING, "day {day}");
    }
    world
}

#[test]
fn a_dated_path_is_what_its_writer_wrote_last_and_goes_to_the_readers_usual_node() {
    let mut world = pipeline(["b", "b"]).after_failover();
    let [clean, ingest] = &world.learner.steps()[..] else { panic!("there are two steps") };
    assert_eq!([&clean.reads[0].path, &ingest.writes[0].path], ["/raw/*"; 2]);
    assert_eq!((&clean.follows[..], &clean.nodes[..]), (&["ingest".into()][..], &["b".into()][..]));
    let outputs = world.learner.outlook(&world.tree, world.now).outputs.into_values().flatten();
    let outputs: Vec<_> = outputs.map(|(output, _)| (output.names.join("/"), output.nodes)).collect();
    assert_eq!(outputs, [(format!("raw/{}", pattern::WILDCARD), vec!["b".into()])]);

    write_day(&mut world, 3);
    assert_eq!(world.sent_to("b"), parts(3), "before its pod is there, and in the order of the last run");
    world.run(pod("ours/other", "a"), &NOTHING, &["ours/raw/scratch/a"]);
    assert_eq!(world.run(pod("ours/clean", "b"), &parts(3), &[]), parts(3), "another step's output is not meant");
    let tally = world.learner.steps()[0].tally;
    assert_eq!((tally.moved_ahead_bytes, tally.wasted_bytes), (2 * FILE_BYTES, 0));
}

#[test]
fn what_was_sent_early_is_settled_even_if_the_pod_ends_at_once() {
    let mut world = pipeline(["b", "b"]);
    write_day(&mut world, 3);
    world.is_hasty = true;
    world.run(pod("ours/clean", "b"), &parts(3), &[]);
    assert_eq!((world.sent_to("b").len(), world.learner.steps()[0].tally.moved_ahead_bytes), (0, 2 * FILE_BYTES));
}

#[test]
fn a_step_with_no_usual_node_gets_its_input_once_its_pod_is_bound() {
    let mut world = pipeline(["b", "c"]);
    write_day(&mut world, 3);
    assert_eq!(["b", "c"].map(|node| world.sent_to(node)), [NOTHING; 2]);
    assert_eq!(world.learner.inputs(&world.tree, &Pod { node: None, ..pod("ours/clean", "") }).len(), 2);
    assert_eq!(world.run(pod("ours/clean", "d"), &parts(3), &[]), parts(3));
}

#[test]
fn each_rank_gets_its_own_shard_and_a_new_one_what_the_others_share() {
    let mut world = World::new();
    world.put(&["ours/set/0", "ours/set/1", "ours/set/2", "ours/index", "ours/model"]);
    let input =
        [["ours/model", "ours/set/0", "ours/index 0..512"], ["ours/model", "ours/set/1", "ours/index 512..1024"]];
    (0..2).for_each(|rank| _ = world.run(pod(&format!("ours/train#{rank}"), "a"), &input[rank], &[]));
    assert_eq!(world.run(pod("ours/train#0", "b"), &input[0], &[]), input[0]);
    assert_eq!(world.run(pod("ours/train#1", "c"), &input[1], &[]), input[1]);
    assert_eq!(world.run(pod("ours/train#2", "d"), &["ours/set/2"], &[]), ["ours/model"]);
}

#[test]
fn a_step_that_guesses_badly_stops_and_starts_again_once_it_would_have_been_right() {
    let mut world = World::new();
    world.put(&["ours/x/1", "ours/y/1", "ours/z/1"]);
    let mut sent = |path| world.run(pod("ours/notebook", "a"), &[path], &[]).len();
    let paths = ["ours/x/1", "ours/y/1", "ours/z/1", "ours/z/1", "ours/z/1", "ours/z/1"];
    assert_eq!(paths.map(&mut sent), [0, 1, 0, 0, 0, 1]);
    let step = &world.learner.steps()[0];
    assert_eq!((step.guessing, step.tally.wasted_bytes), (true, FILE_BYTES));
}

#[test]
fn pods_with_no_rank_learn_dated_paths_on_whatever_nodes_they_get() {
    let mut world = World::new();
    let sent = [(1, ["a", "b"]), (2, ["c", "d"]), (3, ["b", "c"])].map(|(day, nodes)| {
        write_day(&mut world, day);
        let sent = world.bind(nodes.map(|node| pod("ours/executor", node)).into());
        (0..2).for_each(|pod| world.work(pod, &parts(day), &[]));
        world.end(StepState::Done);
        sent
    });
    assert_eq!(sent[2][1], parts(3));
}

#[test]
fn pods_with_no_rank_on_one_node_are_one_run() {
    let mut world = World::new();
    let files = ["ours/x/1", "ours/y/1"];
    let sent = [(); 2].map(|()| {
        let sent = world.bind(vec![pod("ours/worker", "a"); 2]);
        (0..2).for_each(|pod| world.work(pod, &[files[pod]], &[]));
        world.end(StepState::Done);
        sent
    });
    assert_eq!((&sent[1][0][..2], world.learner.steps()[0].runs), (&files.map(String::from)[..], 2));
}

#[test]
fn a_retry_gets_the_same_input_and_a_cancelled_pod_is_not_held_against_its_step() {
    let mut world = pipeline(["b", "c"]);
    write_day(&mut world, 3);
    world.bind(vec![pod("ours/clean", "a")]);
    world.end(StepState::Done);
    world.bind(vec![pod("ours/clean", "b")]);
    world.work(0, &parts(3), &[]);
    (0..70).for_each(|_| world.tick());
    world.end(StepState::Failed);
    assert_eq!(world.run(pod("ours/clean", "d"), &parts(3), &[]), parts(3));
}

#[test]
fn output_that_is_replaced_before_its_reader_comes_is_not_sent_again_and_again() {
    let mut world = World::new();
    for day in [1, 2] {
        world.now += 1000;
        write_day(&mut world, day);
        world.run(pod("ours/clean", "b"), &parts(day), &[]);
    }
    (3..9).for_each(|day| write_day(&mut world, day));
    assert_eq!(world.sent_to("b"), NOTHING);
    world.now += 950;
    world.tick();
    assert_eq!((world.sent_to("b"), world.learner.steps()[0].tally.wasted_bytes), (parts(8).into(), 2 * FILE_BYTES));
}

#[test]
fn a_tree_of_many_directories_is_remembered_whole() {
    let mut world = World::new();
    let files: Vec<_> = (0..800).map(|class| format!("ours/images/n{class:03}/1")).collect();
    world.put(&files);
    world.run(pod("ours/train", "a"), &files, &[]);
    assert_eq!(world.run(pod("ours/train", "b"), &NOTHING, &[]), files);
}

#[test]
fn nothing_crosses_a_namespace() {
    let mut world = pipeline(["b", "b"]);
    world.put(&["theirs/raw/2027-01-03/a"]);
    assert_eq!(world.run(pod("theirs/clean", "c"), &["ours/raw/2027-01-02/a"], &[]), NOTHING);
    assert_eq!(world.run(pod("theirs/clean", "c"), &NOTHING, &[]), NOTHING, "a volume of another is not learned");
    assert_eq!(world.run(pod("ours/clean", "b"), &NOTHING, &[]), NOTHING);
}

#[test]
fn a_hint_goes_before_what_was_learned() {
    let mut world = pipeline(["b", "c"]);
    write_day(&mut world, 3);
    world.put(&["ours/fixed/1"]);
    let hinted = Pod { declared: Some(vec!["data/fixed".into()]), ..pod("ours/clean", "d") };
    assert_eq!(world.run(hinted, &NOTHING, &[]), ["ours/fixed/1"]);
    let hinted = Pod { declared: Some(vec!["data/raw".into()]), ..pod("ours/clean", "d") };
    assert_eq!(world.run(hinted, &NOTHING, &[]), parts(3), "within it, earlier days are still left out");
}

#[test]
fn what_stops_running_fades_with_its_records() {
    let mut world = pipeline(["b", "b"]);
    world.now += LIFETIME - 100;
    write_day(&mut world, 3);
    world.now += 200;
    world.tick();
    assert_eq!(world.learner.steps().iter().map(|step| &step.name).collect::<Vec<_>>(), ["ingest"]);
    world.now += 4 * LIFETIME;
    world.tick();
    assert_eq!((world.learner.steps().len(), world.stored.len()), (0, 0));
}

#[test]
fn a_flood_of_steps_is_bounded_and_costs_only_its_own_namespace() {
    let mut world = pipeline(["b", "b"]);
    let step = |number| crate::StepId { namespace: "theirs".into(), name: format!("flood-{number}") };
    let seat = crate::seat::Seat { runs: 5, last: world.now + 9, ..Default::default() };
    for number in 0..4200 {
        let record = crate::Record::Seat(step(number), String::new(), seat.clone());
        world.stored.insert(number.to_string(), serde_json::to_string(&record).unwrap());
    }
    let mut world = world.after_failover();
    world.tick();
    let steps = world.learner.steps();
    assert_eq!((steps.len(), steps.iter().filter(|step| step.namespace == "ours").count()), (4096, 2));
}
