"""`ssmjax run`: from a structure to its selected modes, its response and their files."""

import math
import os
from argparse import Namespace
from typing import Any

import numpy as np

import ssmjax as sj
from ssmjax.cli.arguments import SELECTION_SETTINGS, flag
from ssmjax.cli.console import Console, Exit
from ssmjax.cli.output import FILES, Results, results_folder, write_results
from ssmjax.cli.readings import (
    Output,
    describe_displacement,
    describe_output,
    find_outputs,
    furthest_displacement,
)
from ssmjax.cli.solids import solid_nodes
from ssmjax.cli.structure import Source, build, describe, find_source, given, notes
from ssmjax.errors import InputError
from ssmjax.reduction import fitting_method
from ssmjax.response import Method

_SOLID_ACCURACY = 0.01
# A backbone goes this much further than the curve, so that it shows above the peak.
_BACKBONE_REACH = 1.1


def _forcing(source: Source, options: Namespace) -> sj.Forcing:
    values, example = given(options, "amplitude", "frequency"), source.example
    if options.hz and "frequency" in values:
        rates = np.multiply(values["frequency"], math.tau).tolist()
        values["frequency"] = tuple(rates) if isinstance(rates, list) else rates
    if example is not None:
        sweep = {} if any(isinstance(v, tuple) for v in values.values()) else example.sweep
        values = {"amplitude": example.amplitude, "frequency": example.frequency} | sweep | values
    if len(values) < 2:
        raise InputError(
            "A file needs its forcing. Pass --amplitude and --frequency, as in `--amplitude 80 "
            "--frequency 115 270`; `ssmjax modes` prints the natural frequencies."
        )
    if all(isinstance(value, tuple) for value in values.values()):
        raise InputError("--amplitude and --frequency are both ranges. Fix one of them.")
    forcing = sj.Forcing(**values)
    if forcing.swept is None and (steps := given(options, "max_step", "max_points", "isolas")):
        raise InputError(f"{flag(min(steps))} is for a curve. Give the forcing a range.")
    if options.backbone is not None and forcing.swept != "frequency":
        raise InputError("--backbone is drawn over the frequency. Give --frequency a range.")
    return forcing


def _describe_forcing(forcing: sj.Forcing, load: Any, console: Console) -> str:
    amplitudes, rates = (
        value if isinstance(value, tuple) else [value]
        for value in (forcing.amplitude, forcing.frequency)
    )
    amplitude = " to ".join(f"{float(value):g}" for value in amplitudes)
    unit = "" if console.hertz else " rad per unit time"
    meaning = "" if load is None else f" The amplitude is an acceleration along {load}."
    return f"Forcing: amplitude {amplitude}, {console.frequency(*rates)}{unit}.{meaning}"


def _check(system: sj.System, options: Namespace) -> None:
    if (backbone := options.backbone) is not None:
        kept = options.modes if isinstance(options.modes, tuple) else range(system.size)
        if backbone not in kept:
            raise InputError(
                f"--backbone has mode {backbone + 1}. Choose one that the model keeps."
            )
    for name, modes in given(options, "modes", "initial").items():
        if modes != "all" and max(modes) >= system.size:
            raise InputError(
                f"{flag(name)} has mode {max(modes) + 1}, but the numbers end at {system.size}."
            )


def _selection_settings(source: Source, options: Namespace) -> dict[str, Any]:
    settings = given(options, *SELECTION_SETTINGS, "sparse")
    # An example's own choices are for its own frequencies, and give way to the user's.
    if source.example is None or options.frequency is not None or "initial" in settings:
        return settings
    defaults = source.example.selection
    if "tolerance" in settings or "repeat" in settings:
        defaults = {name: value for name, value in defaults.items() if name != "max_modes"}
    if settings.get("max_modes", float("inf")) <= len(defaults.get("initial", ())):
        return settings
    return defaults | settings


def _reduced(
    source: Source, system: sj.System, forcing: sj.Forcing, options: Namespace, console: Console
) -> tuple[sj.Selection | None, Any]:
    """The selection, if there was one, and the model."""
    if options.modes == "all":
        console.say("Every mode is kept.")
        return None, system
    if options.modes is not None:
        console.say(f"Keeping the mode numbers {[mode + 1 for mode in options.modes]}, from 1.")
        return None, sj.project(system, options.modes, sparse=options.sparse)
    accuracy, by_curvature = options.accuracy, given(options, *SELECTION_SETTINGS).keys()
    if accuracy is None and solid_nodes(system) is not None and by_curvature <= {"max_modes"}:
        accuracy = _SOLID_ACCURACY
    if accuracy is not None:
        console.progress(f"Reducing to an accuracy of {accuracy:g}")
        settings, method = given(options, "max_modes", "sparse"), _method(system, forcing, options)
        model = sj.reduce(system, forcing, accuracy, method=method, **settings)
        console.say(console.worded(model))
        return None, model
    console.progress("Selecting modes")
    selection = sj.select_modes(system, forcing, **_selection_settings(source, options))
    console.say(
        f"{console.worded(selection)}\nThe curvature ranks the modes and puts no bound on the "
        "error. For an estimate, pass --accuracy 0.01."
    )
    return selection, sj.project(system, selection, sparse=options.sparse)


