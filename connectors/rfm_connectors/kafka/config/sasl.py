"""Makes a SASL login from client properties, by the names of Java, librdkafka or Strimzi.

Throughout, `login` holds the options of sasl.jaas.config, by their names in lower case.
"""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus, urlsplit
from urllib.request import url2pathname

from rfm_connectors.kafka.config import tokens
from rfm_connectors.kafka.config.properties import one_of
from rfm_stream.errors import SettingsError

_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM")
_JAAS_OPTION = re.compile(r"""([\w.]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'([^']*)'|([^\s;]+))""")
_MSK_REGION = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")
_OAUTH = "sasl.oauthbearer."
# For each property that follows that prefix: its other names, or those in sasl.jaas.config.
_OTHER_OAUTH_NAMES = {
    "token.endpoint.url": ("oauth.token.endpoint.uri",),
    "client.id": (f"{_OAUTH}client.credentials.client.id", "clientid", "oauth.client.id"),
    "client.secret": (
        f"{_OAUTH}client.credentials.client.secret",
        "clientsecret",
        "oauth.client.secret",
    ),
    "scope": ("scope", "oauth.scope"),
    "audience": ("audience", "oauth.audience"),
}


def sasl_arguments(properties: Mapping[str, str], servers: Sequence[str]) -> dict[str, Any]:
    """Return the arguments with which kafka-python logs in."""
    given = properties.get("sasl.mechanism") or properties.get("sasl.mechanisms", "")
    mechanism = one_of("sasl.mechanism", given, _MECHANISMS)
    jaas_options = _parse_jaas(properties.get("sasl.jaas.config", ""))
    login = {name.lower(): value for name, value in jaas_options.items()}

    if mechanism == "AWS_MSK_IAM" or _names_amazons_handler(properties):
        provider = _amazon(login, servers)
    elif mechanism == "OAUTHBEARER":
        provider = tokens.Tokens(_oauth(properties, login), _extensions(properties, jaas_options))
    else:
        return {"sasl_mechanism": mechanism, **_password(properties, login, mechanism)}
    return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": provider}


def _parse_jaas(config: str) -> dict[str, str]:
    """Return the NAME=VALUE options of sasl.jaas.config."""
    options = {}
    for name, double_quoted, single_quoted, bare in _JAAS_OPTION.findall(config):
        unescaped = re.sub(r"\\(.)", r"\1", double_quoted)
        options[name] = unescaped or single_quoted or bare
    return options


def _names_amazons_handler(properties: Mapping[str, str]) -> bool:
    names = ("sasl.login.callback.handler.class", "sasl.client.callback.handler.class")
    return any("IAMOAuthBearer" in properties.get(name, "") for name in names)


def _password(
    properties: Mapping[str, str], login: Mapping[str, str], mechanism: str
) -> dict[str, str]:
    arguments = {}
    for part in ("username", "password"):
        value = properties.get(f"sasl.{part}") or login.get(part)
        if not value:
            raise SettingsError(
                f"--kafka-config: {mechanism} needs a {part}, in sasl.jaas.config or sasl.{part}"
            )
        arguments[f"sasl_plain_{part}"] = value
    return arguments


def _oauth(properties: Mapping[str, str], login: Mapping[str, str]) -> tokens.Fetch:
    """Return what fetches tokens from the endpoint, which is an OAuth server or a file."""

    def optional(name: str) -> str:
        for spelling in (_OAUTH + name, *_OTHER_OAUTH_NAMES[name]):
            if value := properties.get(spelling) or login.get(spelling):
                return value
        return ""

    def required(name: str) -> str:
        value = optional(name)
        if not value:
            raise SettingsError(f"--kafka-config: OAUTHBEARER needs {_OAUTH}{name}")
        return value

    url = required("token.endpoint.url")
    scheme = url.partition(":")[0].lower()
    if scheme == "file":
        return tokens.token_file(Path(url2pathname(urlsplit(url).path)))
    if not re.fullmatch(r"(?i)https?://[^/@\s]+(/\S*)?", url):
        raise SettingsError(
            f"--kafka-config: {_OAUTH}token.endpoint.url must begin with https://, http:// or "
            "file:, and hold no credentials"
        )

    client_id = required("client.id")
    secret = required("client.secret")
    if properties.get(f"{_OAUTH}header.urlencode", "").lower() == "true":
        client_id = quote_plus(client_id)
        secret = quote_plus(secret)
    form = {name: optional(name) for name in ("scope", "audience") if optional(name)}

    # Both are slow to import.
    from rfm_connectors.kafka.config.oauth import client_credentials
    from rfm_connectors.kafka.config.tls import https_context

    trust = https_context(properties, login) if scheme == "https" else None
    return client_credentials(url, client_id, secret, form, trust)


def _extensions(properties: Mapping[str, str], jaas_options: Mapping[str, str]) -> dict[str, str]:
    """Return the SASL extensions. Their names keep their case, as in Confluent's logicalCluster."""
    extensions = {}
    for pair in properties.get(f"{_OAUTH}extensions", "").split(","):
        name, _, value = pair.partition("=")
        if name.strip():
            extensions[name.strip()] = value.strip()
    for name, value in jaas_options.items():
        if name.startswith("extension_"):
            extensions[name.removeprefix("extension_")] = value
    return extensions


def _amazon(login: Mapping[str, str], servers: Sequence[str]) -> tokens.Tokens:
    fetch = tokens.amazon_signer(
        _aws_region(login, servers),
        profile=login.get("awsprofilename"),
        role=login.get("awsrolearn"),
        session=login.get("awsrolesessionname"),
    )
    return tokens.Tokens(fetch)


def _aws_region(login: Mapping[str, str], servers: Sequence[str]) -> str:
    """The signature is for the cluster's region, which need not be the machine's."""
    if region := login.get("awsregion"):
        return region
    if broker_name := _MSK_REGION.search(",".join(servers)):
        return broker_name[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise SettingsError(
        "--kafka-config: the broker's name shows no AWS region: set AWS_REGION, or awsRegion "
        "in sasl.jaas.config"
    )
