//! The report as text.

use std::fmt;

use super::{Attempts, Keys, LedgerAudit, Outcomes, Report, Violation, Workload, name_of};

impl Report {
    fn write_counts(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:22}{:>10}", "FAULT", "COUNT")?;
        for (kind, count) in &self.faults {
            writeln!(f, "{:22}{count:>10}", name_of(kind))?;
        }
        writeln!(f, "\n{:22}{:>10}{:>10}", "CHANGE", "DONE", "FAILED")?;
        for (change, Attempts { done, failed }) in &self.changes {
            writeln!(f, "{:22}{done:>10}{failed:>10}", name_of(change))?;
        }
        writeln!(f, "\n{:22}{:>10}{:>10}{:>10}", "OPERATION", "DONE", "NOT DONE", "UNKNOWN")?;
        for (kind, Outcomes { done, not_done, unknown }) in &self.operations {
            writeln!(f, "{:22}{done:>10}{not_done:>10}{unknown:>10}", name_of(kind))?;
        }
        let Self { connections_held, snapshots_installed, swaps_applied, .. } = self;
        let Keys { linearizable, not_linearizable, not_checked } = self.keys;
        let LedgerAudit { read_back, lost, unexpected } = self.ledger;
        let [serving, repaired] = [self.seconds_to_serve, self.seconds_to_repair]
            .map(|time| time.map_or("not seen".into(), |seconds| format!("after {seconds:.1} s")));
        write!(
            f,
            "\nReached:   {connections_held} connections held, {snapshots_installed} snapshots installed"
        )?;
        if self.workload == Workload::Bank {
            writeln!(f, "\nAudits:    {} right, {} wrong", self.audits.right, self.audits.wrong)?;
        } else {
            writeln!(f, ", {swaps_applied} swaps applied")?;
            writeln!(
                f,
                "Keys:      {linearizable} linearizable, {not_linearizable} not, {not_checked} not checked"
            )?;
            writeln!(f, "Ledger:    {read_back} read back, {lost} lost, {unexpected} unexpected")?;
        }
        writeln!(f, "Recovery:  service {serving}, repair {repaired}")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Violation { key, problem, history } in &self.violations {
            writeln!(f, "Key {key}: {problem}\n  {}\n", history.join("\n  "))?;
        }
        if !self.events.is_empty() {
            writeln!(f, "The last events before the failure\n  {}\n", self.events.join("\n  "))?;
        }
        self.write_counts(f)?;
        if let Some(folder) = &self.kept_folder {
            writeln!(f, "Kept:      the nodes' folders and logs, in {folder}")?;
        }
        let (verdict, Self { seconds, nodes, seed, .. }) = (name_of(&self.verdict).to_uppercase(), self);
        write!(
            f,
            "\n{verdict}: {} faults in {seconds:.0} s on {nodes} nodes, seed {seed}",
            self.fault_count()
        )?;
        self.reasons.iter().try_for_each(|reason| write!(f, "\n  {reason}"))
    }
}
