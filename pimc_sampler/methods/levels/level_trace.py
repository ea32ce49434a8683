"""The trace of a ring of bead matrices, and its derivatives, for any number of levels.

Bead k has the matrix M = exp(-D/2) exp(-O) exp(-D/2), where D is the diagonal of β_N V(q_k) and
O the rest. Inputs are `packed`: one row per entry of the upper triangle, one column per bead.
Every entry of a product is held as a logarithm and a sign, so that nothing can overflow or
underflow, however far apart the levels are or however they cross.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, helper

_LOG = 0
_SIGN = 1
_TAYLOR_ORDER = 10
_TAYLOR_RADIUS = 0.125


@helper
def _unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D with shape (L, N), and -O with shape (L, L, N)."""
    levels = int(math.sqrt(2 * packed.shape[0]))
    n_beads = packed.shape[1]
    diagonal = np.empty((levels, n_beads))
    coupling = np.zeros((levels, levels, n_beads))
    row = 0
    for i in range(levels):
        for j in range(i, levels):
            for k in range(n_beads):
                if i == j:
                    diagonal[i, k] = packed[row, k]
                else:
                    coupling[i, j, k] = coupling[j, i, k] = -packed[row, k]
            row += 1
    return diagonal, coupling


@helper
def _add_product(left: np.ndarray, right: np.ndarray, factor: float, out: np.ndarray) -> None:
    """out += factor * left @ right, for every bead. Beads come last, so the loop vectorises."""
    for i in range(out.shape[0]):
        for j in range(out.shape[0]):
            for m in range(out.shape[0]):
                for k in range(out.shape[2]):
                    out[i, j, k] += factor * left[i, m, k] * right[m, j, k]


