"""robpy's CellMCD on the windows in a .npy file. Prints each one's seconds and covariance.

It runs in a Python of its own, since robpy needs an older NumPy and scikit-learn.
"""

import json
import sys
import time

import numpy as np
from robpy.covariance import CellMCD

if __name__ == "__main__":
    for window in np.load(sys.argv[1]):
        start = time.process_time()
        covariance = CellMCD().fit(window).covariance_
        print(json.dumps([time.process_time() - start, covariance.tolist()]), flush=True)
