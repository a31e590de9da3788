"""The wild cluster bootstrap-t, against a fit for each draw."""

import itertools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jboot
from jboot import regression, schemes
from jboot._hypothesis.inversion import first_rejections
from tests.support import assert_lowers_for_accelerators, close, compilations, quick, slope

RNG = np.random.default_rng(0)
GROUPS = np.repeat(np.arange(6), [3, 5, 6, 8, 10, 16])
X = np.column_stack([np.ones(48), RNG.normal(size=(48, 2)) + RNG.normal(size=(6, 2))[GROUPS]])
Y = X @ [1, 1, 0.2] + RNG.normal(size=48) + RNG.normal(size=6)[GROUPS]
SIGNS = np.array(list(itertools.product([1.0, -1.0], repeat=6)))
LAST = np.array([0, 0, 1.0])


def by_refitting(x, y, groups, contrast, null, multipliers, own):
    """The p-value. `multipliers` has a row for each draw and a column for each cluster."""
    members, solver = np.eye(groups.max() + 1)[groups], np.linalg.pinv(x)
    row = contrast @ solver

    def statistics(ys):
        scores = ((ys - ys @ solver.T @ x.T) * row) @ members
        return abs(ys @ row - null) / np.sqrt((scores**2).sum(axis=-1))

    fitted = x @ solver @ y - row * (row @ y - null) / (row @ row)
    drawn = statistics(fitted + multipliers[:, groups] * (y - fitted))
    return (own + (drawn >= statistics(y) * (1 - 1e-8)).sum()) / (own + len(drawn))


def assert_inverts(test, pvalue, level, step=1e-5):
    """Each end is the first null that is rejected."""
    for end, side in zip(map(float, test.interval), (-1, 1), strict=True):
        nudge = side * step * float(test.std_error)
        inside = np.linspace(float(test.estimate), end - nudge, 20)
        assert pvalue(end + nudge) <= 1 - level + 1e-9 < min(map(pvalue, inside))


def numbers(test):
    return np.array(jax.tree.leaves(test))


@pytest.mark.parametrize(
    ("law", "used", "clusters"),
    [
        ("auto", "webb", GROUPS),
        ("auto", "rademacher", np.arange(48) % 12),
        ("auto", "rademacher", None),
        ("mammen", "mammen", np.arange(48) % 12),
        ("normal", "normal", GROUPS),
    ],
)
def test_random_draws_agree_with_refitting(law, used, clusters):
    groups, contrast = np.arange(48) if clusters is None else clusters, np.array([0.5, 1, -2])
    scheme = schemes.Wild(np.zeros(48), law=used, clusters=clusters)
    multipliers = np.asarray(jboot.resamples(3, (X, np.ones(48)), 499, scheme=scheme)[1])
    multipliers = multipliers[:, np.unique(groups, return_index=True)[1]]

    def pvalue(null):
        return by_refitting(X, Y, groups, contrast, null, multipliers, 1)

    test = regression.wild_test(3, (X, Y), contrast, 499, clusters=clusters, null=0.7, level=0.9, law=law)
    theirs = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": groups}).t_test((contrast, 0.7))
    close(numbers(test)[:4], [theirs.effect.item(), theirs.sd.item(), theirs.tvalue.item(), pvalue(0.7)])
    assert_inverts(test, pvalue, 0.9)


@quick
@hypothesis.given(st.integers(0, 10**6), st.floats(-3, 3), st.sampled_from([0.3, 0.5, 0.75, 0.9]))
def test_enumerated_signs_agree_with_refitting(seed, null, level):
    rng = np.random.default_rng(seed)
    x, y = X * np.exp(rng.normal(size=(6, 3)) * [0, 1, 1])[GROUPS], rng.standard_t(3, size=48)

    def pvalue(null):
        return by_refitting(x, y, GROUPS, LAST, null, SIGNS, 0)

    test = regression.wild_test(0, (x, y), 2, clusters=GROUPS, null=null, level=level, law="rademacher")
    close(test.pvalue, pvalue(null))
    assert_inverts(test, pvalue, level)


def test_the_interval_stops_at_a_narrow_dip():
    # Each is negative outside its outer roots, and between its inner ones.
    roots = [[-5, 1, 1.0001, 7], [-3, -2.0001, -2, 9]]
    quartics = list(np.array([-np.poly(each)[::-1] for each in roots]).T[:, None])
    close(first_rejections(quartics, 1), [1, -2])
    close(first_rejections(quartics, 0), [9, -5])
    close(first_rejections(quartics, -1), [np.inf, -np.inf])


