//! What Linux's `/proc` says of the CPU time and memory in use.

use std::fs;

use anyhow::{Context, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Usage {
    /// User and system time of all threads, to a clock tick.
    pub cpu_seconds: f64,
    pub resident_bytes: f64,
    pub peak_resident_bytes: f64,
}

impl Usage {
    pub fn of_this_process() -> Result<Self> {
        Self::of_process(std::process::id())
    }

    pub fn of_process(pid: u32) -> Result<Self> {
        let (stat, status) = (read(&format!("/proc/{pid}/stat"))?, read(&format!("/proc/{pid}/status"))?);
        Self::parse(&stat, &status, rustix::param::clock_ticks_per_second() as f64)
            .with_context(|| format!("/proc/{pid} does not show a running process"))
    }

    fn parse(stat: &str, status: &str, ticks_per_second: f64) -> Option<Self> {
        // The command's name may hold anything, so fields are counted from its end.
        let mut times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(str::parse::<f64>);
        let bytes = |label| {
            let line = status.lines().find_map(|line| line.strip_prefix(label))?;
            Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
        };
        Some(Self {
            cpu_seconds: (times.next()?.ok()? + times.next()?.ok()?) / ticks_per_second,
            resident_bytes: bytes("VmRSS:")?,
            peak_resident_bytes: bytes("VmHWM:")?,
        })
    }
}

/// Clock ticks of all the machine's cores since it started.
#[derive(Clone, Copy)]
pub struct MachineTime {
    total: f64,
    idle: f64,
}

impl MachineTime {
    pub fn now() -> Result<Self> {
        Self::parse(&read("/proc/stat")?).context("/proc/stat has an unknown form")
    }

    fn parse(stat: &str) -> Option<Self> {
        // The fields after the eighth are already part of the first two.
        let fields = stat.lines().next()?.split_whitespace().skip(1).take(8);
        let ticks: Vec<f64> = fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
        let (idle, waiting_for_disk) = (ticks.get(3)?, ticks.get(4)?);
        Some(Self { total: ticks.iter().sum(), idle: idle + waiting_for_disk })
    }

    pub fn busy_share_since(self, earlier: Self) -> f64 {
        1.0 - (self.idle - earlier.idle) / (self.total - earlier.total)
    }
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}; scenarios need Linux"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_for_the_disk_is_not_busy() {
        let [earlier, later] = ["cpu  5 0 5 9 1 0 0 0 0 0", "cpu  55 0 25 24 11 0 5 0 7 0"]
            .map(|stat| MachineTime::parse(stat).unwrap());
        assert_eq!(later.busy_share_since(earlier), 0.75);
    }

    #[test]
    fn a_process_is_read_whatever_its_name() {
        let stat = "7 (a b) c) S 1 7 7 0 -1 4194560 90 0 0 0 250 50 9 9 20 0";
        let usage = Usage::parse(stat, "VmHWM:\t  8 kB\nVmRSS:\t  2 kB\n", 100.0);
        assert_eq!(
            usage,
            Some(Usage { cpu_seconds: 3.0, resident_bytes: 2048.0, peak_resident_bytes: 8192.0 })
        );
        assert_eq!(Usage::parse(stat, "State:\tZ (zombie)\n", 100.0), None);
    }
}
