"""A new action or source of forces needs one class, and one entry in a list."""

import numpy as np
import pymc as pm
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.forces import FORCES, Forces
from pimc_sampler.ring.actions import ACTIONS, Action
from tests.support import assert_matches, sample


class TakahashiImada(Action):
    name = "takahashi_imada"
    code = 99
    error_powers = (4, 6)

    def potential_share(self, beads, levels, strength=1.0, mass_divisor=1.0):
        springs = self.path.springs
        points = self.path.points(beads)
        squares = (self.forces.gradients(points) ** 2 * mass_divisor / springs.mass).sum()
        correction = springs.beta_n**3 / 24 * strength**2 * squares
        return springs.beta_n * strength * self.forces.energies(points).sum() + correction


class Spring(Forces):
    @classmethod
    def accepts(cls, potential):
        return isinstance(potential, float)

    def energies(self, points):
        return self.potential * points**2 / 2


@pytest.fixture
def registered():
    ACTIONS.append(TakahashiImada)
    FORCES.append(Spring)
    yield
    ACTIONS.remove(TakahashiImada)
    FORCES.remove(Spring)


@pytest.mark.long
def test_they_are_sampled_estimated_and_reported(registered, tmp_path):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", 1.0, beta=5.0, n_beads=4, action="takahashi_imada")
        pimc.TotalEnergy("E", q)

    def log_z(beta):
        squares = 1 + (beta / 4) ** 2 / 12 + (8 / beta * np.sin(np.pi * np.arange(4) / 4)) ** 2
        return -np.log(squares * beta**2).sum() / 2

    exact = (log_z(4.999) - log_z(5.001)) / 0.002
    assert abs(exact - harmonic.exact(5.0)) < abs(exact - harmonic.exact(5.0, 4)) / 5
    idata = sample(model, draws=3000)
    assert_matches(idata, "E", exact, precision=0.015)
    assert "takahashi_imada" in pimc.report(idata, tmp_path / "r.html").read_text("utf-8")
