"""TLS, mutual TLS, SASL and ACLs on a real broker, from the files that Kafka's users have."""

import subprocess

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from rfm_connectors.kafka.config.clients import load_config
from tests.support import faults
from tests.support.data import expected, numbers, rows_of
from tests.support.kafka import Kafka, name, packed
from tools.broker import Broker

ROWS = rows_of(count=2100)
SECRET = "s3cr3t-Pa55"
PLAIN = "org.apache.kafka.common.security.plain.PlainLoginModule required"
SCRAM = "org.apache.kafka.common.security.scram.ScramLoginModule required"


@pytest.fixture(scope="module")
def keys(java, tmp_path_factory):
    """Made by Java's keytool. The certificate names 127.0.0.1, and not localhost."""
    folder = tmp_path_factory.mktemp("keys")

    def keytool(line):
        command = ["keytool", *line.split(), "-noprompt", "-storepass", SECRET]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    pair = "-genkeypair -keyalg EC -ext san=ip:127.0.0.1"
    keytool(f"{pair} -keystore broker.p12 -dname CN=broker")
    keytool(f"{pair} -keystore client.p12 -dname CN=client")
    keytool(
        f"-importkeystore -srckeystore client.p12 -srcstorepass {SECRET} "
        "-destkeystore client.jks -deststoretype JKS"
    )
    for who in ("broker", "client"):
        key, certificate, _ = pkcs12.load_key_and_certificates(
            (folder / f"{who}.p12").read_bytes(), SECRET.encode()
        )
        pem = serialization.Encoding.PEM
        (folder / f"{who}.crt").write_bytes(certificate.public_bytes(pem))
        sealed = serialization.BestAvailableEncryption(SECRET.encode())
        (folder / f"{who}.key").write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, sealed)
        )
    for store, kind in (("trust.jks", "JKS"), ("trust.p12", "PKCS12")):
        keytool(f"-importcert -file broker.crt -keystore {store} -storetype {kind}")
    return folder


@pytest.fixture(scope="module")
def secured(keys, tmp_path_factory):
    logins = f'user_root="{SECRET}" user_ann="{SECRET}"'
    settings = {
        "ssl.keystore.location": keys / "broker.p12",
        "ssl.keystore.password": SECRET,
        "listener.name.mutual.ssl.client.auth": "required",
        "ssl.truststore.location": keys / "client.crt",
        "ssl.truststore.type": "PEM",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl.plain.sasl.jaas.config": f"{PLAIN} {logins};",
        "listener.name.sasl.scram-sha-256.sasl.jaas.config": f"{SCRAM};",
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": f"{SCRAM};",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client;User:root",
    }
    users = [f"--add-scram=SCRAM-SHA-{bits}=[name=root,password={SECRET}]" for bits in (256, 512)]
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL"}
    broker = Broker(tmp_path_factory.mktemp("secured"), None, settings, listeners, users)
    broker.start()
    try:
        broker.kafka = Kafka(broker.servers)
        broker.kafka.send(broker.kafka.create("rows"), packed(ROWS))
        yield broker
    finally:
        broker.stop(kill=True)


@pytest.fixture
def attempt(secured, keys, daemons, tmp_path):
    def run(listener, lines, code=0, host="127.0.0.1", job=None, prepare=None):
        path = tmp_path / "client.properties"
        path.write_text("\n".join(lines).replace("KEYS", str(keys)))
        url = f"kafka://{host}:{secured.ports[listener]}/rows"
        flags = "--until-end", "--job", job or name("job"), "--kafka-config", path
        flags += "--log-level", "debug"
        daemon = daemons.start("run", url, *flags, forked=True, prepare=prepare)
        assert daemon.process.wait(120) == code, daemon.log
        assert SECRET not in daemon.log + str(daemon.results)
        if not code:
            assert numbers(daemon.results[0]) == expected(ROWS, 1000)
        return next((line for line in daemon.log.splitlines()[::-1] if " error: " in line), "")

    return run


TLS = ["security.protocol=SSL", "ssl.ca.location=KEYS/broker.crt"]
SASL = ["security.protocol=SASL_SSL", "ssl.ca.location=KEYS/broker.crt"]


def login(user, password=SECRET):
    jaas = f'sasl.jaas.config={PLAIN} \\\n  username="{user}" \\\n  password="{password}";'
    return [*SASL, "sasl.mechanism=PLAIN", jaas]


