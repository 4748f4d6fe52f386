"""Aborts the open transaction of a daemon that has died.

Nothing behind an open transaction can be read, so one dead daemon would stop every key of the job
until the broker's timeout. An abort is always safe: at worst a living daemon redoes a checkpoint.
To spare it that, a daemon whose transaction is slow adds the state's partition 0 to it, as a sign
of life that no quota delays. That sign does not protect a partition that has changed owners.
"""

import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from threading import Event, Thread
from typing import Any

from kafka import TopicPartition
from kafka.protocol.admin import (
    DescribeProducersRequest,
    DescribeTransactionsRequest,
    ListTransactionsRequest,
)
from kafka.protocol.producer import InitProducerIdRequest

from rfm_connectors.kafka.cluster.client import replicas_among
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.producer.client import SLOW_SECONDS
from rfm_connectors.kafka.seam.network import Node
from rfm_stream.errors import RfmError

log = logging.getLogger(__name__)

_PERIOD = 0.3
_OPEN_SECONDS = 2 * SLOW_SECONDS
_ANSWER_SECONDS = 1.0
_SPARED_SECONDS = 60.0  # a dead daemon needs one abort, so one that needs another is alive


class AbandonedTransactions:
    def __init__(
        self, source: GroupSource, own_id: str, loading: Callable[[], Collection[TopicPartition]]
    ) -> None:
        self._source, self._cluster = source, source.cluster
        self._own_id, self._loading = own_id, loading
        self.sign_of_life = TopicPartition(source.topics.state, 0)
        self._seen: dict[tuple[TopicPartition, int, int], float] = {}
        self._aborted: dict[str, float] = {}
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
        loading = self._loading() if source.status.phase == "restoring" else ()
        relayed = [each for each in source.owned.values() if each.topic == source.topics.relay]
        replicas = replicas_among(source.metadata.topics, [*relayed, *loading])
        answers = self._cluster.ask_leaders(replicas, _describe_producers, _ANSWER_SECONDS)
        now = time.monotonic()
        still_open = (
            (partition, each.producer_id, each.current_txn_start_offset)
            for partition, answer in answers.items()
            for each in answer.active_producers
            if each.current_txn_start_offset >= 0
        )
        self._seen = {each: self._seen.get(each, now) for each in still_open}
        # While our own commit is slow too, the cluster is to blame.
        if now - (source.status.committing_since or now) > _OPEN_SECONDS:
            return
        old = [each for each, since in self._seen.items() if now - since > _OPEN_SECONDS]
        taken_over = {producer for partition, producer, _ in old if partition in loading}
        for node, listed in self._list({producer for _, producer, _ in old}):
            if listed.producer_id in taken_over or not self._lives(node, listed.transactional_id):
                self._abort(node, listed.transactional_id)

    def _list(self, producers: set[int]) -> list[tuple[Node, Any]]:
        """Those of this job's other daemons that may be aborted, each with its coordinator."""
        if not producers:
            return []
        brokers, now = self._cluster.brokers, time.monotonic()
        self._aborted = {
            name: at for name, at in self._aborted.items() if now - at < _SPARED_SECONDS
        }
        requests = {
            node: ListTransactionsRequest(
                state_filters=["Ongoing"], producer_id_filters=sorted(producers), max_version=0
            )
            for node in brokers.members()
        }
        return [
            (node, each)
            for node, answer in brokers.ask_each(requests, _ANSWER_SECONDS).items()
            for each in answer.transaction_states
            if each.transactional_id.startswith(f"{self._source.job}-")
            and each.transactional_id not in (self._own_id, *self._aborted)
        ]

    def _lives(self, coordinator: Node, name: str) -> bool:
        """In doubt, it does."""
        answer = self._ask(coordinator, DescribeTransactionsRequest(transactional_ids=[name]))
        if answer is None or answer.transaction_states[0].transaction_state != "Ongoing":
            return True
        topics = answer.transaction_states[0].topics
        return self.sign_of_life in [(t.topic, number) for t in topics for number in t.partitions]

    def _abort(self, coordinator: Node, name: str) -> None:
        """As that daemon's own restart would. The answer only says that the abort has begun."""
        self._aborted[name] = time.monotonic()
        log.info("aborting the transaction that %s has left open", name)
        request = InitProducerIdRequest(
            transactional_id=name,
            transaction_timeout_ms=self._cluster.config.value("transaction.timeout.ms"),
            producer_id=-1,
            producer_epoch=-1,
            max_version=4,
        )
        self._ask(coordinator, request)

    def _ask(self, node: Node, request: Any) -> Any:
        return self._cluster.brokers.ask_each({node: request}, _ANSWER_SECONDS).get(node)


def _describe_producers(own: dict[str, list[int]]) -> Any:
    of_topic = DescribeProducersRequest.TopicRequest
    topics = [of_topic(name=name, partition_indexes=numbers) for name, numbers in own.items()]
    return DescribeProducersRequest(topics=topics)
