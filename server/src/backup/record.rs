//! What backups and restores keep in the cluster record.

use std::time::{SystemTime, UNIX_EPOCH};

use flotilla_backup::HOLD;
use flotilla_proto::Malformed;
use flotilla_proto::backup::{Hold, Moment, Restore};
use flotilla_proto::limits::MAX_COUNTER;
use flotilla_proto::storage::ClusterRecord;
use tonic::Status;

pub(crate) const HALF_RESTORED: &str = "the cluster is only partly restored; if `flotilla restore` is not running, run it again with the same backup";
const MAX_HOLDS: usize = 64;
const BACKUP_ID_BYTES: usize = 32;

/// Holds lapse by the wall clock. Should one lapse early, its backup fails and is not wrong.
fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// How far towards `wanted` the running backups let the safe point go.
pub(crate) fn held_back(record: &ClusterRecord, wanted: u64) -> u64 {
    let now = unix_seconds();
    let holds = record.safe_point_holds.iter().filter(|(_, until)| now < **until);
    holds.fold(wanted, |lowest, (timestamp, _)| lowest.min(*timestamp))
}

pub(crate) fn change_hold(record: &mut ClusterRecord, hold: Hold) -> Result<(), Status> {
    if !record.restoring.is_empty() {
        return Err(Status::failed_precondition(HALF_RESTORED));
    }
    if record.safe_point > hold.timestamp {
        return Err(Status::failed_precondition(
            "the safe point has passed the backup's timestamp, so versions that it needs may be gone; run it again",
        ));
    }
    let (holds, now) = (&mut record.safe_point_holds, unix_seconds());
    holds.retain(|timestamp, until| now < *until && *timestamp != hold.timestamp);
    if !hold.release {
        if holds.len() >= MAX_HOLDS {
            return Err(Status::resource_exhausted(format!(
                "{MAX_HOLDS} backups are running, or were interrupted in the last minutes; try again later"
            )));
        }
        holds.insert(hold.timestamp, now + HOLD.as_secs());
    }
    Ok(())
}

/// Returns the backup's timestamp. The cluster's own must be above it before the record is stored.
pub(crate) fn start_restore(record: &mut ClusterRecord, restore: &Restore) -> Result<u64, Status> {
    let is_sound =
        |moment: &&Moment| moment.timestamp < MAX_COUNTER && restore.backup.len() == BACKUP_ID_BYTES;
    let moment =
        restore.moment.as_ref().filter(is_sound).ok_or(Malformed("a restore names no possible backup"))?;
    check_same_backup(record, restore)?;
    if let Some((own, wanted)) =
        record.keyspaces.iter().zip(&moment.keyspaces).find(|(own, wanted)| own != wanted)
    {
        return Err(Status::failed_precondition(format!(
            "the cluster's keyspace {own:?} has the id of the backup's {wanted:?}; restore into a new cluster"
        )));
    }
    for name in &moment.keyspaces {
        flotilla_placement::create_keyspace(record, name.clone())
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
    }
    // A backup has no history, so reads below its timestamp are refused.
    record.safe_point = record.safe_point.max(moment.timestamp);
    record.restoring = restore.backup.clone();
    Ok(moment.timestamp)
}

pub(crate) fn end_restore(record: &mut ClusterRecord, restore: &Restore) -> Result<(), Status> {
    check_same_backup(record, restore).map(|()| record.restoring.clear())
}

pub(super) fn check_same_backup(record: &ClusterRecord, restore: &Restore) -> Result<(), Status> {
    if record.restoring.is_empty() || record.restoring == restore.backup {
        return Ok(());
    }
    Err(Status::failed_precondition(
        "the cluster is partly restored from another backup; finish that restore, or use a new cluster",
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_counts_until_it_is_released_or_lapses() {
        let mut record = ClusterRecord::default();
        record.safe_point_holds.insert(5, unix_seconds() - 1);
        assert_eq!(held_back(&record, 30), 30);
        change_hold(&mut record, Hold { timestamp: 20, release: false }).unwrap();
        assert_eq!([10, 30].map(|wanted| held_back(&record, wanted)), [10, 20]);
        change_hold(&mut record, Hold { timestamp: 20, release: true }).unwrap();
        assert!(record.safe_point_holds.is_empty());
    }

    #[test]
    fn a_backup_fails_once_the_safe_point_has_passed_it() {
        let mut record = ClusterRecord { safe_point: 20, ..ClusterRecord::default() };
        let release = |timestamp| change_hold(&mut record, Hold { timestamp, release: true }).is_ok();
        assert_eq!([19, 20].map(release), [false, true]);
    }

    #[test]
    fn keyspaces_keep_their_ids_or_the_restore_is_refused() {
        let moment = Moment { cluster: 1, timestamp: 9, keyspaces: vec!["shop".into(), "mail".into()] };
        let restore = Restore { backup: vec![1; BACKUP_ID_BYTES].into(), moment: Some(moment) };
        let after = |own: &str| {
            let mut record = ClusterRecord { keyspaces: vec![own.into()], ..ClusterRecord::default() };
            start_restore(&mut record, &restore).ok().map(|_| record.keyspaces.join(","))
        };
        assert_eq!(["shop", "mail"].map(after), [Some("shop,mail".into()), None]);
    }
}