@pytest.mark.parametrize(
    ("listener", "lines"),
    [
        ("TLS", [TLS[0], "ssl.truststore.location=KEYS/trust.jks"]),
        (
            "TLS",
            [TLS[0], "ssl.truststore.location=KEYS/trust.p12", f"ssl.truststore.password={SECRET}"],
        ),
        (
            "MUTUAL",
            [*TLS, "ssl.keystore.location=KEYS/client.jks", f"ssl.keystore.password={SECRET}"],
        ),
        (
            "MUTUAL",
            [*TLS, "ssl.keystore.location=KEYS/client.p12", f"ssl.keystore.password={SECRET}"],
        ),
        (
            "MUTUAL",
            [
                *TLS,
                "ssl.key.location=KEYS/client.key",
                "ssl.certificate.location=KEYS/client.crt",
                f"ssl.key.password={SECRET}",
            ],
        ),
        ("SASL", login("root")),
        (
            "SASL",
            [
                *SASL,
                "sasl.mechanism=SCRAM-SHA-256",
                f"sasl.jaas.config={SCRAM} username='root' password='{SECRET}';",
            ],
        ),
        (
            "SASL",
            [
                *SASL,
                "sasl.mechanisms=SCRAM-SHA-512",
                "sasl.username=root",
                f"sasl.password={SECRET}",
            ],
        ),
    ],
)
def test_a_job_runs(attempt, listener, lines):
    assert attempt(listener, lines) == ""


def test_a_certificate_inside_the_file(attempt, keys):
    pem = (keys / "broker.crt").read_text().strip().replace("\n", " \\\n")
    assert attempt("TLS", [TLS[0], f"ssl.truststore.certificates={pem}"]) == ""


def test_the_host_name_is_checked_unless_that_is_switched_off(attempt):
    assert "mismatch" in attempt("TLS", TLS, code=1, host="localhost")
    assert attempt("TLS", [*TLS, "ssl.endpoint.identification.algorithm="], host="localhost") == ""


@pytest.mark.parametrize(
    ("listener", "lines", "code", "cause"),
    [
        ("TLS", TLS[:1], 1, "not trusted"),
        ("TLS", [], 1, "security.protocol"),
        ("MUTUAL", TLS, 1, "client certificate"),
        ("SASL", login("root", f"not-{SECRET}"), 1, "user or password"),
        (
            "SASL",
            [
                *SASL,
                "sasl.mechanism=SCRAM-SHA-512",
                "sasl.username=root",
                f"sasl.password=x{SECRET}",
            ],
            1,
            "user or password",
        ),
        (
            "SASL",
            [*SASL, "sasl.mechanism=PLAIN", f'sasl.jaas.config={PLAIN} username="a"', SECRET],
            2,
            "needs a password",
        ),
        ("SASL", [*SASL, "sasl.mechanism=GSSAPI"], 2, "must be one of"),
        (
            "MUTUAL",
            [*TLS, "ssl.keystore.location=KEYS/client.jks", f"ssl.keystore.password=x{SECRET}"],
            2,
            "password",
        ),
        ("TLS", [TLS[0], "ssl.truststore.location=KEYS/absent.jks"], 2, "No such file"),
    ],
)
def test_a_refusal_names_its_cause(attempt, listener, lines, code, cause):
    assert cause in attempt(listener, lines, code)


def test_a_refused_login_is_named_though_the_broker_has_hung_up(attempt):
    wrong = login("root", f"not-{SECRET}")
    assert "user or password" in attempt("SASL", wrong, 1, prepare=faults.late_reads)


def test_the_documented_acls_are_needed_and_enough(attempt, secured):
    admin, job = secured.kafka.admin, name("job")

    def allow(kind, resource, *operations):
        pattern = ResourcePatternType["PREFIXED" if resource[-1] in ".-" else "LITERAL"]
        bindings = [
            AclBinding(
                ResourceType[kind],
                resource,
                pattern,
                "User:ann",
                "*",
                AclOperation[each],
                AclPermissionType.ALLOW,
            )
            for each in operations
        ]
        for future in admin.create_acls(bindings).values():
            future.result()

    def outcome(code=1):
        return attempt("SASL", login("ann"), code, job=job)

    assert "denied access (Topic rows)" in outcome()
    allow("TOPIC", "rows", "READ")
    allow("TOPIC", f"{job}.", "READ", "WRITE", "DESCRIBE_CONFIGS")
    assert "denied access (Group" in outcome()
    allow("GROUP", job, "READ")
    plea = outcome()
    assert f"{job}.state (partitions=3" in plea
    assert "cleanup.policy=compact" in plea
    allow("TOPIC", f"{job}.", "CREATE")
    assert "denied access (TransactionalId" in outcome()
    allow("TRANSACTIONAL_ID", f"{job}-", "WRITE")
    assert outcome(0) == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_properties_as_people_save_them(encoding, end, tmp_path):
    lines = ["# café", "", " Security.Protocol = sasl_plaintext ", "sasl.mechanism:PLAIN"]
    lines += [f"sasl.jaas.config {PLAIN} \\", '\tusername="zoé" password="a;b \\\\"c";']
    (tmp_path / "saved").write_bytes(end.join(lines).encode(encoding))
    assert load_config(str(tmp_path / "saved")).security == {
        "security_protocol": "SASL_PLAINTEXT",
        "sasl_mechanism": "PLAIN",
        "sasl_plain_username": "zoé",
        "sasl_plain_password": 'a;b "c',
    }
