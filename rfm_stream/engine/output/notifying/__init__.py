"""`--notify`: incidents to Alertmanager and to webhooks."""

from rfm_stream.engine.output.notifying.notifier import Notifier

__all__ = ["Notifier"]
