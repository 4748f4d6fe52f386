"""Faults to plant in a forked daemon."""

import os
import resource
import signal
import time
from pathlib import Path

import numpy as np

SLOW_VALUE = 777.0


def slow_window(gate):
    """A window that holds SLOW_VALUE is not done until the gate file exists."""
    from rfm_stream.engine.pool import Pool

    estimate = Pool._estimate

    def gated(pool, windows):
        while np.any(windows == SLOW_VALUE) and not Path(gate).exists():
            time.sleep(0.02)
        return estimate(pool, windows)

    Pool._estimate = gated


def lose_commit_answers(every):
    """The commit goes through, and its answer is lost."""
    from kafka import KafkaProducer
    from kafka.errors import KafkaTimeoutError

    commit, calls = KafkaProducer.commit_transaction, iter(range(1, 10**9))

    def unanswered(producer):
        commit(producer)
        if next(calls) % every == 0:
            raise KafkaTimeoutError("the answer was lost")

    KafkaProducer.commit_transaction = unanswered


def freeze_before(method, gate):
    """Stop as SIGSTOP would, once, just before this step of a transaction."""
    from kafka import KafkaProducer

    step = getattr(KafkaProducer, method)

    def frozen(producer, *arguments):
        if Path(gate).exists():
            Path(gate).unlink()
            os.kill(os.getpid(), signal.SIGSTOP)
        return step(producer, *arguments)

    setattr(KafkaProducer, method, frozen)


def limit_file_size(size):
    """As a full disk does, this makes a write fail."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def hide_the_seam():
    from kafka.consumer.fetcher import Fetcher

    from rfm_connectors.kafka import seam

    seam.can_send_whole_batches = lambda: False
    seam._UNPACKER = "_renamed_in_a_later_release"
    assert not hasattr(Fetcher.PartitionRecords, seam._UNPACKER)


def slow_metadata():
    """The daemon's regular look at the cluster never comes round."""
    from rfm_connectors.kafka.cluster import metadata

    metadata._PERIOD = 3600


def late_reads():
    """As on a busy machine: the broker has answered and hung up before the client reads."""
    from kafka.net.transport import KafkaSSLTransport

    receive = KafkaSSLTransport._sock_recv

    def late(transport):
        time.sleep(0.1)
        return receive(transport)

    KafkaSSLTransport._sock_recv = late
