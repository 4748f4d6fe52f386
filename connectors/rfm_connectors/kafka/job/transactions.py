"""Runs a daemon's transactions, with one producer at a time and always under the same id.

After a failure we cannot know whether the transaction was committed. So the producer is replaced:
opening a new one under the same id makes the broker settle the last transaction, one way or the
other. Loading the state again then shows which way it went.
"""

import time
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import Future

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.diagnosis import GROUP_LOG, TRANSACTION_LOG
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.job.abandoned import AbandonedTransactions
from rfm_connectors.kafka.producer.client import Producer, WriteFailed
from rfm_connectors.kafka.producer.waiting import ends_within, in_background
from rfm_connectors.kafka.seam.producing import add_to_transaction
from rfm_stream.errors import SettingsError

_OPENING_SECONDS = 20.0
_RETRY_SECONDS = 0.25
_USABLE_SHARE = 0.2  # of its timeout, that a throttled transaction should take
_LONGEST_TIMEOUT = 900.0  # a broker's default for transaction.max.timeout.ms


class Transactions:
    """The transactions of one daemon. `being_loaded` is as for `AbandonedTransactions`."""

    def __init__(
        self, source: GroupSource, being_loaded: Callable[[], Collection[TopicPartition]]
    ) -> None:
        self._source = source
        self._cluster = source.cluster
        self._stall = source.write_stall
        config = source.cluster.config

        # With a static id, a restart ends the open transaction of its last life at once.
        instance = config.value("group.instance.id") or uuid.uuid4()
        self._transactional_id = f"{source.job}-{instance}"
        self._coordinator_logs = {TRANSACTION_LOG: self._transactional_id, GROUP_LOG: source.job}

        # In seconds. The timeout grows if a quota keeps transactions from ending within it.
        self._given_timeout = config.value("transaction.timeout.ms") / 1000
        self._timeout = self._given_timeout
        self._longest_timeout = max(_LONGEST_TIMEOUT, self._timeout)

        self._abandoned = AbandonedTransactions(source, self._transactional_id, being_loaded)
        self._producer: Future[Producer] | None = None
        self._closed = False

    def settled(self, seconds: float) -> bool:
        """Wait up to `seconds`, and tell whether no transaction of ours is open or in doubt."""
        opening = self._current_producer()
        if not ends_within(opening, seconds):
            return False
        opening.result()  # raises if it could not be opened
        return True

    def commit(self, write: Callable[[Producer], None]) -> None:
        """Commit what `write` sends as one transaction, or raise WriteFailed."""
        producer = self._current_producer().result()
        network = self._cluster.network
        records_read = self._source.pace.restart()

        # Throttling that the last transaction has earned is waited out before this one begins.
        # Otherwise it would count against this one's timeout.
        now = time.monotonic()
        delay = max(network.writes_resume - now, 0.0)
        begins = now + delay

        def give_sign_of_life() -> None:
            add_to_transaction(producer.client, self._abandoned.sign_of_life)

        def transact() -> None:
            if delay:
                time.sleep(delay)
            producer.client.begin_transaction()
            if delay:  # under a quota, this one is likely to be slow too
                give_sign_of_life()
            write(producer)
            producer.client.commit_transaction()

        seconds = delay + 2 * self._timeout
        try:
            producer.run(transact, seconds, self._coordinator_logs, when_slow=give_sign_of_life)
        except WriteFailed as error:
            if network.writes_resume > begins + self._timeout / 2:  # a quota is to blame
                self._timeout = min(2 * self._timeout, self._longest_timeout)
            if not self._stall.reported:
                self._stall.note(f"checkpoints fail: {error}")
            self._producer = in_background(self._open)
            raise
        finally:
            self._source.pace.adjust(records_read, self._overrun(begins))
        self._stall.clear()

    def close(self) -> None:
        self._closed = True
        self._abandoned.close()
        if self._producer:
            self._producer.add_done_callback(_close_if_opened)

    def _overrun(self, began: float) -> float | None:
        """Return a throttled transaction's time over what it should take. None: no throttling."""
        writes_resume = self._cluster.network.writes_resume
        if writes_resume <= began:
            return None
        cost = max(writes_resume, time.monotonic()) - began
        return cost / (_USABLE_SHARE * self._given_timeout)

    def _current_producer(self) -> Future[Producer]:
        if self._producer is None:
            self._producer = in_background(self._open)
        return self._producer

    def _open(self) -> Producer:
        """Make a producer under our id, trying until it works or we are closed."""
        while True:
            producer = Producer(
                self._cluster,
                self._stall,
                transactional_id=self._transactional_id,
                transaction_timeout_ms=round(1000 * self._timeout),
            )
            try:
                producer.run(
                    producer.client.init_transactions, _OPENING_SECONDS, self._coordinator_logs
                )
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
        """Go back to a timeout that the broker allows, and never raise it beyond that again."""
        if self._timeout == self._given_timeout:
            raise SettingsError(f"{self._cluster} refuses this transaction.timeout.ms")
        self._timeout = max(self._timeout / 2, self._given_timeout)
        self._longest_timeout = self._timeout


def _close_if_opened(opening: Future[Producer]) -> None:
    if not opening.exception():
        opening.result().close()