@helper
def _exponential(matrix: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give exp(matrix) and its derivative along `move`, both over exp(third result)."""
    # Scaling and squaring needs no eigenvectors, so degenerate levels are nothing special.
    levels = matrix.shape[0]
    n_beads = matrix.shape[2]
    norm = 0.0
    for element in matrix.ravel():
        norm = max(norm, abs(element) * (levels - 1))
    squarings = 0
    shrink = 1.0
    while norm * shrink > _TAYLOR_RADIUS and squarings < 1000:
        squarings = squarings + 1
        shrink = shrink / 2

    value = np.zeros(matrix.shape)
    derivative = np.zeros(matrix.shape)
    log_scale = np.zeros(n_beads)
    for order in range(_TAYLOR_ORDER + 1, -squarings, -1):
        new_value = np.zeros(matrix.shape)
        new_derivative = np.zeros(matrix.shape)
        if order > 0:  # a stage of Horner's rule
            _add_product(matrix, value, shrink / order, new_value)
            _add_product(matrix, derivative, shrink / order, new_derivative)
            _add_product(move, value, shrink / order, new_derivative)
            for i in range(levels):
                for k in range(n_beads):
                    new_value[i, i, k] += 1.0
        else:  # a squaring, rescaled to unit trace
            _add_product(value, value, 1.0, new_value)
            _add_product(value, derivative, 1.0, new_derivative)
            _add_product(derivative, value, 1.0, new_derivative)
            for k in range(n_beads):
                trace = 0.0
                for i in range(levels):
                    trace += new_value[i, i, k]
                log_scale[k] = 2 * log_scale[k] + math.log(trace)
                for i in range(levels):
                    for j in range(levels):
                        new_value[i, j, k] /= trace
                        new_derivative[i, j, k] /= trace
        value = new_value
        derivative = new_derivative
    return value, derivative, log_scale


@entry
def exponential(matrix: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(matrix) and its derivative along `direction`. All have shape (L, L, N)."""
    value, derivative, log_scale = _exponential(matrix, direction)
    for i, j, k in np.ndindex(value.shape):
        value[i, j, k] *= math.exp(log_scale[k])
        derivative[i, j, k] *= math.exp(log_scale[k])
    return value, derivative


@helper
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """A matrix product by log-sum-exp. Each matrix has shape (2, L, L)."""
    levels = out.shape[1]
    for i in range(levels):
        for j in range(levels):
            top = -math.inf
            total = 0.0
            for m in range(levels):
                size = left[_LOG, i, m] + right[_LOG, m, j]
                sign = left[_SIGN, i, m] * right[_SIGN, m, j]
                if size > top:
                    total = total * math.exp(top - size) + sign if total else sign
                    top = size
                elif size != -math.inf:
                    total += sign * math.exp(size - top)
            out[_LOG, i, j] = top + np.log(abs(total))
            out[_SIGN, i, j] = math.copysign(1.0, total)


@helper
def _products(
    diagonal: np.ndarray, coupling: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, float]:
    """Give the bead matrices, and their products before bead k and from bead k on."""
    # The logarithm of each exp(-O)'s scale follows, and the logarithm and sign of the trace.
    levels, n_beads = diagonal.shape
    mixing, _, log_scale = _exponential(coupling, coupling)
    beads = np.empty((n_beads, 2, levels, levels))
    before = np.ones((n_beads + 1, 2, levels, levels))
    after = np.ones((n_beads + 1, 2, levels, levels))
    for i in range(levels):
        for j in range(levels):
            before[0, _LOG, i, j] = after[n_beads, _LOG, i, j] = 0.0 if i == j else -math.inf
            for k in range(n_beads):
                damping = 0.5 * (diagonal[i, k] + diagonal[j, k])
                beads[k, _LOG, i, j] = np.log(abs(mixing[i, j, k])) + log_scale[k] - damping
                beads[k, _SIGN, i, j] = math.copysign(1.0, mixing[i, j, k])
    for k in range(n_beads):
        _multiply(before[k], beads[k], before[k + 1])
        _multiply(beads[n_beads - 1 - k], after[n_beads - k], after[n_beads - 1 - k])
    top = -math.inf
    total = 0.0
    for i in range(levels):
        top = max(top, after[0, _LOG, i, i])
    for i in range(levels):
        total += after[0, _SIGN, i, i] * math.exp(after[0, _LOG, i, i] - top)
    return beads, before, after, log_scale, top + np.log(abs(total)), math.copysign(1.0, total)


@helper
def trace_in_logs(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(log |trace|, sign), and the gradient of the first with respect to `packed`."""
    diagonal, coupling = _unpack(packed)
    levels, n_beads = diagonal.shape
    beads, before, after, log_scale, log_trace, sign = _products(diagonal, coupling)
    others = np.empty((2, levels, levels))
    weights = np.empty(coupling.shape)
    occupation = np.zeros(diagonal.shape)
    for k in range(n_beads):
        _multiply(after[k + 1], before[k], others)
        for i in range(levels):
            for j in range(levels):
                size = others[_LOG, j, i] - log_trace
                signed = sign * others[_SIGN, j, i]
                share = signed * beads[k, _SIGN, i, j] * math.exp(size + beads[k, _LOG, i, j])
                occupation[i, k] += 0.5 * share
                occupation[j, k] += 0.5 * share
                size += log_scale[k] - 0.5 * (diagonal[i, k] + diagonal[j, k])
                weights[i, j, k] = signed * math.exp(min(size, 600.0))
    # For a symmetric matrix, the derivative of exp is its own adjoint.
    derivative = _exponential(coupling, weights)[1]

    gradient = np.empty(packed.shape)
    row = 0
    for i in range(levels):
        for j in range(i, levels):
            for k in range(n_beads):
                both = derivative[i, j, k] + derivative[j, i, k]
                gradient[row, k] = -(occupation[i, k] if i == j else both)
            row += 1
    summary = np.empty(2)
    summary[0] = log_trace
    summary[1] = sign
    return summary, gradient


@helper
def densities_in_logs(packed: np.ndarray) -> np.ndarray:
    """Give each bead's ρ = M_k ... M_(k-1) / trace. An operator's estimate there is Tr(A ρ)."""
    diagonal, coupling = _unpack(packed)
    levels, n_beads = diagonal.shape
    _, before, after, _, log_trace, sign = _products(diagonal, coupling)
    cycle = np.empty((2, levels, levels))
    out = np.empty((n_beads, levels, levels))
    for k in range(n_beads):
        _multiply(after[k], before[k], cycle)
        for i in range(levels):
            for j in range(levels):
                out[k, i, j] = sign * cycle[_SIGN, i, j] * math.exp(cycle[_LOG, i, j] - log_trace)
    return out


@entry
def trace_and_gradient(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return trace_in_logs(packed)


@entry
def densities(packed: np.ndarray) -> np.ndarray:
    return densities_in_logs(packed)


@entry
def operator_correlation(packed: np.ndarray, operator: np.ndarray) -> np.ndarray:
    """The trace with `operator` put in at bead 0 and at bead k, over the plain trace."""
    diagonal, coupling = _unpack(packed)
    levels, n_beads = diagonal.shape
    _, before, after, _, log_trace, sign = _products(diagonal, coupling)
    out = np.zeros(n_beads)
    for k in range(n_beads):
        for a, b, c, d in np.ndindex(levels, levels, levels, levels):
            factor = operator[0, a, b] * operator[k, c, d]
            if factor:
                size = before[k, _LOG, b, c] + after[k, _LOG, d, a] - log_trace
                signs = sign * before[k, _SIGN, b, c] * after[k, _SIGN, d, a]
                out[k] += factor * signs * math.exp(size)
    return out
