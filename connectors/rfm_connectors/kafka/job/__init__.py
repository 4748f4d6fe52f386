"""A Kafka job: its state, the transactions that change it, and making and deleting the job."""

__all__: list[str] = []
