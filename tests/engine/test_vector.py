import numpy as np

from shatterkit._engine import elementary
from shatterkit._engine.compiler import kernel
from shatterkit._engine.vector import count, largest, load, pack, smallest, store, total


@kernel
def apply_functions(x, out):
    for i in range(0, x.shape[1], 8):
        store(out, (0, i), elementary.exp(load(x, (0, i))))
        store(out, (1, i), elementary.log(load(x, (1, i))))
        store(out, (2, i), elementary.arcsin(load(x, (2, i))))


@kernel
def keep_positive(x, out):
    values = load(x, 0)
    pack(out, 0, values > 0, values)
    return count(values > 0), total(values), smallest(values), largest(values)


def test_elementary_functions_match_numpy(rng):
    x = np.array(
        [rng.uniform(-700, 700, 8000), 10 ** rng.uniform(-300, 300, 8000), rng.random(8000)]
    )
    x[1, :4000] = rng.uniform(0.5, 2, 4000)
    x[:, :2] = [[0, -1e4], [1, 2], [0, 1]]
    out = np.empty_like(x)
    apply_functions(x, out)
    np.testing.assert_allclose(out, [np.exp(x[0]), np.log(x[1]), np.arcsin(x[2])], rtol=1e-15)


def test_operations_across_lanes():
    out = np.zeros(8)
    assert keep_positive(np.array([1.0, -2, 3, 0, -5, 6, 7, -8]), out) == (4, 2.0, -8.0, 7.0)
    assert out[:4].tolist() == [1, 3, 6, 7]
