//! Compares the replicas of a range at one entry of its log, and rebuilds those that the others outvote.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use flotilla_proto::admin::Finding;
use flotilla_proto::admin::finding::Kind as Found;
use flotilla_proto::peer::lead_request::Action;
use flotilla_proto::peer::{ChecksumRequest, ReplicaChecksum};
use flotilla_proto::storage::Command;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::{Descriptor, Member, NodeId, RangeId, Table};
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use tonic::{Code, Status};

use crate::admin::{Goal, Reporter, pursue_listed};
use crate::node::Node;
use crate::peers::{Lane, ask_leader, at_leader, current_descriptor};

const ATTEMPTS: usize = 3;

type Answer = Result<ReplicaChecksum, Status>;

/// Nothing is found if all replicas agree. A range that changes meanwhile is tried again.
pub(crate) async fn compare(
    node: &Arc<Node>,
    range: RangeId,
    bytes_per_second: u64,
) -> Result<Vec<Finding>, Status> {
    let (mut attempts, mut safe_point) = (0, node.cluster.safe_point());
    loop {
        let descriptor = current_descriptor(node, range).await?;
        let answers = gather(node, &descriptor, bytes_per_second, safe_point).await;
        let findings = answers.map(|answers| judge(&descriptor, &answers));
        // A replica may have collected by a later safe point, here or where its snapshot came from. As that
        // may go on rising, the second try leaves out all that could ever be collected.
        let differs = |one: &Finding| matches!(one.kind(), Found::Outvoted | Found::Disputed);
        if descriptor.table() == Table::Txn
            && findings.as_ref().is_ok_and(|all| all.iter().any(differs))
            && node.current_safe_point().await? > safe_point
        {
            safe_point = u64::MAX;
            continue;
        }
        attempts += 1;
        let is_doubtful =
            !findings.as_ref().is_ok_and(|all| all.iter().all(|one| one.kind() != Found::Unchecked));
        if attempts == ATTEMPTS || !is_doubtful || current_descriptor(node, range).await? == descriptor {
            return findings;
        }
    }
}

/// Removes the node's replica, and gives it a new one.
pub(crate) async fn rebuild(node: &Arc<Node>, range: RangeId, odd: NodeId) -> Result<(), Status> {
    tracing::warn!(range = range.0, node = odd.0, "rebuilding a replica that differs from the others");
    let was_voter =
        current_descriptor(node, range).await?.member_on(odd).is_some_and(|member| member.votes());
    pursue_listed(node, range, Goal::Remove(odd), &Reporter::default()).await?;
    if was_voter { pursue_listed(node, range, Goal::Add(odd), &Reporter::default()).await } else { Ok(()) }
}

async fn gather(
    node: &Node,
    range: &Descriptor,
    bytes_per_second: u64,
    safe_point: u64,
) -> Result<Vec<(Member, Answer)>, Status> {
    let now_millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    let request =
        ChecksumRequest { caller: None, id: fastrand::u64(..), now_millis, bytes_per_second, safe_point };
    let expect = |member: &Member| node.peers.while_up(member.node, expect_at(node, member.node, request));
    let expecting = join_all(range.members.iter().map(expect)).await;

    let command = Command { bounds_version: range.bounds_version, kind: Some(Kind::Checksum(request.id)) };
    at_leader(node, range.id, |leader| {
        ask_leader(node, leader, range.id, Some(Action::Propose(command.clone())))
    })
    .await?;
    let answers = range.members.iter().zip(expecting).map(|(member, answer)| async move {
        (*member, node.peers.while_up(member.node, async { answer?.await }).await)
    });
    Ok(join_all(answers).await)
}

async fn expect_at(
    node: &Node,
    holder: NodeId,
    request: ChecksumRequest,
) -> Result<BoxFuture<'static, Answer>, Status> {
    if holder == node.id {
        return Ok(node.checksums.expect(&request)?.boxed());
    }
    let request = ChecksumRequest { caller: Some(node.peers.caller(holder)), ..request };
    let mut answers = node.peers.client(holder, Lane::Control)?.checksum(request).await?.into_inner();
    Ok(async move { answers.message().await?.ok_or_else(|| Status::unavailable("it gave no answer")) }
        .boxed())
}

