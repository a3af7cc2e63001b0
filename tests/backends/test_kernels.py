"""The kernels' own exponential and logarithm, against NumPy's in double precision."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jhmm.backends.cpu.kernels import log_of_sum, share


def test_a_share_is_the_exponential_down_to_zero_and_keeps_nan():
    logs = -np.geomspace(1e-6, 80, 5000, dtype=np.float32)
    errors = np.abs(jax.jit(share)(logs) / np.exp(logs.astype(float)).astype(np.float32) - 1)
    assert (errors < 4e-7 * (1 - logs)).all()  # The argument's own rounding grows with it.
    assert_allclose(jax.jit(share)(np.array([0, -200, -np.inf, np.nan], np.float32)), [1, 0, 0, np.nan])


def test_the_log_of_a_sum_is_the_logarithm_and_keeps_nan():
    totals = np.append(np.geomspace(1, 1e5, 5000), np.nan).astype(np.float32)
    assert_allclose(jax.jit(log_of_sum)(totals), np.log(totals.astype(float)), rtol=2e-7, atol=1e-7)
