"""The ways to draw a resample. Pass one to `jboot.bootstrap` as `scheme`."""

from jboot._schemes.blocks import CircularBlock, MovingBlock, NonOverlappingBlock, Stationary
from jboot._schemes.clustered import Clustered
from jboot._schemes.crossed import Crossed
from jboot._schemes.exchangeable import Balanced, Efron, MOutOfN, Subsample
from jboot._schemes.glm import Glm
from jboot._schemes.independent import Bayesian, Bernoulli, Exchangeable, Poisson, Rademacher
from jboot._schemes.multipliers import Multiplier
from jboot._schemes.nested import Nested
from jboot._schemes.parametric import Parametric
from jboot._schemes.replicates import Replicates
from jboot._schemes.residual import Residual, Wild
from jboot._schemes.sieve import Sieve
from jboot._schemes.stratified import Stratified
from jboot._schemes.survey import Survey
from jboot._schemes.weights import Weights

__all__ = [
    "Balanced",
    "Bayesian",
    "Bernoulli",
    "CircularBlock",
    "Clustered",
    "Crossed",
    "Efron",
    "Exchangeable",
    "Glm",
    "MOutOfN",
    "MovingBlock",
    "Multiplier",
    "Nested",
    "NonOverlappingBlock",
    "Parametric",
    "Poisson",
    "Rademacher",
    "Replicates",
    "Residual",
    "Sieve",
    "Stationary",
    "Stratified",
    "Subsample",
    "Survey",
    "Weights",
    "Wild",
]
