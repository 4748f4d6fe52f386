import base64
import logging
import ssl
import traceback

import pytest
import trustme

from rfm_stream.errors import SettingsError
from tests.notifying.support import PARTITION, incident
from tests.support.cli import wait_for
from tests.support.receivers import Webhook
from tools.broker import free_port

HOUR, DAY = 3600, 86_400


def test_a_webhook_gets_each_message_once_and_only_when_it_is_committed(jobs, hook):
    job = jobs(hook.url)
    opened, closed = incident("a", job.now), incident("a", job.now, job.now)
    job.notifier.add(PARTITION, opened)
    assert job.notifier.dirty and job.notifier.changes(PARTITION)
    job.notifier.add(PARTITION, closed)
    assert job.counts.waiting == 0 and hook.requests == []
    job.notifier.committed()
    job.notifier.flush(60)
    assert hook.taken == [opened]
    job.commit(opened, closed)
    job.settle()
    assert (hook.taken, job.state, job.counts.sent) == ([opened, closed], {}, 2)
    assert len({headers["Idempotency-Key"] for _, headers in hook.requests}) == 2


def test_work_that_is_undone_pages_nobody(jobs, hook):
    job = jobs(hook.url)
    job.notifier.add(PARTITION, incident("undone", job.now))
    job.notifier.changes(PARTITION)
    job.notifier.drop([PARTITION])
    job.notifier.restore(PARTITION, {})
    job.commit(incident("done", job.now))
    job.settle()
    assert hook.states() == [("done", "open")]


def test_a_receiver_that_is_down_for_a_day_loses_nothing_across_restarts(jobs, hook):
    port = free_port()
    urls = f"http://127.0.0.1:{port}", hook.url
    first = jobs(*urls)
    now = first.now
    first.commit(incident("z", now - 9), incident("z", now - 9, now), incident("b", now))
    wait_for(lambda: first.counts.failures > 1 and first.status.deliveries[name_of(hook)].sent == 3)
    assert (first.counts.waiting, first.counts.fault) == (2, "Connection refused")
    first.commit()
    first.notifier.close()
    with Webhook(port) as back:
        second = jobs(*urls, state=first.state, later=DAY)
        second.commit(incident("b", now))
        second.settle()
        assert back.states() == hook.states() == [("z", "open"), ("z", "closed"), ("b", "open")]
        third = jobs(*urls, state=second.state, later=2 * DAY)
        third.commit(incident("b", now, now + 60))
        third.settle()
        assert back.states()[3:] == hook.states()[3:] == [("b", "closed")]
        assert third.state == {}


def name_of(hook):
    return f"webhook 127.0.0.1:{hook.server_port}"


def test_one_that_hangs_holds_up_neither_the_engine_nor_another(jobs, hook):
    with Webhook() as hung:
        hung.awake.clear()
        job = jobs(hung.url, hook.url)
        for number in range(20):
            job.commit(incident(f"{number:02}", job.now))
        wait_for(lambda: len(hook.taken) == 20)
        assert (hung.taken, job.counts.waiting) == ([], 20)
        hung.awake.set()
        job.settle()
        assert hung.taken == hook.taken


def test_a_refused_message_holds_up_no_other_and_is_kept(jobs, hook):
    hook.answer = lambda body: 400 if body["id"] == "a" else 200
    job = jobs(hook.url)
    job.commit(incident("a", job.now - 5), incident("b", job.now))
    wait_for(lambda: hook.taken)
    hook.answer = lambda body: 200
    job.settle()
    assert hook.states() == [("b", "open"), ("a", "open")]


def test_a_backlog_pages_only_for_what_is_still_open_in_the_present(jobs, hook):
    job = jobs(hook.url)
    now = job.now
    for hours in range(200, 10, -10):
        job.notifier.add(PARTITION, incident(str(hours), now - hours * HOUR))
        job.reach(now - hours * HOUR)
        job.commit()
        job.commit(incident(str(hours), now - hours * HOUR, now - (hours - 1) * HOUR))
    job.commit(incident("lasting", now - 5 * HOUR), incident("ends", now - HOUR, key="other"))
    job.reach(now - HOUR)
    job.settle()
    assert (hook.taken, job.status.past_incidents, len(job.state)) == ([], 19, 2)
    job = jobs(hook.url, state=job.state)
    job.notifier.add(PARTITION, incident("ends", now - HOUR, now - HOUR / 2, key="other"))
    job.reach(now, key="other")
    job.reach(now)
    job.settle()
    assert hook.states() == [("lasting", "open")]


