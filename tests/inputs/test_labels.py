"""Labels that are encoded through a table, against pandas."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest

from jboot._inputs.labels import encode_levels
from tests.support import quick


@quick
@hypothesis.given(st.lists(st.integers(-128, 127), min_size=1, max_size=9))
def test_codes_go_by_first_appearance(numbers):
    x = np.tile(numbers, 70)
    for labels in (x, x.astype(np.int8), x.astype(np.uint8), x.astype(np.uint64), x / 1, x / 4, x + 2**62, x * 10**9):
        (codes, levels), expected = encode_levels(labels, "labels"), pd.factorize(labels)
        assert codes.tolist() == expected[0].tolist()
        assert levels == expected[1].tolist()


def test_a_missing_number_is_no_label():
    with pytest.raises(ValueError, match="missing label, first in row 1"):
        encode_levels(np.array([1.0, np.nan, 2.0]), "labels")
