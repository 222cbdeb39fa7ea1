//! A model of `server/src/txn`: the latches, promises and tenures around each command.
//!
//! A request never waits for a lock here, so a deadlock ends only when a lock expires.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use flotilla_coordinator::{Answer, Reply, Request};
use flotilla_proto::{RangeId, txn_keys};
use flotilla_raftstore::{Command, Config, Permit, Refusal, WriteError};
use flotilla_txn::{Error, Read, Reader, Space, Write, Writer};

use super::paths;
use crate::Event;
use crate::cluster::slot;
use crate::seeded::Context;
use crate::seeded::kv::Route;

/// How long a request waits for another before its client is told to try again.
const PATIENCE: Duration = Duration::from_secs(2);

/// What one run of a node's process keeps in memory.
#[derive(Default)]
pub(super) struct Host {
    life: Option<u64>,
    latched: RefCell<BTreeSet<Bytes>>,
    /// At or above the version of every read that has begun here.
    max_ts: Cell<u64>,
    /// Writes that pick their commit timestamp, until a new permit would show them.
    promises: RefCell<Vec<Rc<Promise>>>,
    /// While its permit holds, `max_ts` covers the reads that a range's earlier leaders served.
    tenures: RefCell<BTreeMap<RangeId, Permit>>,
}

struct Promise {
    range: RangeId,
    keys: Vec<Bytes>,
    commits_above: u64,
}

impl Host {
    fn note_read(&self, version: u64) {
        self.max_ts.update(|max_ts| max_ts.max(version));
    }

    fn withdraw(&self, promise: &Rc<Promise>) {
        self.promises.borrow_mut().retain(|open| !Rc::ptr_eq(open, promise));
    }
}

/// A command's outcome, and whether it wrote anything. `None` if it is to be sent again.
type Served = Option<(Result<Reply, Error>, bool)>;

impl Context {
    pub(super) async fn serve_transaction(&self, route: Route, request: Request) -> Answer {
        let served = match &request {
            Request::Get(get) => self.read_at(route, get, get.version, |key| *key == get.key).await,
            Request::BatchGet(get) => {
                self.read_at(route, get, get.version, |key| get.keys.contains(key)).await
            }
            Request::Scan(scan) => {
                let is_reached = |key: &Bytes| (&scan.start_key..&scan.end_key).contains(&key);
                self.read_at(route, scan, scan.version, is_reached).await
            }
            Request::PessimisticLock(command) => self.write_latched(route, command).await,
            Request::Prewrite(command) => self.write_latched(route, command).await,
            Request::Commit(command) => self.write_latched(route, command).await,
            Request::BatchRollback(command) => self.write_latched(route, command).await,
            Request::CheckTxnStatus(command) => self.write_latched(route, command).await,
            Request::CheckSecondaryLocks(command) => self.write_latched(route, command).await,
            Request::ResolveLock(command) => self.write_latched(route, command).await,
        };
        let (answer, has_written) = match served {
            None => return Answer::Again,
            Some((Ok(reply), has_written)) => (Answer::Done(reply), has_written),
            Some((Err(Error::Keys(mut errors)), _)) => (Answer::Refused(errors.remove(0).into()), false),
            Some((Err(error), _)) => panic!("a sound request fails: {error}: {request:?}"),
        };
        tracing::trace!(node = self.node().0, ?request, ?answer);
        paths::taken_by(&request, &answer, has_written).into_iter().for_each(|event| self.note(event));
        answer
    }

    fn host(&self) -> Rc<Host> {
        let life = self.sim().node(self.node()).life();
        let mut host = self.transactions.hosts[slot(self.node())].borrow_mut();
        if host.life != life {
            *host = Host { life, ..Host::default() }.into();
        }
        host.clone()
    }

