"""TLS, mutual TLS, SASL and ACLs on a real broker, from the files that Kafka's users have."""

import base64
import os
import shutil
import ssl
import subprocess
from functools import partial
from pathlib import Path

import pytest
import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from rfm_connectors.kafka.config.clients import load_config
from rfm_connectors.kafka.config.tokens import NoToken
from tests.support import faults
from tests.support.data import expected, numbers, rows_of
from tests.support.job import Job
from tests.support.kafka import Kafka, name, packed
from tests.support.oauth import TokenServer
from tools.broker import SMALL_JAVA, Broker, class_path

ROWS = rows_of(count=2100)
SECRET = "s3cr3t-Pa55"
PLAIN = "org.apache.kafka.common.security.plain.PlainLoginModule required"
SCRAM = "org.apache.kafka.common.security.scram.ScramLoginModule required"
BEARERS = "org.apache.kafka.common.security.oauthbearer.OAuthBearer"
BEARER = f"{BEARERS}LoginModule required"


@pytest.fixture(autouse=True)
def _made_up_aws_credentials(monkeypatch, tmp_path):
    """Nothing here may find real ones, or ask the network for any."""
    for variable in [each for each in os.environ if each.startswith("AWS_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for variable in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(variable, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def tokens():
    with TokenServer(SECRET) as server:
        yield server
        server.shutdown()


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
    # A second identity for the broker, from an authority that is itself signed by a root.
    issuer = trustme.CA().create_child_ca()
    issuer.cert_pem.write_to_path(folder / "issuer.crt")
    keytool("-importcert -file issuer.crt -keystore issuer.jks -storetype JKS")
    issued = issuer.issue_cert("127.0.0.1")
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
    own, *chain = (x509.load_pem_x509_certificate(pem.bytes()) for pem in issued.cert_chain_pems)
    store = pkcs12.serialize_key_and_certificates(b"broker", key, own, chain, sealed)
    (folder / "issued.p12").write_bytes(store)
    (folder / "certs" / "old").mkdir(parents=True)
    for file in ("client.crt", "client.key", "issuer.crt", "trust.jks"):
        shutil.copy(folder / file, folder / "certs")
    return folder


@pytest.fixture(scope="module")
def secured(keys, tokens, tmp_path_factory):
    if not shutil.which("javac"):
        pytest.skip("needs a JDK: apt-get install default-jdk-headless")
    folder, plugins = tmp_path_factory.mktemp("secured"), Path(__file__).with_name("Plugins.java")
    subprocess.run(["javac", "-proc:none", "-cp", class_path(), "-d", folder, plugins], check=True)
    (public := folder / "jwks.json").write_text(tokens.public_keys())
    oauth, iam = (f"listener.name.{each}.oauthbearer." for each in ("oauth", "iam"))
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
        "listener.name.issued.ssl.keystore.location": keys / "issued.p12",
        "listener.name.issued.ssl.keystore.password": SECRET,
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        f"{oauth}sasl.jaas.config": f"{BEARER};",
        f"{oauth}sasl.server.callback.handler.class": f"{BEARERS}ValidatorCallbackHandler",
        f"{oauth}connections.max.reauth.ms": 3_600_000,  # so a session ends with its token
        "sasl.oauthbearer.jwks.endpoint.url": public.as_uri(),
        "sasl.oauthbearer.expected.audience": "kafka",
        "listener.name.iam.sasl.enabled.mechanisms": "OAUTHBEARER",
        f"{iam}sasl.jaas.config": f"{BEARER};",
        f"{iam}sasl.server.callback.handler.class": "Plugins$Iam",
        "create.topic.policy.class.name": "Plugins$Policy",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client;User:root",
    }
    users = [f"--add-scram=SCRAM-SHA-{bits}=[name=root,password={SECRET}]" for bits in (256, 512)]
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL"}
    listeners |= {"ISSUED": "SSL", "OAUTH": "SASL_SSL", "IAM": "SASL_SSL"}
    java = [*SMALL_JAVA, f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={public.as_uri()}"]
    broker = Broker(folder, None, settings, listeners, users, java)
    broker.start()
    try:
        broker.kafka = Kafka(broker.servers)
        broker.kafka.send(broker.kafka.create("rows"), packed(ROWS))
        yield broker
    finally:
        broker.stop(kill=True)


@pytest.fixture
def attempt(secured, keys, tokens, daemons, tmp_path):
    def run(
        listener,
        lines,
        code=0,
        host="127.0.0.1",
        job=None,
        prepare=None,
        command=("run", "--until-end"),
    ):
        path = tmp_path / "client.properties"
        path.write_text("\n".join(lines).replace("KEYS", str(keys)).replace("URL", tokens.url))
        url = f"kafka://{host}:{secured.ports[listener]}/rows"
        flags = "--job", job or name("job"), "--kafka-config", path
        flags += ("--log-level", "debug") * ("run" in command)
        daemon = daemons.start(*command, url, *flags, forked=True, prepare=prepare)
        assert daemon.process.wait(120) == code, daemon.log
        assert SECRET not in daemon.log + str(daemon.results)
        run.log = daemon.log
        if not code and "run" in command:
            assert numbers(daemon.results[0]) == expected(ROWS, 1000)
        return next(
            (line for line in daemon.log.splitlines()[::-1] if " error: " in f" {line}"), ""
        )

    return run


TLS = ["security.protocol=SSL", "ssl.ca.location=KEYS/broker.crt"]
SASL = ["security.protocol=SASL_SSL", "ssl.ca.location=KEYS/broker.crt"]


OAUTH = [*SASL, "sasl.mechanism=OAUTHBEARER", "sasl.oauthbearer.token.endpoint.url=URL"]


def oauth(secret=SECRET):
    return [*OAUTH, "sasl.oauthbearer.client.id=root", f"sasl.oauthbearer.client.secret={secret}"]


def iam(options='awsRegion="eu-north-1"'):
    module = "software.amazon.msk.auth.iam.IAMLoginModule required"
    return [*SASL, "sasl.mechanism=AWS_MSK_IAM", f"sasl.jaas.config={module} {options};"]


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
        ("ISSUED", [TLS[0], "ssl.truststore.location=KEYS/issuer.jks"]),
        ("ISSUED", [TLS[0], "ssl.ca.location=KEYS/certs"]),
        ("OAUTH", oauth()),
        (
            "OAUTH",
            [
                *OAUTH,
                f"sasl.jaas.config={BEARER} clientId='root' clientSecret='{SECRET}' \\",
                "extension_logicalCluster='lkc-1';",
            ],
        ),
        ("IAM", iam()),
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
        ("PLAINTEXT", [*TLS, "default.api.timeout.ms=500"], 1, "security.protocol"),
        ("TLS", [TLS[0], "ssl.ca.location=KEYS/certs"], 1, "not trusted"),
        ("TLS", [TLS[0], "ssl.ca.location=KEYS/certs/old"], 2, "holds no PEM certificate"),
        ("OAUTH", oauth(f"not-{SECRET}"), 1, "answers 401 (invalid_client)"),
        ("OAUTH", [*oauth(), "sasl.oauthbearer.audience=other"], 1, "or the token"),
        ("OAUTH", OAUTH, 2, "needs sasl.oauthbearer.client.id"),
        ("SASL", oauth(), 1, "does not offer the sasl.mechanism"),
        ("IAM", iam('awsRegion="us-east-1"'), 1, "or the token"),
        ("IAM", iam(""), 2, "no AWS region"),
        ("IAM", iam('awsRegion="eu-north-1" awsProfileName="absent"'), 1, "could not be found"),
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


def allow_ann(admin, kind, resource, *operations):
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


def test_the_documented_acls_are_needed_and_enough(attempt, secured):
    admin, job = secured.kafka.admin, name("job")

    allow = partial(allow_ann, admin)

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

    def reset(code):
        return attempt("SASL", login("ann"), code, job=job, command=("reset", "--yes"))

    assert "nothing was deleted" in reset(1)
    allow("TOPIC", f"{job}.", "DELETE")
    assert "denied access (Group" in reset(1)
    assert secured.kafka.windows(job) == 2 and outcome(0) == ""
    allow("GROUP", job, "DELETE")
    assert reset(0) == "" and f"{job}.state" not in secured.kafka.topics()


def test_a_job_that_may_not_have_the_topic_of_situations_goes_on_without(attempt, secured):
    """Its rights name the topics that it had in an earlier release."""
    job, command = name("job"), ("watch", "--until-end")
    allow = partial(allow_ann, secured.kafka.admin)
    for topic in ("state", "samples", "results", "incidents", "dead-letters"):
        allow("TOPIC", f"{job}.{topic}", "READ", "WRITE", "DESCRIBE_CONFIGS", "CREATE")
    allow("GROUP", job, "READ")
    allow("TRANSACTIONAL_ID", f"{job}-", "WRITE")
    allow("TOPIC", "rows", "READ")
    try:
        assert attempt("SASL", login("ann"), job=job, command=command) == ""
    finally:  # another test needs her to be without it
        literal = ResourceType.TOPIC, "rows", ResourcePatternType.LITERAL
        right = AclBindingFilter(
            *literal, "User:ann", "*", AclOperation.READ, AclPermissionType.ALLOW
        )
        secured.kafka.admin.delete_acls([right])[right].result()
    assert f"going on without {job}.situations" in attempt.log


def test_a_policys_reason_is_shown_and_optional_settings_are_left_out(attempt, secured):
    assert "ask the platform team" in attempt("TLS", TLS, 1, job=name("barred"))
    assert attempt("TLS", TLS, job=(job := name("managed"))) == ""
    assert "segment.bytes is fixed here" in attempt.log
    assert secured.kafka.setting(f"{job}.state", "cleanup.policy") == "compact"


def test_tokens_are_renewed_and_their_server_may_be_away(
    secured, keys, tokens, daemons, tmp_path, monkeypatch
):
    job = Job(secured.kafka, daemons, tmp_path)
    job.command[1] = f"kafka://127.0.0.1:{secured.ports['OAUTH']}/{job.topic}"
    lines = [*oauth(), "sasl.oauthbearer.scope=metrics", "session.timeout.ms=3000"]
    path = tmp_path / "client.properties"
    path.write_text("\n".join(lines).replace("KEYS", str(keys)).replace("URL", tokens.url))
    monkeypatch.setattr(tokens, "life", 5)
    daemon = daemons.start(*job.command, "--kafka-config", path, http=True, forked=True)
    job.send(ROWS[:1000])
    job.reach(daemon, 1000)
    monkeypatch.setattr(tokens, "away", True)
    daemon.wait_for(lambda: "answers 503" in daemon.get("/readyz")[1])
    tokens.away = False
    job.send(ROWS[1000:])
    job.reach(daemon, len(ROWS))
    job.check(ROWS)
    assert tokens.forms[-1]["scope"] == "metrics" and SECRET not in daemon.log


def test_a_token_from_a_file(attempt, tokens, tmp_path):
    (path := tmp_path / "token").write_text(tokens.token("root") + "\n")
    assert attempt("OAUTH", [*OAUTH, f"sasl.oauthbearer.token.endpoint.url={path.as_uri()}"]) == ""


def test_a_token_server_is_trusted_by_its_own_authority(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def token(*more):
        lines = ["security.protocol=SASL_PLAINTEXT", *oauth()[len(SASL) :], *more]
        (tmp_path / "saved").write_text("\n".join(lines).replace("URL", server.url))
        return load_config(str(tmp_path / "saved")).security["sasl_oauth_token_provider"].token()

    with TokenServer(SECRET, context) as server:
        with pytest.raises(NoToken, match="certificate verify failed"):
            token()
        assert token(f"https.ca.location={tmp_path / 'ca.pem'}").count(".") == 2
        server.shutdown()


def test_the_aws_region_is_read_from_the_brokers_name(tmp_path, monkeypatch):
    """Only the token is made: nothing connects to this name."""
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    (tmp_path / "saved").write_text("security.protocol=SASL_SSL\nsasl.mechanism=AWS_MSK_IAM")
    servers = ["b-1.plant.c2.kafka.eu-north-1.amazonaws.com:9098"]
    token = (
        load_config(str(tmp_path / "saved"), servers).security["sasl_oauth_token_provider"].token()
    )
    assert b"%2Feu-north-1%2Fkafka-cluster%2F" in base64.urlsafe_b64decode(token + "==")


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
