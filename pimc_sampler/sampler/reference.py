"""The algorithm, in plain NumPy and in the symbols of Lu, Lu and Zhou (arXiv:1811.10995).

With L the matrix of the springs, L^α = L + α and U^α = ΣV/m - α|q|²/2, their pmmLang is

    dq = v dt,    dv = -q dt - (L^α)^-1 ∇U^α dt - γ v dt + √(2γ (L^α)^-1 / β_N m) dB.

Every mode of the ring then has a frequency near 1, however many beads there are. The paper's α is a
number. If it is the matrix of force constants over √(m_i m_j), so has every mode of the system.
The package does not run this file. It runs `baoab` and `metropolis`, which tests hold to it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np


@dataclass
class PMMLang:
    """q, v and the standard normals ξ have a row for each bead and a column for each coordinate."""

    V: Callable[[np.ndarray], np.ndarray]
    grad_V: Callable[[np.ndarray], np.ndarray]
    β: float
    N: int
    α: float | np.ndarray = 1.0
    γ: float = 1.0
    m: float | np.ndarray = 1.0
    ħ: float = 1.0

    @property
    def β_N(self) -> float:
        return self.β / self.N

    def of_modes(self, f: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        """f(L, α) x. The FFT makes L diagonal, and the system's normal modes make α so."""
        k = np.arange(self.N // 2 + 1)[:, None]
        ω = 2 * np.sin(np.pi * k / self.N) / (self.β_N * self.ħ)
        α, Q = np.linalg.eigh(self.α if np.ndim(self.α) == 2 else self.α * np.eye(x.shape[1]))
        y = np.fft.rfft(np.sqrt(self.m) * x @ Q, axis=0)
        return np.fft.irfft(f(ω**2, α) * y, self.N, axis=0) @ Q.T / np.sqrt(self.m)

    def L_α(self, power: float, x: np.ndarray) -> np.ndarray:
        """(L^α)^power x."""
        return self.of_modes(lambda L, α: (L + α) ** power, x)

    def H(self, q: np.ndarray, v: np.ndarray) -> float:
        """The energy, in kT. The dynamics keeps the density exp(-H)."""
        quadratic = v * self.L_α(1, v) + q * self.of_modes(lambda L, α: L, q)
        return self.β_N * (np.sum(self.m * quadratic) / 2 + np.sum(self.V(q)))

    def kick(self, q: np.ndarray, v: np.ndarray, Δt: float) -> np.ndarray:
        """Make the step B, in which the force changes the velocity."""
        grad_U = self.grad_V(q) / self.m - self.of_modes(lambda L, α: α, q)
        return v - Δt * (q + self.L_α(-1, grad_U))

    def thermostat(self, v: np.ndarray, Δt: float, ξ: np.ndarray) -> np.ndarray:
        """Make the step O, whose friction and noise are solved exactly."""
        c = np.exp(-self.γ * Δt)
        return c * v + self.L_α(-1 / 2, np.sqrt((1 - c**2) / (self.β_N * self.m)) * ξ)

    def baoab(
        self, q: np.ndarray, v: np.ndarray, Δt: float, ξ: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make one step of the paper's scheme, whose averages have a bias of order Δt²."""
        v = self.kick(q, v, Δt / 2)
        q = q + Δt / 2 * v
        v = self.thermostat(v, Δt, ξ)
        q = q + Δt / 2 * v
        v = self.kick(q, v, Δt / 2)
        return q, v

    def metropolis(
        self, q: np.ndarray, v: np.ndarray, u: float, Δt: float, n_steps: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """A trajectory of BAB steps, and its test against u, which is uniform between -1 and 1.

        With the factor s, a mode that α matches has no error in its energy. All high modes are
        such, so the acceptance does not fall with N. The test is Neal's (arXiv:2001.11950).
        """
        s = np.sqrt(1 - Δt**2 / 4)
        new_q = q
        new_v = v
        for _ in range(n_steps):
            new_v = self.kick(new_q, new_v, Δt / s / 2)
            new_q = new_q + Δt * s * new_v
            new_v = self.kick(new_q, new_v, Δt / s / 2)
        ΔH = self.H(new_q, new_v) - self.H(q, v)
        if abs(u) < np.exp(-ΔH):
            return new_q, new_v, u * np.exp(ΔH)
        return q, -v, u

    def exact_draws(
        self, q: np.ndarray, Δt: float, n_steps: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The Metropolis form. u slides slowly, so that rejections, which reverse v, bunch up."""
        v = self.thermostat(0 * q, np.inf, rng.standard_normal(q.shape))
        u = rng.uniform(-1, 1)
        while True:
            v = self.thermostat(v, n_steps * Δt, rng.standard_normal(q.shape))
            u = (u + 0.6 * rng.random() + 1) % 2 - 1
            q, v, u = self.metropolis(q, v, u, Δt, n_steps)
            yield q