    async fn read_at(
        &self,
        route: Route,
        request: &impl Read<Reply: Into<Reply>>,
        version: u64,
        is_reached: impl Fn(&Bytes) -> bool,
    ) -> Served {
        let host = self.host();
        host.note_read(version);
        let is_in_the_way = |promise: &Rc<Promise>| {
            promise.range == route.range
                && promise.commits_above < version
                && promise.keys.iter().any(&is_reached)
        };
        let is_clear = || (!host.promises.borrow().iter().any(is_in_the_way)).then_some(());
        if is_clear().is_none() {
            self.note(Event::AwaitedPromise);
            self.watch(PATIENCE, is_clear).await?;
        }
        let permit = self.enter(&host, route).await?;
        let outcome = self.look(&permit, |reader| request.read(&reader, &permit.descriptor().span)).await?;
        Some((outcome.map(Into::into), false))
    }

    async fn write_latched(&self, route: Route, command: &impl Write<Reply: Into<Reply>>) -> Served {
        let host = self.host();
        let are_free = || command.keys().all(|key| !host.latched.borrow().contains(key)).then_some(());
        self.watch(PATIENCE, are_free).await?;
        host.latched.borrow_mut().extend(command.keys().cloned());
        let served = self.write_once(&host, route, command).await;
        host.latched.borrow_mut().retain(|latched| command.keys().all(|key| key != latched));
        served
    }

    async fn write_once(
        &self,
        host: &Host,
        route: Route,
        command: &impl Write<Reply: Into<Reply>>,
    ) -> Served {
        let permit = self.enter(host, route).await?;
        assert!(command.keys().all(|key| permit.descriptor().span.contains(&txn_keys::bound(key))));
        host.note_read(command.reads_at());
        let (range, max_ts) = (route.range, host.max_ts.get());
        let promise =
            Rc::new(Promise { range, keys: command.keys().cloned().collect(), commits_above: max_ts });
        if command.picks_commit_ts() {
            self.note(Event::Promise);
            host.promises.borrow_mut().push(promise.clone());
        }
        let evaluate = |reader: Reader<'_>| {
            let mut writer = Writer::new(reader, max_ts);
            (command.evaluate(&mut writer), writer.changes.mutations)
        };
        let served = match self.look(&permit, evaluate).await {
            Some((Ok(reply), mutations)) if !mutations.is_empty() => {
                let write =
                    Command::write(route.bounds_version, mutations).expect("the command is well-formed");
                self.lose_the_processor().await;
                match self.propose(range, write, Some(&permit)).await {
                    Ok(()) => Some((Ok(reply.into()), true)),
                    Err(WriteError::Unknown) if command.picks_commit_ts() => {
                        self.spawn(|cx| async move { cx.keep_until_settled(route, promise).await });
                        return None;
                    }
                    Err(_) => None,
                }
            }
            evaluated => evaluated.map(|(outcome, _)| (outcome.map(Into::into), false)),
        };
        host.withdraw(&promise);
        served
    }

    /// A write is settled once a later entry is. A node that no longer leads must commit one to lead again.
    async fn keep_until_settled(&self, route: Route, promise: Rc<Promise>) {
        self.note(Event::UnsettledPromise);
        let leads = || self.sim().standing(self.node(), route.range).is_some_and(|seen| seen.leading);
        while leads() {
            let nothing =
                Command::write(route.bounds_version, Vec::new()).expect("the command is well-formed");
            match self.propose(route.range, nothing, None).await {
                Ok(()) | Err(WriteError::NotDone(Refusal::Changed(_))) => break,
                Err(_) => self.sleep(Config::TICK).await,
            }
        }
        self.host().withdraw(&promise);
    }

    /// A permit for the range as the client takes it to be, within a tenure.
    async fn enter(&self, host: &Host, route: Route) -> Option<Permit> {
        let (permit, _) = self.read_permit(route.range).await.ok()?;
        if permit.descriptor().bounds_version != route.bounds_version {
            return None;
        }
        if !host.tenures.borrow().get(&route.range).is_some_and(Permit::still_holds) {
            host.note_read(self.fetch_timestamp().await);
            host.tenures.borrow_mut().insert(route.range, permit.clone());
        }
        Some(permit)
    }

    async fn look<T>(&self, permit: &Permit, look: impl FnOnce(Reader<'_>) -> T) -> Option<T> {
        self.lose_the_processor().await;
        let seen = look(Reader::new(&self.sim().node(self.node()).disk.data.borrow().keys, Space::V1, 0));
        permit.still_holds().then_some(seen)
    }
}