@pytest.mark.parametrize("bits", [32, 64])
def test_draws_that_repeat_the_data_tie_at_every_null(bits):
    """With fixed effects, and a regressor that varies in three clusters, a quarter of all patterns of signs do."""
    x = np.column_stack([X[:, 1] * (GROUPS >= 3), np.eye(6)[GROUPS]])
    with jax.enable_x64(bits == 64):
        for null in (1e3, -1e30):
            assert regression.wild_test(0, (X, Y), 2, clusters=GROUPS, null=null, law="rademacher").pvalue == 2 / 64
            with pytest.warns(jboot.BootstrapWarning, match="unbounded.*too few clusters"):
                test = regression.wild_test(0, (x, Y), 0, clusters=GROUPS, null=null, level=0.8, law="rademacher")
            assert test.pvalue == 0.25
            assert tuple(test.interval) == (-np.inf, np.inf)
        test = regression.wild_test(0, (X, Y), 2, clusters=GROUPS, law="rademacher")
        assert regression.wild_test(0, (X, Y), 2, clusters=GROUPS, null=test.estimate, law="rademacher").pvalue == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"level": 0.97, "law": "rademacher"}, "too few clusters"), ({"n_resamples": 499, "level": 0.999}, "n_resamples")],
)
def test_an_unbounded_interval_says_why(options, cause):
    with pytest.warns(jboot.BootstrapWarning, match=cause) as caught:
        assert tuple(regression.wild_test(0, (X, Y), 2, clusters=GROUPS, **options).interval) == (-np.inf, np.inf)
    assert len(caught) == 1


def assert_32_bits_suffice(x, y, coefficient, groups, null, narrowed=lambda values: values):
    wide = numbers(regression.wild_test(0, (x, y), coefficient, clusters=groups, null=null, law="rademacher"))
    with jax.enable_x64(False):
        data = narrowed(x), narrowed(y)
        narrow = numbers(regression.wild_test(0, data, coefficient, clusters=groups, null=null, law="rademacher"))
    assert narrow.dtype == np.float32
    close((narrow - wide) / [wide[1], wide[1], 1, 1, wide[1], wide[1]], 0, atol=0.01)


def test_large_offsets_in_32_bits():
    x, y = X * [2, 1, 1] + [0, 1.7e9, 2020], Y + 1e8
    assert_32_bits_suffice(x, y, 2, GROUPS, 0.1)
    assert_32_bits_suffice(pd.DataFrame(x), pd.Series(y), 1, GROUPS, 0.9)
    assert_32_bits_suffice(X + np.array([0, 1e5, 2020]), Y + 1e3, [1, 1e5, 2020], GROUPS, 1001.0)
    x, y = (X + np.array([0, 1000, 2020])).astype(np.float32), (Y + 1000).astype(np.float32)
    assert_32_bits_suffice(x, y, 2, GROUPS, 0.1, jnp.asarray)
    with jax.enable_x64(False), pytest.warns(jboot.PrecisionWarning, match="jax_enable_x64"):
        regression.wild_test(0, (X, Y + 1e8), 0, clusters=GROUPS, law="rademacher")


