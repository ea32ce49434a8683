"""What a release shows its users. `python -m tests.promises.surface` prints it as JSON."""

import dataclasses
import inspect
import json

import numpy as np
import pymc as pm

import pimc_models
import pimc_sampler as pimc
from pimc_sampler.studies.barriers.profile_result import Difference, Profile
from pimc_sampler.studies.barriers.rate_result import KineticIsotopeEffect, Rate
from pimc_sampler.studies.bead_limit.converge import Converged
from pimc_sampler.studies.bead_limit.extrapolate import Extrapolation
from pimc_sampler.studies.isotopes.mass_integration import FreeEnergy, IsotopeEffect
from pimc_sampler.studies.real_time.results import Diffusion, Spectrum, TimeCorrelation
from pimc_sampler.studies.splittings.levels import Splitting

RESULTS = (
    *(pimc.ThermalAverage, Extrapolation, Converged, IsotopeEffect, FreeEnergy),
    *(Profile, Difference, Rate, KineticIsotopeEffect),
    *(Splitting, TimeCorrelation, Spectrum, Diffusion),
)


def parameters(function):
    function = function.__init__ if inspect.isclass(function) else function
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def public_objects():
    found = {name: getattr(pimc, name) for name in pimc.__all__}
    for system in pimc_models.__all__:
        module = getattr(pimc_models, system)
        for name, value in vars(module).items():
            ours = getattr(value, "__module__", None) == module.__name__
            if not name.startswith("_") and (ours or name.isupper()):
                found[f"{system}.{name}"] = value
    return found


def models():
    for system in pimc_models.__all__:
        yield system, getattr(pimc_models, system).build()
    yield "explicit levels", pimc_models.two_level.build(marginalize=False)
    yield "fourth order", pimc_models.morse_oh.build(action="suzuki_chin")
    with pm.Model() as model:
        path = pimc.MatsubaraPath("path", lambda x: x @ x, beta=2.0, n_modes=3, bead_shape=(2,))
        pimc.ImaginaryTimeCorrelation("C", path, lambda x: x)
        pimc.KineticEnergy("K", path, per_atom=True)
    yield "path", model
    yield "under pressure", pimc_models.neon.build(2, 2, pressure=1.0)
    kinds = {
        "walls": {"bounds": (-1.0, 1.0)},
        "winding": {"period": 2.0, "winding": True},
        "fermions": {"statistics": "fermi"},
        "economised": {"max_frequency": 2.0},
    }
    for label, options in kinds.items():
        with pm.Model() as model:
            pimc.RingPolymer("q", lambda x: x @ x, beta=2.0, n_beads=4, bead_shape=(2,), **options)
        yield label, model
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: x**2, beta=2.0, n_beads=4)
        pimc.Restraint("window", q, lambda x: x, at=1.0, stiffness=2.0)
        pimc.Histogram("density", q, lambda x: x, bins=np.arange(3.0))
    yield "restrained", model


def trace_names(model):
    variables = [*model.free_RVs, *model.deterministics, *model.potentials, *model.data_vars]
    names = {v.name: list(model.named_vars_to_dims.get(v.name, ())) for v in variables}
    for variable in model.data_vars:
        if variable.name.endswith(("_settings", "_units", "_si_unit")):
            labels = model.coords[variable.name + "_label"]
            values = np.ravel(variable.data)
            names |= {
                f"{variable.name}: {k}": f"{v:.6g}" for k, v in zip(labels, values, strict=True)
            }
    return names


def statistics():
    with pimc_models.two_level.build(4, marginalize=False):
        steps = [pimc.PMMLangevin(), pimc.Langevin(step_size=0.1), pimc.SurfaceHopping()]
    return {
        step.name: {name: str(np.dtype(kind)) for name, kind in step.stats_dtypes[0].items()}
        for step in steps
    }


def calls():
    def is_error(value):
        return inspect.isclass(value) and issubclass(value, Exception)

    objects = public_objects()
    return {
        "signatures": {
            name: parameters(x) for name, x in objects.items() if callable(x) and not is_error(x)
        },
        "constants": {
            name: np.asarray(x).tolist() for name, x in objects.items() if not callable(x)
        },
        "errors": {
            name: [base.__name__ for base in x.__mro__]
            for name, x in objects.items()
            if is_error(x)
        },
        "fields": {
            result.__name__: [x.name for x in dataclasses.fields(result) if x.name[0] != "_"]
            for result in RESULTS
        },
        "properties": {
            result.__name__: [name for name in dir(result) if not name.startswith("_")]
            for result in RESULTS
        },
    }


def columns():
    model = pimc_models.harmonic.build(8)
    return list(pimc.compare(model, samplers="pmm", draws=10, tune=10, chains=1).columns)


if __name__ == "__main__":
    traces = {label: trace_names(model) for label, model in models()}
    surface = calls() | {"traces": traces, "statistics": statistics(), "columns": columns()}
    lines = [
        f" {json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in content.items())
        + "\n }"
        if isinstance(content, dict)
        else f" {json.dumps(part)}: {json.dumps(content)}"
        for part, content in surface.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
