//! `make test-upgrade` installs an earlier release's chart and image, and then gives the nodes this image.

use serde_json::Value;

use crate::harness::*;
use crate::witness::Witness;

fn images() -> Vec<Value> {
    let pods = ["operator", "agent", "csi-node"].into_iter().flat_map(our_pods);
    pods.map(|pod| pod["status"]["containerStatuses"][0]["imageID"].clone()).collect()
}

#[test]
#[ignore = "needs an earlier release: make test-upgrade"]
fn helm_upgrade_from_an_earlier_release_gives_a_writer_no_error() {
    let test = Test::alone("upgrade");
    let (mut witness, before) = (Witness::start(&test, &NODES[0]), images());
    // Both images may have one name, so another change must replace the pods.
    upgrade("logLevel=info\\,upgrade=debug");
    settle();
    assert!(images().iter().all(|image| !before.contains(image)), "a pod still runs the earlier release");
    witness.goes_on("helm upgrade");
    witness.finish(&NODES[1]);
}