def _method(system: sj.System, forcing: sj.Forcing, options: Namespace) -> Method:
    if options.method is None:
        return fitting_method(system, forcing, options.accuracy or _SOLID_ACCURACY)
    return sj.Shooting() if options.method == "shooting" else sj.HarmonicBalance()


def _respond(
    model: Any, forcing: sj.Forcing, method: Method, options: Namespace
) -> sj.Branch | sj.Orbit:
    if forcing.swept is None:
        orbit = sj.periodic_orbit(model, forcing, method=method)
        if not orbit.converged:
            raise InputError("No periodic orbit was found. Add damping, or change the forcing.")
        return orbit
    steps = given(options, "max_step", "max_points", "isolas")
    branch = sj.forced_response(model, forcing, method=method, **steps, progress=True)
    if not branch.mask.any():
        raise InputError(f"No periodic orbit was found. {branch.message}")
    return branch


def _backbone(model: Any, branch: Any, mode: int, console: Console) -> sj.Branch | None:
    """The curve is written even if this fails."""
    console.progress(f"Following the backbone of mode {mode + 1}")
    try:
        backbone = sj.backbone(model, mode, _BACKBONE_REACH * np.nanmax(branch.rms), progress=True)
    except InputError as error:
        console.complain("warning", f"There is no backbone of mode {mode + 1}. {error}")
        return None
    console.say(f"Backbone of mode {mode + 1}: {console.worded(backbone)}")
    return backbone if len(backbone) else None


def _report(response: sj.Branch | sj.Orbit, outputs: list[Output], console: Console) -> Any:
    """Returns the orbit of the peak, which part of a curve does not have."""

    def place(orbit: sj.Orbit) -> str:
        if getattr(response, "swept", None) == "amplitude":
            return f"amplitude {float(orbit.amplitude):.6g}"
        return console.frequency(orbit.frequency)

    lines, peak = [console.worded(response)], None
    if isinstance(response, sj.Orbit):
        peak = response
        for number, output in enumerate(outputs, 1):
            lines.append(f"Output {number}, {output.name}: {describe_output(peak, output)}.")
    elif response.complete:
        peak = response.peak()
        lines.append(f"The largest rms is {float(peak.rms):.6g}, at {place(peak)}.")
        for number, output in enumerate(outputs, 1):
            orbit = response.peak(output.value)
            lines.append(
                f"Output {number}, {output.name}, swings furthest at {place(orbit)}: "
                f"{describe_output(orbit, output)}."
            )
    else:
        lines += [f"Output {k} is {output.name}." for k, output in enumerate(outputs, 1)]
    lines.append(
        "Here and in the CSV, amplitude is the forcing's, and rms is weighted by the mass."
    )
    console.say("\n".join(lines))
    return peak


def _results(source: Source, forcing: sj.Forcing, options: Namespace, console: Console) -> Results:
    console.progress("Building the model" if source.example else "Reading the model")
    system = build(source, options)
    _check(system, options)
    outputs, mesh = find_outputs(system, options.output), solid_nodes(system)
    direction = options.direction or (None if mesh is None else "z")
    about = describe(source, system), *notes(system, options)
    console.say("\n".join([*about, _describe_forcing(forcing, direction, console)]))
    selection, model = _reduced(source, system, forcing, options, console)

    console.progress("Computing the response")
    response = _respond(model, forcing, _method(system, forcing, options), options)
    peak = _report(response, outputs, console)
    backbone = displacement = None
    if mesh is not None and peak is not None:
        displacement = furthest_displacement(mesh, peak)
        console.say(describe_displacement(system, mesh, displacement))
    if options.backbone is not None:
        backbone = _backbone(model, response, options.backbone, console)
    return Results(system, selection, model, response, outputs, backbone, displacement)


def run(options: Namespace, console: Console) -> Exit:
    source = find_source(options)
    forcing = _forcing(source, options)
    with results_folder(options.out, source.stem, options.overwrite) as (folder, draft):
        results = _results(source, forcing, options, console)
        title = f"{source.stem}: {results.model.size} of {results.system.size} modes"
        write_results(draft, title, results, options.hz)
        summary = "\n".join([f"ssmjax {sj.__version__}\n", *console.record])
        (draft / "summary.txt").write_text(summary, "utf-8", "backslashreplace")
        written = [name for name in FILES if (draft / name).exists()]
    console.say(f"Results are in {folder}{os.sep}\n  {', '.join(written)}")
    whole = getattr(results.response, "complete", True) and getattr(results.model, "accurate", True)
    whole = whole and (options.backbone is None or getattr(results.backbone, "complete", False))
    return Exit.DONE if whole else Exit.INCOMPLETE
