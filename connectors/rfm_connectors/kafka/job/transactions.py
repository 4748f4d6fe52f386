"""A daemon's transactions: one producer at a time, always under the same name.

After any failure the producer is replaced. The new one settles the last transaction, one way or the
other, and loading the state again then shows which.
"""

import time
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from functools import partial

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.diagnosis import GROUP_LOG, TRANSACTION_LOG
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.job.abandoned import AbandonedTransactions
from rfm_connectors.kafka.producer.client import Producer, WriteFailed, in_background
from rfm_connectors.kafka.seam.producing import add_to_transaction
from rfm_stream.errors import SettingsError

_OPENING_SECONDS = 20.0
_RETRY_SECONDS = 0.25
_USABLE_SHARE = 0.2  # of its timeout, that a throttled transaction should take
_LONGEST_TIMEOUT = 900.0  # a broker's default for transaction.max.timeout.ms


class Transactions:
    def __init__(
        self, source: GroupSource, loading: Callable[[], Collection[TopicPartition]]
    ) -> None:
        self._source, self._cluster, self._stall = source, source.cluster, source.write_stall
        config = source.cluster.config
        # With a static name, a restart ends its last life's open transaction at once.
        self._name = f"{source.job}-{config.value('group.instance.id') or uuid.uuid4()}"
        self._logs = {TRANSACTION_LOG: self._name, GROUP_LOG: source.job}
        self._timeout = self._given_timeout = config.value("transaction.timeout.ms") / 1000
        self._longest_timeout = max(_LONGEST_TIMEOUT, self._timeout)
        self._abandoned = AbandonedTransactions(source, self._name, loading)
        self._producer: Future[Producer] | None = None
        self._closed = False

    def settled(self, seconds: float) -> bool:
        """Whether no transaction of ours is open or in doubt."""
        self._producer = self._producer or in_background(self._open)
        return bool(wait([self._producer], seconds).done and self._producer.result())

    def commit(self, write: Callable[[Producer], None]) -> None:
        """Raises WriteFailed."""
        self._producer = self._producer or in_background(self._open)
        producer, network = self._producer.result(), self._cluster.network
        read, began = self._source.pace.restart(), time.monotonic()
        # The last one's throttling is waited out before this one's time begins to run.
        delay = max(network.writes_resume - began, 0.0)
        sign = partial(add_to_transaction, producer.client, self._abandoned.sign_of_life)

        def transact() -> None:
            if delay:
                time.sleep(delay)
            producer.client.begin_transaction()
            if delay:
                sign()
            write(producer)
            producer.client.commit_transaction()

        try:
            producer.run(transact, delay + 2 * self._timeout, self._logs, sign)
        except WriteFailed as error:
            if network.writes_resume > began + delay + self._timeout / 2:
                self._timeout = min(2 * self._timeout, self._longest_timeout)
            if not self._stall.reported:
                self._stall.note(f"checkpoints fail: {error}")
            self._producer = in_background(self._open)
            raise
        finally:
            throttled = network.writes_resume > began + delay
            cost = max(network.writes_resume, time.monotonic()) - began - delay
            usable = _USABLE_SHARE * self._given_timeout
            self._source.pace.adjust(read, cost / usable if throttled else None)
        self._stall.clear()

    def close(self) -> None:
        self._closed = True
        self._abandoned.close()
        if self._producer:
            self._producer.add_done_callback(_close_if_opened)

    def _open(self) -> Producer:
        while True:
            timeout = {"transaction_timeout_ms": round(1000 * self._timeout)}
            producer = Producer(self._cluster, self._stall, transactional_id=self._name, **timeout)
            try:
                producer.run(producer.client.init_transactions, _OPENING_SECONDS, self._logs)
                return producer
            except WriteFailed as error:
                if self._closed:
                    raise
                if "InvalidTransactionTimeout" in str(error):  # the client gives it as text
                    self._shorten_timeout()
                elif not self._stall.reported:
                    self._stall.note(f"no transaction can be begun: {error}")
            time.sleep(_RETRY_SECONDS)

    def _shorten_timeout(self) -> None:
        if self._timeout == self._given_timeout:
            raise SettingsError(f"{self._cluster} refuses this transaction.timeout.ms")
        self._timeout = self._longest_timeout = max(self._timeout / 2, self._given_timeout)


def _close_if_opened(opening: Future[Producer]) -> None:
    if not opening.exception():
        opening.result().close()
