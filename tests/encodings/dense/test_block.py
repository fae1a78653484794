"""The block of a dense matrix."""

import pytest
from helpers import assert_close, doubles

from qaffine_ml.encodings.base import block_of
from qaffine_ml.encodings.dense.block import DenseEncoding


@pytest.mark.parametrize("shape", [(4, 4), (3, 8)])
def test_the_gates_of_an_adjoint_do_not_depend_on_what_ran_before(shape):
    matrix = doubles(*shape)
    used, new = (block_of(DenseEncoding(matrix)) for _ in range(2))
    used.own_gates()
    ones, others = ([g.matrix() for g in block.adjoint().own_gates()] for block in (used, new))
    assert_close(ones, others, 0)
