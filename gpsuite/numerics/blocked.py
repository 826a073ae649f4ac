"""Symmetric updates and factorisations in place, on parts of matrices in Fortran order.

OpenBLAS's threaded rank-k update overruns its buffer and crashes on a large matrix, such as 30,000 rows,
and so does LAPACK through it. Here none gets more than LARGEST rows. All work on the lower triangle.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from gpsuite.numerics.threads import spans

LARGEST, _PANEL = 8192, 192


@cache
def _routine(name: str, arguments: int) -> Any:
    library = "lapack" if name in ("dpotrf", "dlauum") else "blas"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: Any) -> None:
    """scipy's wrappers would copy a part. A matrix stands for its address and leading dimension."""
    words: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            assert each.dtype == np.float64 and (each.strides[0] == 8 or len(each) == 1)
            leading = ctypes.c_int(max(len(each), each.strides[1] // 8))
            words += [each.ctypes.data, ctypes.byref(leading)]
        elif isinstance(each, str):
            words += [letter.encode() for letter in each]
        else:
            kinds: dict[type, Any] = {int: ctypes.c_int, float: ctypes.c_double}
            words.append(ctypes.byref(kinds[type(each)](each) if type(each) in kinds else each))
    _routine(name, len(words))(*words)


def add_gram(total: np.ndarray, factor: np.ndarray, weight: float) -> None:
    """total += weight * factor @ factor.T, for a factor in either order."""
    turned, depth = factor.strides[0] != 8, factor.shape[1]
    for span in spans(len(total) if depth else 0, LARGEST):
        own, below = (part.T if turned else part for part in (factor[span], factor[span.stop :]))
        square, rest = total[span, span], total[span.stop :, span]
        _call("dsyrk", "LT" if turned else "LN", len(square), depth, weight, own, 1.0, square)
        if len(rest):
            _call(
                "dgemm", "TN" if turned else "NT", *rest.shape, depth, weight, below, own, 1.0, rest
            )


def _quarters(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    half = len(matrix) // 2
    return matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]


def cholesky(matrix: np.ndarray) -> bool:
    """False if the matrix is not positive definite."""
    if len(matrix) <= LARGEST:
        _call("dpotrf", "L", len(matrix), matrix, failed := ctypes.c_int())
        return not failed.value
    first, below, second = _quarters(matrix)
    if not cholesky(first):
        return False
    _call("dtrsm", "RLTN", *below.shape, 1.0, first, below)
    add_gram(second, below, -1.0)
    return cholesky(second)


def square_in_place(lower: np.ndarray) -> None:
    """L becomes L'L."""
    if len(lower) <= LARGEST:
        _call("dlauum", "L", len(lower), lower, ctypes.c_int())
        return
    first, below, second = _quarters(lower)
    square_in_place(first)
    add_gram(first, below.T, 1.0)
    _call("dtrmm", "LLTN", *below.shape, 1.0, second, below)
    square_in_place(second)


def pivoted_cholesky(matrix: np.ndarray, smallest_pivot: float) -> tuple[np.ndarray, int]:
    """The order and the rank, as LAPACK's dpstrf finds them."""
    order, left, rank = np.arange(len(matrix)), matrix.diagonal().copy(), 0
    panels = []
    for span in spans(len(matrix), _PANEL):
        for j in range(span.start, span.stop):
            if not left[best := j + int(np.argmax(left[j:]))] > smallest_pivot:
                break
            _swap(matrix, span.start, j, best)
            order[[j, best]], left[[j, best]] = order[[best, j]], left[[best, j]]
            column, done = matrix[j + 1 :, j], matrix[j:, span.start : j]
            column -= done[1:] @ done[0]
            matrix[j, j], rank = np.sqrt(left[j]), j + 1
            column /= matrix[j, j]
            left[j + 1 :] -= column**2
        panels.append((span, order.copy()))
        if rank < span.stop:
            break
        add_gram(matrix[rank:, rank:], matrix[rank:, span], -1.0)
    for span, then in panels:  # later swaps reach a finished panel all at once
        rows = np.argsort(then)[order[span.stop :]]
        for column in matrix[:, span].T:
            column[span.stop :] = column[rows]
    return order, rank


def _swap(matrix: np.ndarray, first_column: int, i: int, j: int) -> None:
    """Rows and columns i <= j. The caller keeps the diagonal."""
    for one, other in (
        (matrix[i, first_column:i], matrix[j, first_column:i]),
        (matrix[i + 1 : j, i], matrix[j, i + 1 : j]),
        (matrix[j + 1 :, i], matrix[j + 1 :, j]),
    ):
        one[:], other[:] = other.copy(), one.copy()
