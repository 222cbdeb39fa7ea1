//! Requests that start on a schedule, whether or not the ones before have ended.

use std::pin::pin;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::report::Report;
use crate::tally::Tally;

/// Makes `per_second` requests while `work` runs, and then waits for those under way. Latency counts
/// from when a request was due, so a stall is charged to every request that it holds up.
pub async fn during<T, R: Future<Output = Result<()>>>(
    per_second: u32,
    mut request: impl FnMut() -> R,
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Report)> {
    let (tally, started, mut work) = (&Tally::new(), Instant::now(), pin!(work));
    let (mut schedule, mut under_way) = (schedule(per_second), FuturesUnordered::new());
    let outcome = loop {
        tokio::select! {
            outcome = &mut work => break outcome?,
            Some(due) = schedule.recv() => under_way.push(time_from(due, request(), tally)),
            Some(()) = under_way.next() => {}
        }
    };
    let elapsed = started.elapsed();
    schedule.close();
    while let Ok(due) = schedule.try_recv() {
        under_way.push(time_from(due, request(), tally));
    }
    under_way.count().await;
    Ok((outcome, tally.report(elapsed)))
}

/// Work that only lets time pass.
pub async fn pass(period: Duration) -> Result<()> {
    tokio::time::sleep(period).await;
    Ok(())
}

async fn time_from(due: Instant, request: impl Future<Output = Result<()>>, tally: &Tally) {
    match request.await {
        Ok(()) => tally.succeeded(1, due.elapsed()),
        Err(error) => tally.failed(&error),
    }
}

/// A thread keeps time, because the runtime's timers would add up to a millisecond to each latency.
fn schedule(per_second: u32) -> UnboundedReceiver<Instant> {
    let (sender, receiver) = unbounded_channel();
    let (mut due, interval) = (Instant::now(), Duration::from_secs(1) / per_second);
    thread::spawn(move || {
        while sender.send(due).is_ok() {
            due += interval;
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
    });
    receiver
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
        assert_eq!((report.ops, report.errors), (*started.borrow() - 1, 1));
    }
}
