"""What the client's errors mean. One that is not known to last is taken to pass."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from kafka import errors

from rfm_connectors.kafka.config.tokens import NoToken
from rfm_stream.errors import RfmError, SettingsError

TOO_LARGE_ERRORS = errors.MessageSizeTooLargeError, errors.RecordListTooLargeError
_LASTING = (
    *TOO_LARGE_ERRORS,
    errors.GroupMaxSizeReachedError,
    errors.InconsistentGroupProtocolError,
    errors.InvalidConfigurationError,
    errors.InvalidGroupIdError,
    errors.InvalidRecordError,
    errors.InvalidRequestError,
    errors.InvalidTimestampError,
    errors.InvalidTopicError,
    errors.NonEmptyGroupError,
    errors.PolicyViolationError,
    errors.TopicDeletionDisabledError,
    errors.UnsupportedCodecError,
    errors.UnsupportedCompressionTypeError,
    errors.UnsupportedForMessageFormatError,
    errors.UnsupportedVersionError,
)
_CHECK_PROTOCOL = "check security.protocol and the client certificate in --kafka-config"


class Unreachable(RfmError):
    """The cluster gave no answer. A start waits for a stated time, and a daemon for ever."""


@contextmanager
def explained(cluster: object) -> Iterator[None]:
    """Turn the client's errors into one line each."""
    try:
        yield
    except errors.KafkaError as error:
        raise_if_lasting(cluster, error)
        raise Unreachable(f"{cluster} gives no answer: {summary(error)}") from error


def raise_if_lasting(cluster: object, error: BaseException | None) -> None:
    for cause in (error, *getattr(error, "args", ())):
        name = type(cause).__name__
        if name.endswith("AuthorizationFailedError"):
            what = name.removesuffix("AuthorizationFailedError")
            named = ", ".join(map(str, getattr(cause, "args", ())))[:200]
            raise RfmError(
                f"{cluster} denied access ({what} {named}): docs/security.md lists the ACLs needed"
            ) from error
        if isinstance(cause, errors.KafkaConfigurationError):
            raise SettingsError(f"--kafka-config: {cause.args[0]}") from error
        if isinstance(cause, errors.InvalidSessionTimeoutError):
            raise SettingsError(f"{cluster} refuses this session.timeout.ms") from error
        if isinstance(cause, errors.FencedInstanceIdError):
            raise RfmError("another daemon has joined with this group.instance.id") from error
        if isinstance(cause, _LASTING):
            raise RfmError(f"{cluster} refuses: {summary(cause)}") from error


def summary(error: BaseException) -> str:
    detail = "; ".join(str(each) for each in error.args if each is not None)[:300]
    name = type(error).__name__
    return f"{name}: {detail}" if detail else name


def connection_fault(error: BaseException, *, known: bool) -> tuple[str, bool]:
    """Why a connection failed, and whether only a change of settings can mend that.

    A `known` cluster has answered before, so the protocol is right.
    """
    cause = (
        error.args[0] if isinstance(error, errors.KafkaConnectionError) and error.args else error
    )
    match cause:
        case NoToken():
            return cause.args[0], cause.args[1]
        case errors.UnsupportedSaslMechanismError():
            return "it does not offer the sasl.mechanism in --kafka-config", True
        case errors.SaslAuthenticationFailedError():
            return "it refused the SASL user or password, or the token, of --kafka-config", True
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted: {cause.verify_message}", True
        case ssl.SSLError() if "EOF" not in (cause.reason or "EOF"):
            return f"TLS failed ({cause.reason}): {_CHECK_PROTOCOL}", True
        case errors.InvalidReceiveError():
            return f"its answer is not Kafka's: {_CHECK_PROTOCOL}", True
        case errors.KafkaTimeoutError() | errors.RequestTimedOutError():
            return "it does not answer", False
        case EOFError() | OSError():
            return "it hangs up" + ("" if known else f"; if that lasts, {_CHECK_PROTOCOL}"), False
        case str() if cause.partition(" ")[0].isdecimal():
            return os.strerror(int(cause.partition(" ")[0])), False
        case str():
            return cause.replace("DNS Resolution failure", "its name cannot be resolved"), False
    return summary(error), False
