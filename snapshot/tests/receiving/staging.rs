//! Staged files: resuming from them, and getting rid of them.

use std::fs;
use std::time::Duration;

use flotilla_proto::RangeId;
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_snapshot::{SnapshotId, Staging};
use tokio::time::advance;
use tonic::Code;

use crate::rig::{Rig, chunk, last_chunk, listed, offer, patch_file};

#[tokio::test(start_paused = true)]
async fn a_transfer_goes_on_from_the_staged_bytes_after_a_restart() {
    let (rig, low, high) = (Rig::new(), patch_file("cd"), patch_file("ef"));
    let (transfer, staged) = rig.begin(offer(7, 1)).await;
    assert_eq!(staged, []);
    transfer.send(last_chunk(0, 0, &low));
    transfer.send(chunk(1, 0, &high[..300]));
    transfer.break_off().await;

    let rig = rig.restart();
    let (transfer, staged) = rig.begin(offer(7, 1)).await;
    assert_eq!(staged, [listed(&low), listed(&high[..300])]);
    transfer.send(last_chunk(0, low.len(), &low));
    transfer.send(last_chunk(1, 300, &high));
    assert_eq!(transfer.end().await.unwrap(), Kind::Installed);
    let manifest = rig.store.0.lock().installed[0].clone();
    assert_eq!(manifest.files, [listed(&low), listed(&high)]);
    rig.folders.verify(&manifest).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_torn_file_is_reported_as_it_is_and_can_only_be_sent_again() {
    let file = patch_file("cd");
    let torn = [&file[..200], &[0; 100]].concat();
    for (offset, outcome) in [(0, Ok(Kind::Installed)), (300, Err(Code::DataLoss))] {
        let rig = Rig::new();
        rig.interrupt(offer(7, 1)).await;
        fs::write(rig.folders()[0].join("0.sst"), &torn).unwrap();

        let rig = rig.restart();
        let (transfer, staged) = rig.begin(offer(7, 1)).await;
        assert_eq!(staged, [listed(&torn)]);
        transfer.send(last_chunk(0, offset, &file));
        assert_eq!(transfer.end().await.map_err(|refusal| refusal.code()), outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn a_staged_file_with_a_second_name_is_never_written_to() {
    let rig = Rig::new();
    rig.interrupt(offer(7, 1)).await;
    let ingested = rig.engine.folder.root().join("ingested");
    fs::hard_link(rig.folders()[0].join("0.sst"), &ingested).unwrap();
    let before = fs::read(&ingested).unwrap();
    rig.deliver(offer(7, 1), &patch_file("cd")).await;
    assert_eq!(fs::read(&ingested).unwrap(), before);
}

#[tokio::test(start_paused = true)]
async fn a_second_attempt_is_put_off_while_the_first_lasts() {
    let rig = Rig::new();
    let (first, _) = rig.begin(offer(7, 1)).await;
    assert_eq!(rig.offer_from(2, offer(7, 1)).answer().await.unwrap_err().code(), Code::Unavailable);
    first.send(last_chunk(0, 0, &patch_file("cd")));
    assert_eq!(first.end().await.unwrap(), Kind::Installed);
}

#[tokio::test(start_paused = true)]
async fn idle_folders_are_bounded_in_number_and_age_and_those_of_an_install_are_spared() {
    let rig = Rig::new();
    rig.deliver(offer(99, 99), &patch_file("cd")).await;
    for range in 10..22 {
        rig.interrupt(offer(range, range)).await;
        advance(Duration::from_secs(1)).await;
    }
    let all = rig.folders();
    rig.receiver.tidy();
    assert_eq!(rig.folders(), all[all.len() - 9..], "the newest eight, and the install's");

    advance(Duration::from_secs(60)).await;
    rig.receiver.tidy();
    assert_eq!(rig.folders(), all[all.len() - 1..]);
}

#[tokio::test(start_paused = true)]
async fn a_newer_snapshot_of_the_range_displaces_staged_files() {
    let rig = Rig::new();
    rig.interrupt(offer(7, 1)).await;
    let (_newer, staged) = rig.begin(offer(7, 2)).await;
    assert_eq!((staged, rig.folders().len()), (vec![], 1));
}

#[tokio::test(start_paused = true)]
async fn files_that_an_older_transfer_leaves_during_a_newer_one_go_with_its_install() {
    let rig = Rig::new();
    let (older, _) = rig.begin(offer(7, 1)).await;
    let mut newer = rig.offer_from(2, offer(7, 2));
    newer.answer().await.unwrap();
    older.send(chunk(0, 0, b"some bytes"));
    older.break_off().await;
    assert_eq!(newer.end().await.unwrap(), Kind::Installed);
    rig.folders.discard(RangeId(7), SnapshotId(2));
    assert_eq!(rig.folders().len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_is_given_up_leaves_nothing_even_if_its_stream_ends_later() {
    let rig = Rig::new();
    let (transfer, _) = rig.begin(offer(7, 1)).await;
    transfer.send(chunk(0, 0, b"some bytes"));
    tokio::join!(rig.receiver.forget(RangeId(7), SnapshotId(1)), transfer.break_off());
    rig.assert_untouched();
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_breaks_before_its_first_byte_leaves_nothing() {
    let rig = Rig::new();
    rig.begin(offer(7, 1)).await.0.break_off().await;
    rig.assert_untouched();
}

#[tokio::test(start_paused = true)]
async fn a_start_sweeps_away_all_but_what_may_resume() {
    let rig = Rig::new();
    rig.interrupt(offer(7, 1)).await;
    let resumable = rig.folders();
    let installed = rig.deliver(offer(8, 2), &patch_file("cd")).await;
    rig.folders.ingest(&installed).unwrap();
    for name in ["checkpoint-1", "checkpoint-2.tmp", "out-3", "in-7-1", "in-x"] {
        fs::create_dir_all(rig.engine.folder.snapshots().join(name).join("inner")).unwrap();
    }
    let rig = rig.restart();
    assert_eq!(rig.folders(), resumable);
}

#[tokio::test(start_paused = true)]
async fn staged_files_are_kept_while_their_resumption_waits_for_a_turn() {
    let rig = Rig::new();
    rig.interrupt(offer(7, 1)).await;
    let (ahead, _) = rig.begin(offer(8, 2)).await;
    let mut resumed = rig.offer_from(1, offer(7, 1));
    for _ in 0..20 {
        ahead.send_part(None);
        resumed.stays_waiting(5).await;
        rig.receiver.tidy();
    }
    ahead.end().await.unwrap();
    assert_eq!(resumed.answer().await.unwrap().staged.len(), 1);
}