def test_the_present_is_longer_for_a_key_of_rare_rows(jobs, hook):
    job = jobs(hook.url)
    for key, every in (("hourly", HOUR), ("fast", 10)):
        job.notifier.add(PARTITION, incident(key, job.now - 2 * HOUR, key=key))
        job.reach(job.now - 2 * HOUR, every, key)
    job.settle()
    assert hook.states() == [("hourly", "open")]


def test_a_key_that_fell_silent_while_the_daemon_was_away_pages(jobs, hook):
    job = jobs(hook.url)
    job.commit(incident("all are old", job.now - HOUR, key="a", kind="silence"))
    job.reach(job.now)
    job.commit(incident("long gone", job.now - 9 * DAY, key="b", kind="silence"))
    job.commit(incident("missed", job.now - HOUR, key="c", kind="silence"))
    job.settle()
    assert hook.states() == [("missed", "open")]


@pytest.mark.parametrize(("pace", "paged"), [(1, 1), (20, 0), (0, 0)])
def test_a_key_that_is_behind_by_a_steady_delay_pages(jobs, hook, pace, paged):
    job = jobs(hook.url)
    start = job.now - DAY
    for job.later in range(0, 900, 10):
        job.reach(start + pace * job.later)
    job.commit(incident("a", start + pace * job.later))
    job.settle()
    assert len(hook.taken) == paged


def test_a_run_without_notify_keeps_what_was_not_delivered(jobs, hook):
    hook.answer = lambda body: 503
    first = jobs(hook.url)
    first.commit(incident("a", first.now), incident("a", first.now, first.now))
    second = jobs(state=first.state)
    second.commit(incident("b", first.now))
    assert second.state == first.state != {}


@pytest.mark.parametrize("code", [301, 307, 400, 401, 500])
def test_a_secret_reaches_only_its_receiver(jobs, hook, caplog, code):
    caplog.set_level(logging.DEBUG)
    hook.answer = lambda body: code
    url = hook.url.replace("//", "//me:s3cr%2Ft@") + "/s3cré t?token=s3cr#s3cr"
    job = jobs(url, f"http://me:s3cr@127.0.0.1:{free_port()}/s3cr", f"{hook.url}/s3cr")
    job.commit(incident("a", job.now))
    wait_for(lambda: all(each.failures for each in job.status.deliveries.values()))
    job.notifier.close()
    assert len(job.status.deliveries) == 3 and f"it answered {code}" in caplog.text
    assert "s3cr" not in f"{caplog.text} {job.status.deliveries} {job.state}"
    logins = {path: headers["Authorization"] for path, headers in hook.requests}
    basic = f"Basic {base64.b64encode(b'me:s3cr/t').decode()}"
    assert logins == {"/s3cr%C3%A9%20t?token=s3cr": basic, "/s3cr": None}


BAD_URLS = "s3cr", "ftp://h/s3cr", "pager+http://h/s3cr", "http://me:s3cr/t@h", "http://[s3cr"


@pytest.mark.parametrize("url", [*BAD_URLS, "http:///s3cr", "http://s3cr h", ""])
def test_a_bad_url_is_refused_unquoted(jobs, hook, url):
    with pytest.raises(SettingsError, match="--notify number 2 must be") as caught:
        jobs(hook.url, url)
    assert "s3cr" not in "".join(traceback.format_exception(caught.value))


def test_https_checks_the_certificate(jobs, monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with Webhook(tls=tls) as hook:
        first = jobs(hook.url)
        first.commit(incident("a", first.now))
        assert "not trusted" in wait_for(lambda: first.counts.fault)
        first.notifier.close()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        jobs(hook.url, state=first.state).settle()
        assert set(hook.states()) == {("a", "open")}
