//! A light open loop of any requests, for as long as a scenario's work takes.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use crate::pacing::Schedule;
use crate::report::Report;
use crate::tally::Tally;

/// Makes `per_second` requests while `work` runs, and then waits for those under way. Latency counts
/// from when a request was due, so a stall is charged to every request that it holds up.
pub async fn during<T, R: Future<Output = Result<()>>>(
    per_second: u32,
    mut request: impl FnMut() -> R,
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Report)> {
    let (tally, mut work) = (&Tally::new(), pin!(work));
    let (mut schedule, mut under_way) = (Schedule::new(Instant::now(), per_second)?, FuturesUnordered::new());
    let outcome = loop {
        let outcome = tokio::select! {
            outcome = &mut work => Some(outcome?),
            () = schedule.tick() => None,
            Some(()) = under_way.next() => continue,
        };
        for number in schedule.take_before(Instant::now()) {
            under_way.push(time_from(schedule.instant_of(number), request(), tally));
        }
        if let Some(outcome) = outcome {
            break outcome;
        }
    };
    under_way.count().await;
    Ok((outcome, tally.report()))
}

/// Work that only lets time pass.
pub async fn pass(period: Duration) -> Result<()> {
    tokio::time::sleep(period).await;
    Ok(())
}

async fn time_from(due: Instant, request: impl Future<Output = Result<()>>, tally: &Tally) {
    let outcome = request.await;
    tally.record(None, &outcome, due, Instant::now());
}

#[cfg(test)]
mod tests {
    use anyhow::ensure;
    use tokio::sync::watch;

    use super::*;

    #[tokio::test]
    async fn requests_start_while_others_are_stuck_and_all_are_counted() {
        let started = watch::Sender::new(0);
        let ten_have_started = || async {
            started.subscribe().wait_for(|count| *count >= 10).await?;
            Ok(())
        };
        let request = || {
            started.send_modify(|count| *count += 1);
            let number = *started.borrow();
            async move {
                ten_have_started().await?;
                ensure!(number != 3, "staged failure");
                Ok(())
            }
        };
        let ((), report) = during(1000, request, ten_have_started()).await.unwrap();
        assert_eq!((report.totals.ops, report.totals.errors), (*started.borrow() - 1, 1));
    }
}
