from tests.support.chaos import run_chaos
from tools.broker import Broker


def test_three_daemons_under_kills_freezes_and_a_broker_restart(java, tmp_path):
    broker = Broker(tmp_path / "broker")
    broker.start()
    try:
        counts = run_chaos(broker, tmp_path, seed=0, rounds=6)
    finally:
        broker.stop(kill=True)
    assert counts["windows"] > 900
