"""hmmlearn's EM, on a copy of an ergodic model."""

import copy
import time
from collections.abc import Sequence

import numpy as np
from hmmlearn.hmm import GMMHMM


class Hmmlearn:
    def __init__(self, parameters: Sequence[np.ndarray], features: Sequence[np.ndarray]) -> None:
        own = GMMHMM(*parameters[2].shape, n_iter=1, init_params="", implementation="scaling")
        own.startprob_, own.transmat_, own.weights_, own.means_, own.covars_ = parameters
        own._init = lambda *_: (
            own._init_covar_priors() or own._fix_priors_shape()
        )  # or it clusters the data anew
        own.n_features = features[0].shape[1]
        self.model, self.frames, self.lengths = own, np.concatenate(features), list(map(len, features))

    def iterate(self) -> tuple[float, list[float]]:
        """The sequences share the log-likelihood equally."""
        model, started = copy.deepcopy(self.model), time.perf_counter()
        model.fit(self.frames, self.lengths)
        return time.perf_counter() - started, [model.monitor_.history[0] / len(self.lengths)] * len(
            self.lengths
        )
