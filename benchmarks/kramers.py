"""The SCGF of a mass in a well, from Brinkman's hierarchy. It shares nothing with the package.

With ρ = exp(-U/2T) ψ_0(v) Σ c_n(x) ψ_n(v) for Hermite functions ψ_n, Kramers' operator is
-γ b†b - b D - b† D̂, where D and D̂ are √T ∂_x ∓ U'/2√T (Risken, The Fokker-Planck Equation, ch. 10).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs


def kramers_scgf(slope, rate, friction, temperature):
    """For a force -slope(x) and the weight exp ∫ rate(x) dt. The error is the last change."""
    coarse, fine = (_leading(slope, rate, friction, temperature, size) for size in (40, 60))
    return fine, abs(fine - coarse) + 1e-10


def _leading(slope, rate, friction, temperature, size):
    """x has `size` Hermite functions too, and its functions are taken at their nodes."""
    lower, root = np.diag(np.sqrt(np.arange(1.0, size)), 1), temperature**0.5
    nodes, modes = np.linalg.eigh(0.6 * root * (lower + lower.T))
    derivative = modes.T @ (lower - lower.T) @ modes / (1.2 * root)
    pull = np.diag(slope(nodes) / (2 * root))
    matrix = (
        sparse.kron(np.eye(size), np.diag(rate(nodes)))
        - sparse.kron(friction * lower.T @ lower, np.eye(size))
        - sparse.kron(lower, root * derivative - pull)
        - sparse.kron(lower.T, root * derivative + pull)
    )
    # No eigenvalue exceeds the largest rate, so the nearest to it leads.
    return float(eigs(matrix.tocsc(), 1, sigma=rate(nodes).max(), v0=np.ones(size**2))[0][0].real)
