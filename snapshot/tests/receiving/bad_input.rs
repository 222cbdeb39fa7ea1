//! A transfer that goes wrong is refused before the store hears of its files, and leaves nothing.

use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::{SnapshotChunk, SnapshotOffer};
use flotilla_proto::storage::SnapshotFile;
use tonic::Code;

use crate::rig::{Rig, chunk, last_chunk, listed, offer, patch_file};

async fn assert_refused(rig: &Rig, chunks: Vec<SnapshotChunk>, code: Code, cause: &str) {
    let (transfer, _) = rig.begin(offer(7, 1)).await;
    chunks.into_iter().for_each(|chunk| transfer.send(chunk));
    let refusal = transfer.end().await.unwrap_err();
    assert!(refusal.code() == code && refusal.message().contains(cause), "{refusal:?} for {cause:?}");
    rig.assert_untouched();
}

#[tokio::test(start_paused = true)]
async fn chunks_out_of_order_are_refused() {
    let (rig, file) = (Rig::new(), patch_file("cd"));
    let start = || chunk(0, 0, &file[..100]);
    for chunks in [
        vec![last_chunk(1, 0, &file)],
        vec![last_chunk(u32::MAX, 0, &file)],
        vec![last_chunk(0, 100, &file)],
        vec![start(), last_chunk(0, 101, &file)],
        vec![start(), start()],
        vec![start(), last_chunk(1, 0, &file)],
        vec![last_chunk(0, 0, &file), last_chunk(0, 0, &file)],
    ] {
        assert_refused(&rig, chunks, Code::InvalidArgument, "chunk is out of order").await;
    }
    assert_refused(&rig, vec![start()], Code::InvalidArgument, "middle of a file").await;
}

#[tokio::test(start_paused = true)]
async fn a_file_that_differs_from_its_size_or_checksum_is_refused() {
    let (rig, file) = (Rig::new(), patch_file("cd"));
    let sound = listed(&file);
    for wrong in [SnapshotFile { crc32: !sound.crc32, ..sound }, SnapshotFile { size: u64::MAX, ..sound }] {
        let chunks = vec![SnapshotChunk { whole: Some(wrong), ..chunk(0, 0, &file) }];
        assert_refused(&rig, chunks, Code::DataLoss, "checksum").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_was_bad_before_it_was_sent_is_refused() {
    let (rig, mut damaged) = (Rig::new(), patch_file("cd"));
    damaged[5] ^= 1;
    for (file, cause) in [(damaged, "checksum"), (Vec::new(), "damaged"), (patch_file("cy"), "outside")] {
        assert_refused(&rig, vec![last_chunk(0, 0, &file)], Code::DataLoss, cause).await;
    }
}

#[tokio::test(start_paused = true)]
async fn files_that_overlap_or_are_linked_after_the_patch_are_refused() {
    let (rig, low, high) = (Rig::new(), patch_file("cd"), patch_file("de"));
    let linked = SnapshotFile { linked: true, ..listed(&high) };
    for second in [last_chunk(1, 0, &high), SnapshotChunk { whole: Some(linked), ..chunk(1, 0, &high) }] {
        let chunks = vec![last_chunk(0, 0, &low), second];
        assert_refused(&rig, chunks, Code::InvalidArgument, "files are out of order").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_offer_is_refused() {
    let rig = Rig::new();
    let (transfer, _) = rig.begin(offer(7, 1)).await;
    transfer.send_part(Some(Part::Offer(SnapshotOffer::default())));
    assert_eq!(transfer.end().await.unwrap_err().code(), Code::InvalidArgument);
    rig.assert_untouched();
}

/// A manifest has no names to abuse: a file is known by its position, in a folder that is named by two numbers.
#[tokio::test(start_paused = true)]
async fn whatever_a_sender_calls_a_snapshot_its_files_land_in_their_staging_folder() {
    let (rig, file) = (Rig::new(), patch_file("cd"));
    let ids = [0, u64::MAX, u64::from_be_bytes(*b"../../.."), u64::from_le_bytes(*b"/tmp/x\0\0")];
    for id in ids {
        rig.deliver(offer(7, id), &file).await;
        let folder = rig.engine.folder.snapshots().join(format!("in-7-{id:016x}"));
        assert_eq!(std::fs::read(folder.join("0.sst")).unwrap(), file);
    }
    assert_eq!(rig.folders().len(), ids.len());
}
