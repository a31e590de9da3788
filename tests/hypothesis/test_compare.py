"""`jboot.compare` against its definitions written out plainly, against arch, and by simulation."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.bootstrap import MCS, StepM
from hypothesis import given
from hypothesis import strategies as st

import jboot
from jboot import compare, schemes, stats
from tests.support import SKEWED, assert_lowers_for_accelerators, close, compilations, quick


def stepped_down(estimate, deviations, fold=np.abs):
    errors = deviations.std(axis=0, ddof=1)
    observed, drawn = fold(estimate) / errors, fold(deviations) / errors
    order = np.argsort(-observed)
    counts = [(drawn[:, order[i:]].max(axis=1) >= observed[j] - 1e-9).sum() for i, j in enumerate(order)]
    return np.maximum.accumulate((1 + np.array(counts)) / (1 + len(drawn)))[np.argsort(order)]


def plain_ranks(estimate, deviations, alpha):
    k = len(estimate)
    i, j = np.triu_indices(k, 1)
    differ = np.zeros((k, k), bool)
    differ[i, j] = differ[j, i] = stepped_down(estimate[i] - estimate[j], deviations[:, i] - deviations[:, j]) <= alpha
    behind = differ & (estimate[:, None] < estimate[None])
    return [(1 + behind.sum(axis=1)).tolist(), (k - behind.sum(axis=0)).tolist()]


def plain_best(estimate, deviations, alpha):
    remaining = list(range(len(estimate)))
    while len(remaining) > 1:
        i, j = np.array(list(itertools.permutations(remaining, 2))).T
        errors = (drawn := deviations[:, i] - deviations[:, j]).std(axis=0, ddof=1)
        observed = (estimate[i] - estimate[j]) / errors
        if (1 + ((drawn / errors).max(axis=1) >= observed.max()).sum()) / (1 + len(drawn)) > alpha:
            break
        remaining.remove(j[observed.argmax()])
    return [k in remaining for k in range(len(estimate))]


def everything(result, level=0.9):
    return compare.stepdown(result), *compare.ranks(result, level), compare.best(result, level)


def random_case(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=6) * rng.uniform(1, 8), rng.normal(size=(199, 6)) @ rng.normal(size=(6, 6))


@quick
@given(st.integers(0, 10**6), st.sampled_from([1.0, 0.4]), st.sampled_from([1.0, 1e-200]), st.integers(0, 20))
def test_against_the_definitions(seed, scale, unit, n_failed):
    estimate, deviations = random_case(seed)
    replicates = estimate + deviations / scale
    replicates[range(n_failed), np.arange(n_failed) % 6] = np.nan
    with warnings.catch_warnings(action="ignore"):
        result = jboot.from_replicates(unit * estimate, unit * replicates, scale=scale)
    deviations = deviations[n_failed:]
    for alternative, fold in [("two-sided", np.abs), ("greater", np.positive), ("less", np.negative)]:
        close(compare.stepdown(result, unit, alternative=alternative), stepped_down(estimate - 1, deviations, fold))
    for best, sign in [("largest", 1), ("smallest", -1)]:
        assert np.array(compare.ranks(result, 0.9, best=best)).tolist() == plain_ranks(sign * estimate, deviations, 0.1)
        assert compare.best(result, 0.9, best=best).tolist() == plain_best(sign * estimate, deviations, 0.1)


def test_the_same_under_jit_and_with_no_compiling_outside_it():
    traced = jax.jit(everything)
    for seed in range(5):
        estimate, deviations = random_case(seed)
        deviations[seed, seed] = np.nan
        with pytest.warns(jboot.BootstrapWarning, match="failed"):
            result = jboot.from_replicates(estimate, estimate + deviations)
        assert compilations(lambda result=result: everything(result)) == 0
        close(traced(result, 0.9), everything(result))


def test_all_lower_for_accelerators(x32):
    def run(estimate, replicates):
        result = jboot.from_replicates(estimate, replicates)
        return everything(result), compare.pairwise(result).replicates

    assert_lowers_for_accelerators(run, *(x.astype("float32") for x in random_case(0)))


def test_pairwise_is_a_result_like_any_other():
    scores = {"a": SKEWED, "b": SKEWED[::-1] ** 2, "c": np.sqrt(SKEWED)}
    pairs = compare.pairwise(jboot.bootstrap(0, stats.mean, scores, 500)).extend(499)
    differences = np.column_stack([scores[a] - scores[b] for a, b in ("ab", "ac", "bc")])
    close(pairs.interval(0.8, "bca"), jboot.bootstrap(0, stats.mean, differences, 999).interval(0.8, "bca"))
    assert list(pairs.names) == pairs.summary(0.8, "basic").to_dict()["name"] == ["a - b", "a - c", "b - c"]
    assert pairs.map(jnp.sum).names == ("estimate",)


def test_twins_that_differ_by_rounding_change_nothing_else(x32):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 400))
    scores = np.column_stack([x, y - y.mean() + x.mean() + 0.04, (x + 1).astype("float32") - 1, x + 0.1])
    result = jboot.bootstrap(0, lambda x, w: w @ x / w.sum(), scores, 999)
    assert (result.replicates[:, 0] != result.replicates[:, 2]).any()
    p = dict(zip(itertools.combinations(range(4), 2), compare.stepdown(compare.pairwise(result)), strict=True))
    close([p[0, 2], p[0, 3], p[2, 3]], [1, 0.001, 0.001], rtol=1e-6)
    close(p[0, 1], compare.stepdown(compare.pairwise(result.map(lambda t: t[:2])))[0], atol=0.0011)
    assert np.array(compare.ranks(result, 0.9)).tolist() == [[3, 2, 3, 1], [4, 2, 4, 1]]
    assert compare.best(result, 0.9, best="smallest").tolist() == [True, False, True, False]


def test_a_draw_that_ties_with_the_observed_value_counts(x32):
    right = np.random.default_rng(0).uniform(size=(50, 2)) < [0.9, 0.8]
    pairs = compare.pairwise(jboot.bootstrap(0, stats.mean, right, 999))
    gaps = right[:, 0].astype(int) - right[:, 1]
    reached = abs(np.asarray(jboot.weights(0, 50, 999)) @ gaps - gaps.sum()) >= abs(gaps.sum())
    close(compare.stepdown(pairs, studentize=False), [(1 + reached.sum()) / 1000], rtol=1e-6)


def test_a_component_that_is_not_finite_is_left_undecided():
    replicates = np.random.default_rng(0).normal(size=(199, 4)) + np.array([[0, 20, 40, 60]])
    replicates[0, 2] = np.inf
    with pytest.warns(jboot.BootstrapWarning, match="NaN on the sample"):
        result = jboot.from_replicates(np.array([0, 20, 40, np.nan]), replicates)
    p, low, high, kept = everything(result)
    np.testing.assert_allclose(p, [1, 0.005, 1, np.nan])
    assert [low.tolist(), high.tolist(), kept.tolist()] == [[2, 1, 1, 1], [4, 3, 4, 4], [False, True, True, True]]


def test_against_arch_on_a_series():
    noise = np.random.default_rng(0).normal(size=(301, 6))
    losses = noise[1:] + 0.5 * noise[:-1]
    losses += np.array([[0.0, 0.1, 0.22, 0.33, 0.42, 0.8]]) - losses.mean(axis=0, keepdims=True)
    count, options = 3000, {"block_size": 8, "bootstrap": "circular", "seed": 0}
    result = jboot.bootstrap(0, stats.mean, losses, count, scheme=schemes.CircularBlock(8))

    theirs = MCS(losses, 0.05, count, method="R", **options)
    theirs.compute()
    for model, p in theirs.pvalues["Pvalue"].items():
        margin = 5 * np.sqrt(2 * max(p * (1 - p), 0.002) / count)
        assert p + margin > 1 or not compare.best(result, 1 - p - margin, best="smallest")[model]
        assert p < margin + 1 / count or compare.best(result, 1 - p + margin, best="smallest")[model]

    theirs = StepM(losses[:, 4], losses[:, [0, 1, 2, 3, 5]], 0.05, reps=count, **options)
    theirs.compute()
    gains = result.map(lambda t: t[4] - t[np.array([0, 1, 2, 3, 5])])
    assert np.flatnonzero(compare.stepdown(gains, alternative="greater") <= 0.05).tolist() == theirs.superior_models


def test_they_hold_their_level():
    """With equal means each errs at exactly its level, and a model far behind must not make it more cautious."""
    means = np.array([0, 0, 0, -9])
    rng, trials, errors, tied = np.random.default_rng(0), 600, [], means == 0
    for _ in range(trials):
        rows = rng.normal(size=(200, 5))
        rows = rows[:, :1] + rows[:, 1:] * [[1, 2, 0.5, 1]] + means
        replicates = rows[rng.integers(200, size=(99, 200))].mean(axis=1)
        p, low, high, kept = map(np.asarray, everything(jboot.from_replicates(rows.mean(axis=0), replicates), 0.8))
        errors.append([(p <= 0.2)[tied].any(), ((low > 1) | (high < tied.sum()))[tied].any(), not kept[tied].all()])
    close(np.mean(errors, axis=0), 0.2, atol=4 * np.sqrt(0.2 * 0.8 / trials))


def test_bad_arguments_are_refused():
    result = jboot.from_replicates(np.zeros(2), np.eye(9, 2))
    for call, hint in [
        (lambda: compare.ranks(np.zeros(3)), "Result"),
        (lambda: compare.pairwise(jboot.from_replicates(0.0, SKEWED)), "one component"),
        (lambda: compare.ranks(result, 95), r"0\.95"),
        (lambda: compare.best(result, best="lowest"), "smallest"),
        (lambda: compare.stepdown(result, np.zeros(3)), "null"),
        (lambda: compare.stepdown(result, alternative="more"), "greater"),
    ]:
        with pytest.raises((TypeError, ValueError), match=hint):
            call()
    with pytest.warns(jboot.BootstrapWarning, match="Raise n_resamples"):
        assert compare.best(result).all()


def test_the_groups_of_by_are_components():
    groups = np.repeat(["a", "b", "c"], [6, 10, 14])
    result = jboot.bootstrap(0, stats.mean, SKEWED + 5 * (groups == "b"), 199, by=groups, scaling="unbiased")
    estimate = np.asarray(result.estimate)
    deviations = (np.asarray(result.replicates) - estimate) * np.asarray(result.scale)
    close(compare.stepdown(result, 1.0, studentize=False), stepped_down(estimate - 1, deviations))
    assert np.array(compare.ranks(result, 0.9, studentize=False)).tolist() == plain_ranks(estimate, deviations, 0.1)
    assert compare.best(result, 0.9).tolist() == [False, True, False]
    assert compare.pairwise(result).names == ("a - b", "a - c", "b - c")
