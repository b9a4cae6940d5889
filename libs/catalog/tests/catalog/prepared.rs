//! Batches that are stored before their bytes are known to be durable.

use drover_catalog::Finding;
use drover_model::{Ino, Kind};
use drover_proto::session::{Batch, BlockCommit, FromCatalog, FromClient};

use crate::client::{Client, extent};
use crate::rig::{Rig, eventually, impatient, paths};

/// Prepares a file with data, and waits until the catalog has stored that.
async fn prepare(client: &mut Client) {
    let (block, (ino, mut changes)) = (client.new_block_id().await, client.making(Ino::ROOT, "f", Kind::File).await);
    changes.extend(client.mapping(ino, extent(0, block, 0, 10)));
    let blocks = vec![BlockCommit { block, len: 10, holders: vec!["a".into(), "b".into()] }];
    let mutations = vec![client.mutation(changes)];
    client.send(FromClient::Prepare(Batch { blocks, mutations }));
    client.expect(|message| matches!(message, FromCatalog::Prepared(1)).then_some(())).await;
}

#[tokio::test]
async fn a_prepared_batch_shows_only_once_it_is_confirmed() {
    let rig = Rig::new().await;
    let mut client = rig.client("a").await;
    prepare(&mut client).await;
    assert_eq!((paths(&rig.tree("v")).len(), rig.catalog.doubts().len()), (1, 0));
    client.send(FromClient::Confirm(1));
    client.applied().await;
    assert_eq!(paths(&rig.tree("v")), ["/", "/f"]);
}

/// The node has rebooted and mounts the volume once, in vain. Nobody else wants anything of its old session.
#[tokio::test]
async fn the_holders_decide_on_the_batch_of_a_node_that_has_started_afresh() {
    for (finding, count) in
        [(Finding::Everywhere, 2), (Finding::Somewhere, 2), (Finding::Lost, 2), (Finding::Nowhere, 1)]
    {
        let mut rig = Rig::with(impatient()).await;
        prepare(&mut rig.client("a").await).await;
        rig.crash().await;
        assert!(Client::hello(&rig.catalog, rig.volume, "a", None).await.is_err());
        let [doubt] = &rig.catalog.doubts()[..] else { panic!("the holders are not asked at once") };
        assert_eq!(paths(&rig.tree("v")), ["/"]);
        rig.catalog.settle_doubt(doubt, finding);
        eventually("the old session ends", async || rig.catalog.volume("v").unwrap().nodes.is_empty()).await;
        assert_eq!(paths(&rig.tree("v")).len(), count, "{finding:?}");
    }
}
