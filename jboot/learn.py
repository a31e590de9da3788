"""Differentiable penalties, complexities, estimates of prediction error, and bagging.

A model is `fit(data, weights) -> params` with `loss(params, data)`, which gives one loss for each row.
"""

from jboot._learn.bagging import Ensemble, bag
from jboot._learn.complexity import global_penalty, rademacher_complexity
from jboot._learn.function_classes import finite_class, kernel_class, linear_class
from jboot._learn.optimism import Validation, validate
from jboot._learn.parametric_class import parametric_class
from jboot._learn.penalties import Selection, mallows_cp, resampling_penalty, select
from jboot._learn.prediction_error import BootstrapError, bootstrap_error
from jboot._learn.validation import CrossValidation, cross_validate, holdout

__all__ = [
    "BootstrapError",
    "CrossValidation",
    "Ensemble",
    "Selection",
    "Validation",
    "bag",
    "bootstrap_error",
    "cross_validate",
    "finite_class",
    "global_penalty",
    "holdout",
    "kernel_class",
    "linear_class",
    "mallows_cp",
    "parametric_class",
    "rademacher_complexity",
    "resampling_penalty",
    "select",
    "validate",
]