fn judge(range: &Descriptor, answers: &[(Member, Answer)]) -> Vec<Finding> {
    let sums = || answers.iter().filter_map(|(member, answer)| Some((member, answer.as_ref().ok()?)));
    // A proposal that was repeated is in the log twice, and a replica may have missed the first.
    let index = sums().map(|(_, sum)| sum.index).min();
    let backing =
        |sum: &ReplicaChecksum| sums().filter(|(member, other)| member.votes() && *other == sum).count();
    let agreed = sums()
        .map(|(_, sum)| sum)
        .find(|sum| Some(sum.index) == index && backing(sum) > range.voters().count() / 2);
    let differs = |sum: &ReplicaChecksum| sums().any(|(_, other)| Some(other.index) == index && other != sum);
    let show =
        |sum: &ReplicaChecksum| format!("{} keys, {} bytes, checksum {:08x}", sum.keys, sum.bytes, sum.crc32);

    let finding = |(member, answer): &(Member, Answer)| {
        let (kind, detail) = match (answer, agreed) {
            (Err(status), _) if status.code() == Code::DataLoss => {
                (Found::Damaged, status.message().to_owned())
            }
            // A learner is expected to be behind.
            (Err(_), _) if !member.votes() => return None,
            (Err(status), _) => (Found::Unchecked, status.message().to_owned()),
            (Ok(sum), _) if Some(sum.index) != index => {
                (Found::Unchecked, "its replica missed the entry".into())
            }
            (Ok(sum), Some(agreed)) if sum != agreed => (
                Found::Outvoted,
                format!("at entry {} it has {}, and the majority has {}", sum.index, show(sum), show(agreed)),
            ),
            (Ok(sum), None) if differs(sum) => {
                (Found::Disputed, format!("at entry {} it has {}", sum.index, show(sum)))
            }
            (Ok(_), _) => return None,
        };
        Some(Finding { range: range.id.0, node: member.node.0, kind: kind.into(), detail, rebuilt: false })
    };
    answers.iter().filter_map(finding).collect()
}

#[cfg(test)]
mod tests {
    use flotilla_proto::{ReplicaId, Role};

    use super::*;

    /// Each voter gives an index and a checksum, or nothing.
    fn verdict(sums: &[Option<(u64, u32)>]) -> Vec<(u64, Found)> {
        let voter = |id| Member { replica: ReplicaId(id), node: NodeId(id), role: Role::Voter };
        let members: Vec<_> = (1..=sums.len() as u64).map(voter).collect();
        let answer = |sum: &Option<_>| {
            let (index, crc32) = sum.ok_or_else(|| Status::unavailable("it is down"))?;
            Ok(ReplicaChecksum { index, crc32, ..ReplicaChecksum::default() })
        };
        let answers: Vec<_> = members.iter().copied().zip(sums.iter().map(answer)).collect();
        let range = Descriptor { members, ..Descriptor::founding(RangeId(2), Table::Raw.whole(), NodeId(1)) };
        judge(&range, &answers).iter().map(|found| (found.node, found.kind())).collect()
    }

    #[test]
    fn only_a_majority_of_all_voters_can_outvote_a_replica() {
        assert_eq!(verdict(&[Some((5, 1)); 3]), []);
        assert_eq!(verdict(&[Some((5, 1)), Some((5, 2)), Some((5, 1))]), [(2, Found::Outvoted)]);
        let disputed = [(1, Found::Disputed), (2, Found::Disputed), (3, Found::Unchecked)];
        assert_eq!(verdict(&[Some((5, 1)), Some((5, 2)), None]), disputed);
    }

    #[test]
    fn checksums_of_different_entries_are_not_compared() {
        assert_eq!(
            verdict(&[Some((5, 1)), Some((6, 2)), Some((6, 2))]),
            [(2, Found::Unchecked), (3, Found::Unchecked)]
        );
    }
}
