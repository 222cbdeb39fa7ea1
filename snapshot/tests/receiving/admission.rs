//! When a snapshot is refused or made to wait.

use flotilla_engine::Disk;
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_snapshot::{Offer, Reason, Stage};
use tonic::Code;

use crate::rig::{Rig, chunk, last_chunk, offer, patch_file, put};

#[tokio::test(start_paused = true)]
async fn a_receiver_without_room_refuses_before_any_byte() {
    let rig = Rig::new();
    for expected_bytes in [1 << 60, u64::MAX] {
        let huge = Offer { expected_bytes, ..offer(7, 1) };
        let at_probe = rig.receiver.probe(huge.clone()).await.unwrap_err();
        let at_offer = rig.offer_from(1, huge).answer().await.unwrap_err();
        for refusal in [at_probe, at_offer] {
            assert!(refusal.code() == Code::ResourceExhausted && refusal.message().contains("no room"));
        }
        rig.assert_untouched();
    }
}

#[tokio::test(start_paused = true)]
async fn room_that_is_promised_to_one_snapshot_is_not_given_to_another() {
    let rig = Rig::new();
    let disk = rustix::fs::statvfs(rig.engine.folder.root()).unwrap();
    let large =
        |range| Offer { expected_bytes: disk.f_bavail * disk.f_frsize / 5 * 3, ..offer(range, range) };
    let (first, _) = rig.begin(large(1)).await;
    assert_eq!(rig.receiver.probe(large(2)).await.unwrap_err().code(), Code::ResourceExhausted);
    first.break_off().await;
    assert_eq!(rig.receiver.probe(large(2)).await.unwrap().kind(), Kind::Accepted);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_the_store_at_any_stage_leaves_nothing() {
    let (rig, file) = (Rig::new(), patch_file("cd"));
    for stage in [Stage::Reserve, Stage::Install] {
        rig.store.0.lock().refuses_at = Some(stage);
        let mut transfer = rig.offer_from(1, offer(7, 1));
        if stage == Stage::Install {
            transfer.answer().await.unwrap();
            transfer.send(last_chunk(0, 0, &file));
        }
        assert_eq!(transfer.end().await.unwrap_err().code(), Code::FailedPrecondition);
        rig.assert_untouched();
    }
}

#[tokio::test(start_paused = true)]
async fn an_install_waits_with_its_span_reserved_while_level_0_is_crowded() {
    let rig = Rig::new();
    rig.engine.data.tune(&[("disable_auto_compactions", "true")]).unwrap();
    for _ in 0..12 {
        put(&rig.engine, "az");
        rig.engine.flush_data().unwrap();
    }
    let (mut transfer, _) = rig.begin(offer(7, 1)).await;
    transfer.send(last_chunk(0, 0, &patch_file("cd")));
    transfer.send_part(Some(Part::End(true)));
    transfer.stays_waiting(20).await;
    assert_eq!(rig.store.0.lock().reserved.len(), 1);

    rig.engine.data.compact(&flotilla_proto::Table::Txn.whole());
    assert_eq!(transfer.answer().await.unwrap().kind(), Kind::Installed);
}

#[tokio::test(start_paused = true)]
async fn neither_a_long_queue_nor_a_low_rate_times_a_transfer_out_and_repair_passes_both() {
    let (rig, file) = (Rig::new(), patch_file("cd"));
    rig.receiver.set_rate(1);
    let (mut slow, _) = rig.begin(offer(1, 1)).await;
    slow.send(chunk(0, 0, &file[..500]));
    let mut queued = rig.offer_from(1, offer(2, 2));
    tokio::join!(slow.stays_waiting(300), queued.stays_waiting(300));

    let (repair, _) = rig.begin(Offer { reason: Reason::CatchUp, ..offer(3, 3) }).await;
    assert_eq!(repair.end().await.unwrap(), Kind::Installed);

    rig.receiver.set_rate(0);
    slow.send(last_chunk(0, 500, &file));
    assert_eq!(slow.end().await.unwrap(), Kind::Installed);
    assert_eq!(queued.answer().await.unwrap().kind(), Kind::Accepted);
}

#[tokio::test(start_paused = true)]
async fn a_silent_sender_loses_its_reservation_and_one_that_shows_life_does_not() {
    let rig = Rig::new();
    let (mut transfer, _) = rig.begin(offer(7, 1)).await;
    for _ in 0..30 {
        transfer.send_part(None);
        transfer.stays_waiting(5).await;
    }
    assert_eq!(transfer.answer().await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(rig.store.0.lock().reserved, []);
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_leaves_while_the_rate_holds_its_chunk_back_frees_its_turn() {
    let rig = Rig::new();
    rig.receiver.set_rate(1);
    let (mut gone, _) = rig.begin(offer(1, 1)).await;
    gone.send(chunk(0, 0, &[0; 10_000]));
    gone.stays_waiting(1).await;
    drop(gone);
    let next = tokio::time::timeout(std::time::Duration::from_secs(5), rig.begin(offer(2, 2))).await;
    assert!(next.is_ok(), "the turn is still taken");
}

#[tokio::test(start_paused = true)]
async fn an_offer_that_overflows_the_queue_is_refused_and_taken_once_there_is_room() {
    let rig = Rig::new();
    let (running, _) = rig.begin(offer(1, 1)).await;
    let mut queued: Vec<_> = (2..=1024).map(|id| rig.offer_from(1, offer(id, id))).collect();
    queued[1022].stays_waiting(1).await;
    let refusal = rig.offer_from(1, offer(2000, 2000)).answer().await.unwrap_err();
    assert_eq!(refusal.message(), "too many snapshots are waiting for the receiver");
    drop(queued);
    assert_eq!(running.end().await.unwrap(), Kind::Installed);
    rig.begin(offer(2000, 2000)).await;
}
