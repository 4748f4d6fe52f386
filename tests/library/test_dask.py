import os

import dask
import dask.dataframe as dd
import pandas as pd
from dask.distributed import Client

from rfm_stream import Fusion
from tests.support.data import TASKS, rows_of


def test_two_processes_give_the_bits_of_one():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
        for model, task, _ in TASKS.values():
            frame = pd.DataFrame(rows_of(model, 4000)).rename(columns=str).assign(host="a")
            alone, fusion = Fusion(task, 200), Fusion(task, 200)
            alone.update(frame)
            parts = dd.from_pandas(frame, chunksize=600).to_delayed()
            fusion.add(dask.compute(*map(dask.delayed(fusion.estimate), parts)))
            assert fusion.result() == alone.result()
