//! The cases in which stores take turns at the same work.

use anyhow::Result;

use super::CLIENTS;
use super::stores::Subject::{
    BulkFloor, Etcd, EtcdSpread, Floor, Flotilla, ManyRanges, OnePhase, TwoPhase, Unary,
};
use super::stores::{BULK_PUTS, Stores, Subject};
use crate::command::Run;
use crate::scenario::findings::Case;
use crate::scenario::findings::Target::{AtLeast, AtMost};
use crate::workload::Workload;

const PUT_AND_GET: [(Workload, &str); 2] = [(Workload::Put, "put"), (Workload::Get, "get")];

pub async fn puts(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note(format!(
        "{CLIENTS} clients put. The floor is three bare RocksDBs that each take the puts in batches of {CLIENTS}, \
         or for bulk_floor {BULK_PUTS}."
    ));
    let run = stores.flags.closed_loop(Workload::Put, CLIENTS);
    let rivals = [(Flotilla, "flotilla"), (Etcd, "etcd"), (Floor, "floor"), (BulkFloor, "bulk_floor")];
    take_turns(stores, run, rivals, case).await?;
    case.compare("flotilla.rate", "etcd.rate", Some(AtLeast(5.0)));
    case.compare("flotilla.p99", "etcd.p99", Some(AtMost(1.0 / 3.0)));
    case.compare("flotilla.rate", "floor.rate", Some(AtLeast(0.5)));
    case.compare("flotilla.rate", "bulk_floor.rate", None);
    stores.keep_only(&[Flotilla, Etcd])
}

pub async fn gets(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note(format!(
        "{CLIENTS} clients make linearizable gets. For etcd_spread they go to all of etcd's members."
    ));
    let run = stores.flags.closed_loop(Workload::Get, CLIENTS);
    take_turns(stores, run, [(Flotilla, "flotilla"), (Etcd, "etcd"), (EtcdSpread, "etcd_spread")], case)
        .await?;
    for rival in ["etcd.rate", "etcd_spread.rate"] {
        case.compare("flotilla.rate", rival, Some(AtLeast(6.0)));
    }
    Ok(())
}

pub async fn one_client(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note("One client makes one request at a time.");
    for (workload, verb) in PUT_AND_GET {
        let full = stores.flags.closed_loop(workload, 1);
        let run = Run { warm_up: full.warm_up / 2, duration: full.duration / 2, ..full };
        let [ours, theirs] = ["flotilla", "etcd"].map(|store| format!("{store}.{verb}"));
        take_turns(stores, run, [(Flotilla, &ours), (Etcd, &theirs)], case).await?;
        case.compare(&format!("{ours}.p50"), &format!("{theirs}.p50"), Some(AtMost(0.6)));
    }
    Ok(())
}

pub async fn unary(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note(format!("{CLIENTS} clients make one call for each request, to either store."));
    for (workload, verb) in PUT_AND_GET {
        let run = stores.flags.closed_loop(workload, CLIENTS);
        let [ours, theirs] = ["flotilla", "etcd"].map(|store| format!("{store}.{verb}"));
        take_turns(stores, run, [(Unary, &ours), (Etcd, &theirs)], case).await?;
        case.compare(&format!("{ours}.rate"), &format!("{theirs}.rate"), Some(AtLeast(1.5)));
    }
    Ok(())
}

pub async fn transactions(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note(format!(
        "{CLIENTS} clients make one call for each request, and each writes one key at a time: with a raw put, \
         or in a transaction. Its time includes its timestamps: one for one_phase, and two for two_phase."
    ));
    // Both start afresh, so that neither has more to compact.
    stores.keep_only(&[])?;
    let run = stores.flags.closed_loop(Workload::Put, CLIENTS);
    take_turns(stores, run, [(Unary, "raw"), (OnePhase, "one_phase"), (TwoPhase, "two_phase")], case).await?;
    for transaction in ["one_phase.rate", "two_phase.rate"] {
        case.compare(transaction, "raw.rate", Some(AtLeast(1.0 / 3.0)));
    }
    Ok(())
}

pub async fn ranges(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note(format!("{CLIENTS} clients put to all the ranges of either of two Flotilla clusters."));
    // Both start afresh, so that neither has more to compact.
    stores.keep_only(&[])?;
    let (run, rivals) =
        (stores.flags.closed_loop(Workload::Put, CLIENTS), [(Flotilla, "few"), (ManyRanges, "many")]);
    take_turns(stores, run, rivals, case).await?;
    case.compare("many.rate", "few.rate", Some(AtLeast(0.6)));
    for (subject, name) in rivals {
        stores.note_leaders(subject, name, case).await?;
    }
    Ok(())
}

async fn take_turns<const N: usize>(
    stores: &mut Stores<'_>,
    run: Run,
    rivals: [(Subject, &str); N],
    case: &mut Case,
) -> Result<()> {
    stores.start(&rivals.map(|(subject, _)| subject), case).await?;
    for (subject, name) in stores.flags.common.alternate(rivals) {
        stores.measure(subject, run, name, case).await?;
    }
    for (_, name) in rivals.iter().filter(|(subject, _)| ![Floor, BulkFloor].contains(subject)) {
        case.judge_never(&format!("{name}.failed"));
    }
    Ok(())
}