def test_a_hundred_dummies_in_32_bits():
    rng, rows = np.random.default_rng(1), np.arange(1200)
    x = np.column_stack([2000 + rng.integers(20, size=1200), np.eye(100)[rows % 100]])
    beta = rng.normal(size=101)
    assert_32_bits_suffice(x, x @ beta + rng.normal(size=1200), 0, rows % 100 // 10, beta[0])


def test_huge_clusters_in_32_bits():
    groups = np.arange(600_000) % 6
    y = np.array([0.1, 0.7, 0.3, 1.9, 1.3, 0.2])[groups]  # a running sum of one value drifts most
    with jax.enable_x64(False):
        test = regression.wild_test(0, (np.ones(len(y)), y), 0, clusters=groups, law="rademacher")
    close(test.std_error, y[:6].std(ddof=1) / np.sqrt(6), rtol=1e-4)
    close(test.interval, [0.1, 1.9], atol=1e-3)


def shapes_in(jaxpr):
    for step in jaxpr.eqns:
        yield from (value.aval.shape for value in step.outvars)
        for inner in jax.tree.leaves(list(step.params.values())):
            if hasattr(inner, "eqns"):
                yield from shapes_in(inner)


def test_no_draw_reads_the_rows(monkeypatch):
    tasks = []
    for module in (jboot._hypothesis.wild_t, jboot._hypothesis.regression_tests):
        run = module.map_resamples
        monkeypatch.setattr(module, "map_resamples", lambda task, n, run=run: tasks.append(task) or run(task, n))
    regression.wild_test(0, (X, Y), 2, clusters=GROUPS, law="rademacher")
    regression.f_test(0, (X, Y), [1, 2], clusters=GROUPS)
    assert len(tasks) == 2
    assert max(np.size(leaf) for leaf in jax.tree.leaves(tasks)) < len(Y)


def test_rows_as_clusters_form_no_square_matrix():
    data = jax.ShapeDtypeStruct((100_003, 3), float), jax.ShapeDtypeStruct((100_003,), float)
    shapes = list(shapes_in(jax.make_jaxpr(lambda data: regression.wild_test(0, data, 2, 99))(data)))
    assert max(shape.count(100_003) for shape in shapes) == 1


@pytest.mark.parametrize("groups", [GROUPS, np.arange(48) % 30])
def test_the_f_test_agrees_with_refitting(groups):
    null = sm.OLS(Y, X[:, :1]).fit()
    scheme = schemes.Wild(null.fittedvalues, clusters=groups)
    fits = (sm.OLS(np.asarray(y), X) for y in jboot.resamples(0, (X, Y), 20, scheme=scheme)[1])
    walds = [fit.fit(cov_type="cluster", cov_kwds={"groups": groups}).f_test(np.eye(3)[1:]).fvalue for fit in fits]
    close(regression.f_test(0, (X, Y), [1, 2], 20, clusters=groups).null_distribution, walds)


def test_names_and_labels():
    x, labels = pd.DataFrame(X, columns=["one", "b", "a"]), np.array(list("fedcba"))[GROUPS]

    def run(x, coefficient, clusters):
        return numbers(regression.wild_test(0, (x, Y), coefficient, clusters=clusters, law="rademacher"))

    expected = run(X, 2, GROUPS)
    for coefficient in ("a", np.int64(2), [0, 0, 1], pd.Series({"a": 1, "one": 0, "b": 0})):
        assert not compilations(lambda coefficient=coefficient: close(run(x, coefficient, labels), expected))


def test_under_jit_and_grad():
    def run(y, null=0.1, level=0.8):
        test = regression.wild_test(0, (X, y), 2, clusters=GROUPS, null=null, level=level, law="rademacher")
        return jnp.stack(jax.tree.leaves(test))

    direction = np.random.default_rng(2).normal(size=48)
    values, derivatives = jax.jit(lambda *a: jax.jvp(lambda y: run(y, *a), (Y,), (direction,)))(0.1, 0.8)
    close(values, run(Y))
    close(derivatives, slope(run, Y, direction), rtol=1e-5, atol=1e-7)


def test_it_lowers_for_accelerators(x32):
    def run(key, x, y):
        return regression.wild_test(key, (x, y), 2, 99, clusters=GROUPS)

    assert_lowers_for_accelerators(run, jax.random.key(0), X.astype(np.float32), Y.astype(np.float32))


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"clusters": np.zeros(48)}, "at least two clusters"),
        ({"clusters": GROUPS[1:]}, "47 entries"),
        ({"data": (X[:, [0, 1, 1]], Y)}, "singular"),
        ({"data": (X[:3], Y[:3])}, "more rows than columns"),
        ({"data": (X, np.where(GROUPS, Y, np.nan))}, "NaN"),
        ({"data": (X, np.where(GROUPS, Y, np.inf))}, "finite"),
        ({"data": (X, X @ [1, 2, 3])}, "standard error is 0"),
        ({"data": (np.eye(6)[GROUPS][:, :3], Y)}, "standard error is 0"),
        ({"data": X}, "pair"),
        ({"coefficient": [0, 1]}, "each of the 3 columns"),
        ({"coefficient": np.eye(3)[1:]}, "f_test"),
        ({"coefficient": ["a", "b", "c"]}, "f_test"),
        ({"coefficient": [0, 0, 0]}, "not all 0"),
        ({"coefficient": 3}, "from 0 to 2"),
        ({"coefficient": "a"}, "not a data frame"),
        ({"level": 95}, "0.95"),
        ({"null": np.nan}, "null"),
        ({"law": "uniform"}, "webb"),
    ],
)
def test_bad_input_is_refused(changes, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        regression.wild_test(0, **{"data": (X, Y), "coefficient": 2, "clusters": GROUPS} | changes)
