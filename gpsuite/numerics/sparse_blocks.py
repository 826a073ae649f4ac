"""Sparse matrices that consist of small square blocks."""

import numpy as np
from scipy import sparse

from gpsuite.numerics.jit import kernel


def narrowed(matrix: sparse.sparray) -> sparse.csr_array:
    """CSR with 32-bit indices where they suffice, since products are bound by memory."""
    matrix = sparse.csr_array(matrix)
    matrix.indices, matrix.indptr = (
        sparse.safely_cast_index_arrays(matrix)
        if matrix.nnz < 2**31
        else (matrix.indices, matrix.indptr)
    )
    return matrix


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    steps = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, steps[:-1], steps), shape=(blocks[..., 0].size,) * 2).tocsr()


def diagonal_blocks(
    matrix: sparse.csr_array, width: int, count: int, right: sparse.csr_array | None = None
) -> np.ndarray:
    """The first `count` diagonal blocks of the matrix, or of matrix @ right.T."""
    blocks = np.zeros((count, width, width))
    if right is None:
        right = sparse.eye_array(count * width, matrix.shape[1], format="csr")
    left, right = narrowed(matrix), narrowed(right)
    left_arrays, right_arrays = ((m.indptr, m.indices, m.data) for m in (left, right))
    _block_products(*left_arrays, *right_arrays, np.zeros(matrix.shape[1]), blocks)
    return blocks


@kernel
def _block_products(
    left_starts: np.ndarray,
    left_columns: np.ndarray,
    left_values: np.ndarray,
    right_starts: np.ndarray,
    right_columns: np.ndarray,
    right_values: np.ndarray,
    row: np.ndarray,
    blocks: np.ndarray,
) -> None:
    width = blocks.shape[1]
    for i in range(len(blocks) * width):
        for at in range(left_starts[i], left_starts[i + 1]):
            row[left_columns[at]] += left_values[at]
        block, a = divmod(i, width)
        for b in range(width):
            for at in range(right_starts[block * width + b], right_starts[block * width + b + 1]):
                blocks[block, a, b] += row[right_columns[at]] * right_values[at]
        for at in range(left_starts[i], left_starts[i + 1]):
            row[left_columns[at]] = 0.0
