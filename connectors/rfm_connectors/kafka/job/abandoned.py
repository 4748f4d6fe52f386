"""Aborts the open transaction of a daemon that has died.

Nothing behind an open transaction can be read, so one dead daemon would stop every key of the job
until the broker's timeout. Each daemon therefore watches the partitions that it reads for a
transaction that stays open, and aborts it.

An abort is always safe: at worst a living daemon must redo a checkpoint. To be spared that, a
daemon whose transaction is slow adds partition 0 of the state topic to it, as a *sign of life* that
no quota delays. The sign does not protect a transaction on a partition whose state we are loading:
that partition has changed owners, so its old owner's work is not worth waiting for.
"""

import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from threading import Event, Thread
from typing import Any, NamedTuple

from kafka import TopicPartition
from kafka.protocol.admin import (
    DescribeProducersRequest,
    DescribeTransactionsRequest,
    ListTransactionsRequest,
)
from kafka.protocol.producer import InitProducerIdRequest

from rfm_connectors.kafka.cluster.descriptions import replicas_among
from rfm_connectors.kafka.cluster.leaders import LedPartitions, ask_leaders
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.job.state_topic import JOB_PARTITION
from rfm_connectors.kafka.producer.client import SLOW_SECONDS
from rfm_connectors.kafka.seam.network import Node
from rfm_stream.errors import RfmError

log = logging.getLogger(__name__)

_PERIOD = 0.3
_OPEN_SECONDS = 2 * SLOW_SECONDS  # by then a living daemon has given its sign of life
_ANSWER_SECONDS = 1.0
_SPARED_SECONDS = 60.0  # a dead daemon needs one abort, so one that needs another is alive


class _OpenTransaction(NamedTuple):
    """A transaction as the leader of one of its partitions sees it."""

    partition: TopicPartition
    producer_id: int
    first_offset: int


class _Suspect(NamedTuple):
    """Another daemon of the job, whose transaction has stayed open."""

    transactional_id: str
    producer_id: int
    coordinator: Node


class AbandonedTransactions:
    """The watch, which runs on a thread of its own until it is closed.

    `being_loaded` gives the partitions of the state topic that this daemon is waiting to read.
    """

    def __init__(
        self,
        source: GroupSource,
        our_transactional_id: str,
        being_loaded: Callable[[], Collection[TopicPartition]],
    ) -> None:
        self._source = source
        self._cluster = source.cluster
        self._our_transactional_id = our_transactional_id
        self._being_loaded = being_loaded
        self.sign_of_life = TopicPartition(source.topics.state, JOB_PARTITION)
        self._first_seen: dict[_OpenTransaction, float] = {}
        self._aborted_at: dict[str, float] = {}  # by transactional id
        self._closed = Event()
        if self._cluster.network.supports(ListTransactionsRequest, 0):  # since Kafka 3.0
            Thread(target=self._run, name="abandoned", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.wait(_PERIOD):
            # The client raises RuntimeError when it is closed under us.
            with suppress(RfmError, RuntimeError):
                self._look()

    def _look(self) -> None:
        source = self._source
        loading = self._being_loaded() if source.status.phase == "restoring" else ()
        relays = [
            partition
            for partition in source.owned.values()
            if partition.topic == source.topics.relay
        ]
        still_open = self._open_transactions([*relays, *loading])
        now = time.monotonic()
        self._first_seen = {
            transaction: self._first_seen.get(transaction, now) for transaction in still_open
        }

        # While our own commit is slow too, the cluster is to blame and not the other daemon.
        committing_since = source.status.committing_since
        if committing_since and now - committing_since > _OPEN_SECONDS:
            return

        overdue = set()
        in_our_way = set()
        for transaction, first_seen in self._first_seen.items():
            if now - first_seen > _OPEN_SECONDS:
                overdue.add(transaction.producer_id)
                if transaction.partition in loading:
                    in_our_way.add(transaction.producer_id)
        if not overdue:
            return

        for suspect in self._suspects(overdue):
            if suspect.producer_id in in_our_way or not self._may_be_alive(suspect):
                self._abort(suspect)

    def _open_transactions(self, partitions: list[TopicPartition]) -> list[_OpenTransaction]:
        replicas = replicas_among(self._source.metadata.topics, partitions)
        answers = ask_leaders(self._cluster, replicas, _describe_producers, _ANSWER_SECONDS)
        transactions = []
        for partition, answer in answers.items():
            for producer in answer.active_producers:
                first_offset = producer.current_txn_start_offset
                if first_offset >= 0:
                    transactions.append(
                        _OpenTransaction(partition, producer.producer_id, first_offset)
                    )
        return transactions

    def _suspects(self, producer_ids: set[int]) -> list[_Suspect]:
        """Ask the coordinators whose these producers are, and keep those that we may abort."""
        now = time.monotonic()
        self._aborted_at = {
            name: aborted_at
            for name, aborted_at in self._aborted_at.items()
            if now - aborted_at < _SPARED_SECONDS
        }
        spared = {self._our_transactional_id, *self._aborted_at}

        brokers = self._cluster.brokers
        requests = {
            node: ListTransactionsRequest(
                state_filters=["Ongoing"], producer_id_filters=sorted(producer_ids), max_version=0
            )
            for node in brokers.members()
        }
        suspects = []
        for coordinator, answer in brokers.ask_each(requests, _ANSWER_SECONDS).items():
            for transaction in answer.transaction_states:
                name = transaction.transactional_id
                if name.startswith(f"{self._source.job}-") and name not in spared:
                    suspects.append(_Suspect(name, transaction.producer_id, coordinator))
        return suspects

    def _may_be_alive(self, suspect: _Suspect) -> bool:
        """Return False only if its transaction is known to be open, with no sign of life."""
        request = DescribeTransactionsRequest(transactional_ids=[suspect.transactional_id])
        answer = self._ask(suspect.coordinator, request)
        if answer is None:
            return True
        transaction = answer.transaction_states[0]
        if transaction.transaction_state != "Ongoing":
            return True

        sign = self.sign_of_life
        return any(
            entry.topic == sign.topic and sign.partition in entry.partitions
            for entry in transaction.topics
        )

    def _abort(self, suspect: _Suspect) -> None:
        """Claim the suspect's transactional id, as its own restart would, which aborts its work."""
        self._aborted_at[suspect.transactional_id] = time.monotonic()
        log.info("aborting the transaction that %s has left open", suspect.transactional_id)
        request = InitProducerIdRequest(
            transactional_id=suspect.transactional_id,
            transaction_timeout_ms=self._cluster.config.value("transaction.timeout.ms"),
            producer_id=-1,
            producer_epoch=-1,
            max_version=4,
        )
        self._ask(suspect.coordinator, request)  # the answer only says that the abort has begun

    def _ask(self, node: Node, request: Any) -> Any:
        """Return one broker's answer, or None if it is late."""
        return self._cluster.brokers.ask_each({node: request}, _ANSWER_SECONDS).get(node)


def _describe_producers(led: LedPartitions) -> DescribeProducersRequest:
    topics = [
        DescribeProducersRequest.TopicRequest(name=name, partition_indexes=numbers)
        for name, numbers in led.items()
    ]
    return DescribeProducersRequest(topics=topics)
