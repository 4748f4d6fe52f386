"""A SASL login from client properties, by the names of Java, librdkafka or Strimzi."""

import os
import re
import urllib.parse
import urllib.request
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rfm_connectors.kafka.config import tokens
from rfm_connectors.kafka.config.properties import one_of
from rfm_stream.errors import SettingsError

_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM")
_JAAS_OPTION = re.compile(r"""([\w.]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'([^']*)'|([^\s;]+))""")
_MSK_REGION = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")
_OAUTH = "sasl.oauthbearer."


def sasl_arguments(properties: Mapping[str, str], servers: Sequence[str]) -> dict[str, Any]:
    given = properties.get("sasl.mechanism") or properties.get("sasl.mechanisms", "")
    mechanism = one_of("sasl.mechanism", given, _MECHANISMS)
    options = {
        name: re.sub(r"\\(.)", r"\1", quoted) or single or bare
        for name, quoted, single, bare in _JAAS_OPTION.findall(
            properties.get("sasl.jaas.config", "")
        )
    }
    login = {name.lower(): value for name, value in options.items()}
    if mechanism == "AWS_MSK_IAM" or "IAMOAuthBearer" in _handlers(properties):
        provider = _amazon(login, servers)
    elif mechanism == "OAUTHBEARER":
        provider = tokens.Tokens(_oauth(properties, login), _extensions(properties, options))
    else:
        return {"sasl_mechanism": mechanism, **_password(properties, login, mechanism)}
    return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": provider}


def _handlers(properties: Mapping[str, str]) -> str:
    return "".join(
        properties.get(f"sasl.{kind}.callback.handler.class", "") for kind in ("login", "client")
    )


def _password(
    properties: Mapping[str, str], login: Mapping[str, str], mechanism: str
) -> dict[str, str]:
    found = {}
    for part in ("username", "password"):
        if not (value := properties.get(f"sasl.{part}") or login.get(part)):
            raise SettingsError(
                f"--kafka-config: {mechanism} needs a {part}, in sasl.jaas.config or sasl.{part}"
            )
        found[f"sasl_plain_{part}"] = value
    return found


def _oauth(properties: Mapping[str, str], login: Mapping[str, str]) -> tokens.Fetch:
    def setting(name: str, *others: str, needed: bool = True) -> str:
        """`others` are properties, or options of sasl.jaas.config."""
        names = (_OAUTH + name, *others)
        value = next(filter(None, (properties.get(n) or login.get(n) for n in names)), "")
        if needed and not value:
            raise SettingsError(f"--kafka-config: OAUTHBEARER needs {_OAUTH}{name}")
        return value

    url = setting("token.endpoint.url", "oauth.token.endpoint.uri")
    scheme = url.partition(":")[0].lower()
    if scheme == "file":
        return tokens.token_file(Path(urllib.request.url2pathname(urllib.parse.urlsplit(url).path)))
    if not re.fullmatch(r"(?i)https?://[^/@\s]+(/\S*)?", url):
        raise SettingsError(
            f"--kafka-config: {_OAUTH}token.endpoint.url must begin with https://, http:// or "
            "file:, and hold no credentials"
        )
    client, secret = (
        setting(
            f"client.{n}",
            f"{_OAUTH}client.credentials.client.{n}",
            f"client{n}",
            f"oauth.client.{n}",
        )
        for n in ("id", "secret")
    )
    if properties.get(f"{_OAUTH}header.urlencode", "").lower() == "true":
        client, secret = map(urllib.parse.quote_plus, (client, secret))
    form = {n: setting(n, n, f"oauth.{n}", needed=False) for n in ("scope", "audience")}
    trust = None
    if scheme == "https":
        from rfm_connectors.kafka.config.tls import https_context  # slow to import

        trust = https_context(properties, login)
    return tokens.client_credentials(
        url, client, secret, {n: v for n, v in form.items() if v}, trust
    )


def _extensions(properties: Mapping[str, str], options: Mapping[str, str]) -> dict[str, str]:
    """Their names keep their case, as in Confluent Cloud's logicalCluster."""
    pairs = (each.partition("=") for each in properties.get(f"{_OAUTH}extensions", "").split(","))
    return {name.strip(): value.strip() for name, _, value in pairs if name.strip()} | {
        name.removeprefix("extension_"): value
        for name, value in options.items()
        if name.startswith("extension_")
    }


def _amazon(login: Mapping[str, str], servers: Sequence[str]) -> tokens.Tokens:
    """The signature is for the cluster's region, which need not be the machine's."""
    named = _MSK_REGION.search(",".join(servers))
    region = login.get("awsregion") or (named and named[1])
    region = region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not region:
        raise SettingsError(
            "--kafka-config: the broker's name shows no AWS region: set AWS_REGION, or awsRegion "
            "in sasl.jaas.config"
        )
    who = (login.get(name) for name in ("awsprofilename", "awsrolearn", "awsrolesessionname"))
    return tokens.Tokens(tokens.amazon_signer(region, *who))
