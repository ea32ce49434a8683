"""Constants that ride along in the trace, so that it can be read without its model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Economised
from pimc_sampler.units import KELVIN, Unit


def add_dim(model: pm.Model, name: str, labels: Any) -> str:
    model.add_coord(name, labels)
    return name


def bead_dims(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[str]:
    dims = [f"{name}_axis{axis}" for axis in range(len(shape))]
    for dim, length in zip(dims, shape, strict=True):
        if len(model.coords.get(dim) or ()) != length:
            add_dim(model, dim, np.arange(length))
    return dims


def describe_ring(model: pm.Model, name: str, ring: Ring) -> None:
    springs = ring.springs
    code = ring.path.code or ring.action.code
    settings = [springs.n_beads, springs.beta, springs.hbar, ring.action.n_levels, code]
    _record_labelled(model, name + _names.SETTINGS_DATA, _names.SETTINGS, settings)
    dims = bead_dims(model, name, springs.bead_shape)
    record_constant(model, name + _names.MASS_DATA, springs.mass, dims)
    if ring.path.period is not None:
        period = np.broadcast_to(ring.path.period, springs.bead_shape)
        record_constant(model, name + _names.PERIOD_DATA, period, dims)
    if ring.path.bounds is not None:
        sides = add_dim(model, name + _names.BOUNDS_DATA + "_label", ["low", "high"])
        record_constant(model, name + _names.BOUNDS_DATA, ring.path.bounds, [sides, *dims])
    if ring.cell is not None:
        record_constant(model, name + _names.BOX, ring.cell.start_volume, [])
    if ring.pressure is not None:
        record_constant(model, name + _names.PRESSURE_DATA, ring.pressure, [])
    if ring.path.parity:
        record_constant(model, name + _names.EXCHANGE_DATA, ring.path.parity, [])
    if ring.path.winds:
        record_constant(model, name + _names.WINDING_DATA, 1.0, [])
    if isinstance(ring.path, Economised):
        record_constant(model, name + _names.MAX_FREQUENCY_DATA, ring.path.max_frequency, [])
    if ring.units is not None:
        units = (ring.units.energy, ring.units.length, ring.units.mass, KELVIN)
        _record_labelled(model, name + _names.UNITS_DATA, *zip(*units, strict=True))


def record_unit(model: pm.Model, name: str, unit: Unit) -> None:
    _record_labelled(model, name + _names.UNIT_DATA, [unit.name], [unit.si])


def _record_labelled(model: pm.Model, name: str, labels: Any, values: Any) -> None:
    record_constant(model, name, values, [add_dim(model, name + "_label", list(labels))])


def record_constant(model: pm.Model, name: str, values: Any, dims: list[str]) -> None:
    # A constant rather than pm.Data, since set_data on it could not change the ring.
    constant = pt.constant(np.array(values, dtype=np.float64), name=name)
    model.register_data_var(constant, dims=tuple(dims) or None)
