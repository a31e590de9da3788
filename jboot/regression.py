"""Weighted regression estimators on `(x, y)`, tests under the null, and prediction intervals."""

from jboot._bootstrap.prediction import prediction_interval
from jboot._built_in.glm import logistic, poisson
from jboot._built_in.least_squares import add_intercept, matrix, ols, ridge
from jboot._built_in.m_estimator import m_estimator
from jboot._built_in.quantile_regression import quantile
from jboot._hypothesis.hypothesis import HypothesisTest
from jboot._hypothesis.regression_tests import f_test, lr_test
from jboot._hypothesis.wild_t import CoefficientTest, wild_test
from jboot._inputs.formulas import design
from jboot._intervals.limits import Interval

__all__ = [
    "CoefficientTest",
    "HypothesisTest",
    "Interval",
    "add_intercept",
    "design",
    "f_test",
    "logistic",
    "lr_test",
    "m_estimator",
    "matrix",
    "ols",
    "poisson",
    "prediction_interval",
    "quantile",
    "ridge",
    "wild_test",
]
