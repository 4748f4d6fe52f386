"""Each file of deploy/ passes its own checker, and agrees with the program and the others."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest
import yaml

from rfm_stream import __version__
from rfm_stream.cli.options import OPTIONS, resolve
from rfm_stream.engine.output.notifying.receivers import receivers_of
from rfm_stream.monitor.metrics import METRICS
from tests.deploy.support import DEPLOY, ROOT, alert_rules, complaints, copy_build_context, load
from tests.support.cli import rfm

UNIT = DEPLOY / "systemd/rfm-stream@.service"
MANIFESTS = DEPLOY / "kubernetes/rfm-stream.yaml"
CLEAN_STOP_SECONDS = 25


@pytest.mark.parametrize(
    ("checker", "file"),
    [
        ("hadolint", "docker/Dockerfile"),
        ("check-jsonschema --builtin-schema vendor.compose-spec", "compose.yaml"),
        ("kubernetes-validate --strict", "kubernetes/rfm-stream.yaml"),
        ("promtool check config", "prometheus/prometheus.yml"),
        ("amtool check-config", "prometheus/alertmanager.yml"),
        ("promtool test rules", "prometheus/alerts.test.yml"),
    ],
)
def test_a_checker_is_content(checker, file):
    assert not complaints(*checker.split(), DEPLOY / file)


def test_the_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "rfm-stream@sensors.service"
    unit.write_text(UNIT.read_text().replace("/opt/rfm-stream/bin/rfm-stream", sys.executable))
    assert not complaints("systemd-analyze", "verify", "--recursive-errors=no", unit)
    assert not complaints("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_every_alert_is_seen_to_fire_and_has_its_advice():
    tests = load("prometheus/alerts.test.yml")["tests"]
    checks = [check for test in tests for check in test["alert_rule_test"]]
    advised = re.findall(r"^### (\w+)", (ROOT / "docs/operating.md").read_text(), re.MULTILINE)
    names = {rule["alert"] for rule in alert_rules()}
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == names == set(advised)


def test_alerts_and_advice_name_real_metrics():
    text = (ROOT / "docs/operating.md").read_text() + "".join(
        r["expr"] + " " for r in alert_rules()
    )
    assert set(re.findall(r"rfm_\w+", text)) <= set(METRICS)


def test_the_sample_settings_are_accepted(tmp_path):
    settings, *_ = yaml.safe_load_all(MANIFESTS.read_text())
    flags = dict.fromkeys(option.field for option in OPTIONS.values())
    samples = [(each.stem, each.read_text()) for each in DEPLOY.glob("systemd/*.toml")]
    for job, text in [("servers", settings["data"]["job.toml"]), *samples]:
        (tmp_path / "job.toml").write_text(text.replace("# kafka-config", "kafka-config"))
        chosen = resolve(flags | {"config": str(tmp_path / "job.toml")})
        assert chosen.job == job and chosen.kafka_config
        assert len(receivers_of(chosen.notify or ())) == (job == "servers")


def test_every_supervisor_waits_for_a_clean_stop():
    _, deployment, *_ = yaml.safe_load_all(MANIFESTS.read_text())
    pod = deployment["spec"]["template"]["spec"]
    periods = [
        pod["terminationGracePeriodSeconds"],
        int(load("compose.yaml")["services"]["watcher"]["stop_grace_period"].rstrip("s")),
        int(re.search(r"TimeoutStopSec=(\d+)", UNIT.read_text())[1]),
    ]
    assert min(periods) > CLEAN_STOP_SECONDS


def test_every_tag_of_the_image_is_this_release():
    _, deployment, *_ = yaml.safe_load_all(MANIFESTS.read_text())
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    assert container["image"] == f"rfm-stream:{__version__}"
    for path in [*DEPLOY.rglob("*"), *ROOT.glob("docs/*.md"), ROOT / "README.md"]:
        if path.is_file():
            tags = re.findall(r"rfm-stream:(\d[\d.]*\d)", path.read_text())
            assert set(tags) <= {__version__}, path


def test_the_command_and_the_metrics_name_this_release(daemons):
    assert rfm("--version").stdout == f"rfm-stream {__version__}\n"
    daemon = daemons.start("run", "-", http=True)
    daemon.wait_for(lambda: daemon.metric("rfm_build_info"))
    labels = re.search(r"^rfm_build_info{(.*)}", daemon.get("/metrics")[1], re.MULTILINE)[1]
    assert f'version="{__version__}"' in labels.split(",")


def test_compose_mounts_files_that_exist():
    services = load("compose.yaml")["services"].values()
    mounted = [volume.split(":")[0] for each in services for volume in each.get("volumes", ())]
    assert mounted and all((DEPLOY / path).exists() for path in mounted)


def test_the_build_context_gives_a_wheel_with_the_page(tmp_path):
    context = copy_build_context(tmp_path / "context")
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", context]
    pytest.importorskip("hatchling", reason="pip install hatchling")
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(context.glob("dist/*.whl"))) as wheel:
        page = {str(each.relative_to(ROOT)) for each in ROOT.glob("rfm_stream/monitor/page/*")}
        assert page and page <= set(wheel.namelist())


@pytest.mark.parametrize(
    ("flags", "environment", "expected"),
    [
        ("avx2 bmi1 bmi2 f16c fma abm movbe", {}, "x86-64-v3 {home}/kernels/x86-64-v3"),
        ("avx bmi1 bmi2 f16c fma abm movbe", {}, "generic /scratch/kernels/generic"),
        ("fp asimd", {}, "generic /scratch/kernels/generic"),
        ("fp asimd", {"NUMBA_CACHE_DIR": "/mine"}, " /mine"),
    ],
)
def test_the_entrypoint_picks_kernels_that_the_cpu_can_run(tmp_path, flags, environment, expected):
    (tmp_path / "bin").mkdir()
    (tmp_path / "cpuinfo").write_text(f"flags : {flags}\n")
    script = (DEPLOY / "docker/entrypoint.sh").read_text()
    entrypoint, program = tmp_path / "bin/entrypoint", tmp_path / "bin/rfm-stream"
    entrypoint.write_text(script.replace("/proc/cpuinfo", shlex.quote(str(tmp_path / "cpuinfo"))))
    program.write_text('#!/bin/sh\necho "$NUMBA_CPU_NAME $NUMBA_CACHE_DIR|$2"\n')
    program.chmod(0o755)
    if "x86-64-v3" in expected:
        (tmp_path / "kernels/x86-64-v3").mkdir(parents=True)
    environment = environment | {"PATH": os.defpath, "TMPDIR": "/scratch"}
    command = [shutil.which("sh"), entrypoint, "run", "a b"]
    said = subprocess.check_output(command, env=environment, text=True)
    assert said == expected.format(home=tmp_path) + "|a b\n"
