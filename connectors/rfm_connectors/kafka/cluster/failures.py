"""Turns the client's errors into messages, and tells those that last from those that pass.

An error lasts if only the user can mend it, as with a missing ACL. Any error that is not known to
last is taken to pass, and is waited out.
"""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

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


class ConnectionFault(NamedTuple):
    """Why a connection to a broker failed."""

    cause: str
    lasts: bool  # only a change of settings can mend it


@contextmanager
def explained(cluster: object) -> Iterator[None]:
    """Turn an error of the client into one of ours: Unreachable, unless it lasts."""
    try:
        yield
    except errors.KafkaError as error:
        raise_if_lasting(cluster, error)
        raise Unreachable(f"{cluster} gives no answer: {summary(error)}") from error


def raise_if_lasting(cluster: object, error: BaseException) -> None:
    """Raise an error that tells the user what to mend, if waiting would not help."""
    # The client often wraps the real error in a general one.
    for cause in (error, *error.args):
        class_name = type(cause).__name__
        if class_name.endswith("AuthorizationFailedError"):
            resource = class_name.removesuffix("AuthorizationFailedError")
            names = ", ".join(map(str, cause.args))[:200]
            raise RfmError(
                f"{cluster} denied access ({resource} {names}): "
                "docs/security.md lists the ACLs needed"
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
    """Give an error's class and arguments in one short line."""
    detail = "; ".join(str(argument) for argument in error.args if argument is not None)[:300]
    class_name = type(error).__name__
    return f"{class_name}: {detail}" if detail else class_name


def connection_fault(error: BaseException, *, known: bool) -> ConnectionFault:
    """Explain a failed connection. A `known` cluster has answered before, so our protocol fits."""
    cause: object = error
    if isinstance(error, errors.KafkaConnectionError) and error.args:
        cause = error.args[0]

    if isinstance(cause, NoToken):
        return ConnectionFault(cause.cause, cause.lasts)
    if message := _lasting_cause(cause):
        return ConnectionFault(message, lasts=True)
    if message := _passing_cause(cause, known):
        return ConnectionFault(message, lasts=False)
    return ConnectionFault(summary(error), lasts=False)


def _lasting_cause(cause: object) -> str | None:
    match cause:
        case errors.UnsupportedSaslMechanismError():
            return "it does not offer the sasl.mechanism in --kafka-config"
        case errors.SaslAuthenticationFailedError():
            return "it refused the SASL user or password, or the token, of --kafka-config"
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted: {cause.verify_message}"
        case ssl.SSLError() if cause.reason and "EOF" not in cause.reason:  # EOF is a hang-up
            return f"TLS failed ({cause.reason}): {_CHECK_PROTOCOL}"
        case errors.InvalidReceiveError():
            return f"its answer is not Kafka's: {_CHECK_PROTOCOL}"
    return None


def _passing_cause(cause: object, known: bool) -> str | None:
    match cause:
        case errors.KafkaTimeoutError() | errors.RequestTimedOutError():
            return "it does not answer"
        case EOFError() | OSError():
            return "it hangs up" if known else f"it hangs up; if that lasts, {_CHECK_PROTOCOL}"
        case str():
            # The client gives an error of the system as text that begins with its number.
            first_word, _, _ = cause.partition(" ")
            if first_word.isdecimal():
                return os.strerror(int(first_word))
            return cause.replace("DNS Resolution failure", "its name cannot be resolved")
    return None
