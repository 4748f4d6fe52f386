"""Finds the abnormal states among 49,097 readings of a space shuttle's nine sensors.

    pip install ".[sklearn,river,plot]" pandas
    python examples/shuttle.py shuttle.png

The data is the Statlog (Shuttle) set of the UCI repository, with the labels of the ODDS benchmark,
as River ships it. The labels only judge the result: no method sees them.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from river.datasets import Shuttle
from sklearn.covariance import EmpiricalCovariance
from sklearn.metrics import average_precision_score, roc_auc_score

from rfm_stream.river import FusedDetector
from rfm_stream.sklearn import FusedEnvelope

table = pd.read_csv(Shuttle().path)
abnormal = table.pop("anomaly") == 1
train = table[:25_000]
test = table[25_000:]

# 7% of the training rows are abnormal. They and the glitches inflate an ordinary covariance.
ordinary = EmpiricalCovariance().fit(train)
robust = FusedEnvelope().fit(train)

summary = robust.result_.to_frame()
deviations = pd.DataFrame({"ordinary": train.std(), "robust": summary["deviation"]})
print(deviations.T.round(1), end="\n\n")

# The same with no training: each row is scored, and then learnt.
detector = FusedDetector()
streamed = []
for row in test.to_dict("records"):
    streamed.append(detector.score_one(row))
    detector.learn_one(row)

scores = {
    "ordinary": ordinary.mahalanobis(test),
    "robust": robust.mahalanobis(test),
    "streamed": streamed,
}
truth = abnormal[test.index]
quality = pd.DataFrame(index=["ROC AUC", "average precision"])
for name, score in scores.items():
    quality[name] = [roc_auc_score(truth, score), average_precision_score(truth, score)]
print(quality.round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
robust.result_.plot(test, columns=["f5", "f9"], ax=left)
robust.result_.plot(test, "distances", ax=right)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "shuttle.png", dpi=90)
