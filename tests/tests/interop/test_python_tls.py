"""Run by python.rs, on a cluster with TLS whose raw table is split at "m"."""

import os
import unittest
from pathlib import Path

import tikv

CERTS = Path(os.environ["CERTS"])


def connect(role, timeout):
    ca, cert, key = (str(CERTS / name) for name in ["ca.crt", f"{role}.crt", f"{role}.key"])
    tls = tikv.TLSConfig(ca=ca, cert=cert, key=key)
    return tikv.RawClient(os.environ["RAW_ADDR"], timeout=timeout, tls=tls)


class OverTls(unittest.TestCase):
    def test_a_client_reads_and_writes_on_every_node(self):
        pairs = {b"apple": b"red", b"pear": b"green" * 100_000}
        with connect("client", timeout=60) as client:
            client.put_many(pairs)
            self.assertEqual(dict(client.scan(b"a", b"z")), pairs)
            client.delete(b"apple")
            self.assertIsNone(client.get(b"apple"))

    def test_a_monitor_is_refused(self):
        with (
            self.assertRaisesRegex(Exception, "needs the client role"),
            connect("monitor", timeout=10) as client,
        ):
            client.get(b"apple")


if __name__ == "__main__":
    unittest.main()
