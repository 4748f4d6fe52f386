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

    timed = Pool._timed

    def gated(pool, work, windows):
        while np.any(windows == SLOW_VALUE) and not Path(gate).exists():
            time.sleep(0.02)
        return timed(pool, work, windows)

    Pool._timed = gated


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


def die_quickly_in_a_transaction(gate):
    """Once the gate file exists, with the records sent. A busy machine must not make it slow, or
    it would have given a sign of life."""
    from kafka import KafkaProducer

    from rfm_connectors.kafka.job import transactions

    commit = KafkaProducer.commit_transaction

    def dying(producer):
        written = producer._transaction_manager._partitions_in_transaction
        if Path(gate).exists() and any(each.topic.endswith(".estimates") for each in written):
            os.kill(os.getpid(), signal.SIGKILL)
        commit(producer)

    KafkaProducer.commit_transaction = dying
    transactions.add_to_transaction = lambda *_: None


def limit_file_size(size):
    """As a full disk does, this makes a write fail."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def hide_the_seam():
    from kafka.consumer.fetcher import Fetcher

    from rfm_connectors.kafka.seam import fetching, producing

    producing.can_send_whole_batches = lambda: False
    fetching._UNPACKER = "_renamed_in_a_later_release"
    assert not hasattr(Fetcher.PartitionRecords, fetching._UNPACKER)


def old_broker():
    """The broker says that it knows TxnOffsetCommit as Kafka 2.4 does."""
    from rfm_connectors.kafka.seam.network import Network

    answered = Network.answered

    def older(network, endpoint, response):
        for each in getattr(response, "api_keys", ()):
            each.max_version = 2 if each.api_key == 28 else each.max_version
        answered(network, endpoint, response)

    Network.answered = older


def slow_metadata():
    """The daemon's regular look at the cluster never comes round."""
    from rfm_connectors.kafka.cluster import metadata

    metadata._PERIOD = 3600


def late_reads():
    """As on a busy machine: the broker has answered and hung up before the client reads."""
    from rfm_connectors.kafka.seam.sockets import TlsTransport

    receive = TlsTransport._sock_recv

    def late(transport):
        time.sleep(0.1)
        return receive(transport)

    TlsTransport._sock_recv = late
