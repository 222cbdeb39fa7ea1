"""Run by python.rs, on a cluster whose txn table is split at "h" and "p"."""

import asyncio
import os
import sys
import unittest

from tikv_client import RawClient, TransactionClient, asynchronous

ADDRESSES = os.environ["PD_ADDRS"].split(",")


class Either:
    """What holds for both kinds of transaction."""

    def setUp(self):
        self.client = TransactionClient.connect(ADDRESSES)
        # One key in each range, and none shared with another test.
        self.keys = [f"{letter}/{self.id()}".encode() for letter in "akz"]

    def begin(self):
        return self.client.begin(pessimistic=self.pessimistic)

    def snapshot(self):
        return self.client.snapshot(self.client.current_timestamp(), pessimistic=False)

    def write(self, value):
        txn = self.begin()
        for key in self.keys:
            txn.put(key, value)
        txn.commit()

    def read(self, reader):
        return [reader.get(key) for key in self.keys]

    def test_a_commit_shows_in_every_range(self):
        self.write(b"1")
        pairs = [(key, b"1") for key in self.keys]
        self.assertEqual(sorted(self.snapshot().batch_get(self.keys)), pairs)
        scanned = self.snapshot().scan(self.keys[0], end=self.keys[2], limit=1000, include_end=True)
        self.assertEqual([pair for pair in scanned if pair[0] in self.keys], pairs)

    def test_a_snapshot_keeps_its_versions(self):
        self.write(b"old")
        before = self.snapshot()
        txn = self.begin()
        txn.put(self.keys[0], b"new")
        txn.delete(self.keys[2])
        txn.commit()
        self.assertEqual(self.read(before), [b"old"] * 3)
        self.assertEqual(self.read(self.snapshot()), [b"new", b"old", None])

    def test_a_rollback_leaves_nothing_behind(self):
        txn = self.begin()
        for key in self.keys:
            txn.put(key, b"dropped")
        txn.rollback()
        self.assertEqual(self.read(self.snapshot()), [None] * 3)
        self.write(b"kept")
        self.assertEqual(self.read(self.snapshot()), [b"kept"] * 3)

    def test_an_insert_refuses_a_key_that_exists(self):
        self.write(b"first")
        txn = self.begin()
        with self.assertRaisesRegex(Exception, "already_exist: Some"):
            txn.insert(self.keys[1], b"second")
            txn.commit()
        txn.rollback()
        self.assertEqual(self.read(self.snapshot()), [b"first"] * 3)

    def test_concurrent_increments_are_never_lost(self):
        async def try_increment(client):
            txn = await client.begin(self.pessimistic)
            read = txn.get_for_update if self.pessimistic else txn.get
            try:
                for key in self.keys:
                    await txn.put(key, b"%d" % (int(await read(key)) + 1))
                await txn.commit()
            except Exception as error:  # noqa: BLE001 (the package raises nothing narrower)
                await txn.rollback()
                self.assertRegex(str(error), "conflict: Some|locked: Some|Failed to resolve lock")
                return False
            return True

        async def increment(times):
            client = await asynchronous.TransactionClient.connect(ADDRESSES)
            while times > 0:
                times -= await try_increment(client)

        self.write(b"0")
        asyncio.get_event_loop().run_until_complete(asyncio.gather(*(increment(10) for _ in range(4))))
        self.assertEqual(self.read(self.snapshot()), [b"40"] * 3)


class Optimistic(Either, unittest.TestCase):
    pessimistic = False

    def test_the_later_of_two_writers_fails(self):
        late = self.begin()
        late.put(self.keys[1], b"late")
        self.write(b"early")
        with self.assertRaisesRegex(Exception, "conflict: Some"):
            late.commit()
        late.rollback()
        self.assertEqual(self.read(self.snapshot()), [b"early"] * 3)


class Pessimistic(Either, unittest.TestCase):
    pessimistic = True

    def test_a_locking_read_sees_what_was_committed_since_the_start(self):
        txn = self.begin()
        self.write(b"1")
        self.assertIsNone(txn.get(self.keys[0]))
        self.assertEqual(txn.get_for_update(self.keys[1]), b"1")
        txn.put(self.keys[1], b"2")
        txn.commit()
        self.assertEqual(self.read(self.snapshot()), [b"1", b"2", b"1"])

    def test_a_lock_stops_writers_but_not_readers(self):
        self.write(b"0")
        holder = self.begin()
        holder.lock_keys(self.keys)
        self.assertEqual(self.read(self.snapshot()), [b"0"] * 3)
        rival = self.client.begin(pessimistic=False)
        rival.put(self.keys[1], b"rival")
        with self.assertRaisesRegex(Exception, "locked: Some|Failed to resolve lock"):
            rival.commit()
        rival.rollback()
        holder.put(self.keys[1], b"holder")
        holder.commit()
        self.assertEqual(self.read(self.snapshot()), [b"0", b"holder", b"0"])


class Raw(unittest.TestCase):
    def test_raw_keys_are_apart_from_transactional_ones(self):
        raw = RawClient.connect([os.environ["RAW_ADDR"]])
        raw.put(b"shared", b"raw")
        txn = TransactionClient.connect(ADDRESSES).begin()
        self.assertIsNone(txn.get(b"shared"))
        txn.put(b"shared", b"txn")
        txn.commit()
        self.assertEqual(raw.scan(b"s", end=b"t", limit=10), [(b"shared", b"raw")])


if __name__ == "__main__":
    result = unittest.main(exit=False, verbosity=2).result
    sys.stderr.flush()
    # The package can crash while the interpreter shuts down.
    os._exit(0 if result.wasSuccessful() and result.testsRun > 0 else 1)
