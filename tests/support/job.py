"""A keyed job on a topic of its own, whose every result is known."""

from tests.support.data import expected, numbers
from tests.support.kafka import impatient, name, packed

WINDOW = 100


class Job:
    """Partition N holds the rows of key N."""

    def __init__(self, kafka, daemons, folder, partitions=1, topic=None):
        self.kafka, self.daemons, self.folder = kafka, daemons, folder
        self.topic, self.name = topic or kafka.create(partitions=partitions), name("job")
        self.partitions = partitions
        self.command = ["run", kafka.url(self.topic), "--job", self.name, "--window", WINDOW]
        self.command += ["--key", "@key", "--each"]

    def start(self, *flags, client=None, **options):
        client = impatient(self.folder, **client or {})
        return self.daemons.start(*self.command, *client, *flags, **options)

    def send(self, rows, partitions=None):
        for number in partitions or range(self.partitions):
            keys = [str(number)] * len(rows)
            self.kafka.send(self.topic, packed(rows), keys, partition=number)

    def status(self):
        return self.daemons.run("status", self.command[1], "--job", self.name).results[0]

    def reach(self, daemon, rows):
        windows = self.partitions * (rows // WINDOW)
        daemon.wait_for(lambda: self.kafka.windows(self.name) >= windows)

    def check(self, rows):
        """Every window was published exactly once, and the last result is an undisturbed run's."""
        published = self.kafka.documents(f"{self.name}.results")
        for key in map(str, range(self.partitions)):
            own = [result for result in published if result["key"] == key]
            assert [each["sequence"] for each in own] == [*range(1, len(rows) // WINDOW + 1)]
            assert numbers(own[-1]) == expected(rows, WINDOW)
