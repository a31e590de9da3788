"""The names that annotations use. Shapes are in words that jaxtyping reads."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jax import Array
from jaxtyping import Float, Int, UInt32

PyTree: TypeAlias = Any
Key: TypeAlias = Array | int
"""What users pass: a JAX key, typed or raw, or an integer seed."""
Seed: TypeAlias = UInt32[Array, "2"]
"""A key as the generator takes it."""
Index: TypeAlias = Int[Array, ""]
"""The number b of a resample."""
Scalar: TypeAlias = Float[Array, ""]
Rows: TypeAlias = Int[Array, " rows"]
Weights: TypeAlias = Float[Array, " rows"]
EachWeights: TypeAlias = Sequence[Weights] | None
"""Those of each sample. None means the samples' own: ones, or their counts."""
Column: TypeAlias = Float[Array, " resamples"]
"""One component of every replicate."""
Vector: TypeAlias = Float[Array, " size"]
Matrix: TypeAlias = Float[Array, "rows columns"]
AnyArray: TypeAlias = Any
"""One of NumPy's or one of JAX's."""
Replicates: TypeAlias = Float[AnyArray, "components resamples"]
"""As the reductions hold them."""
PerComponent: TypeAlias = Float[AnyArray, "components 1"]
