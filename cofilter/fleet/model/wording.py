"""What a fleet has found wrong with its external sensors, in words that an installer can act on."""

from typing import Any

from cofilter.fleet.model import tables
from cofilter.fleet.model.design import Design
from cofilter.fleet.model.knowledge import Knowledge


def fault_notes(
    who: str, design: Design, known: Knowledge, surveyed: dict[str, dict[str, Any]]
) -> list[str]:
    notes = [
        f"{who} found {_alignment_words(**found)} in the {name} sensor, and undid that."
        for name, found in tables.alignments(design, known).items()
        if any(found.values())
    ]
    notes += [f"{who} surveyed {name}. {registration_words(one)}" for name, one in surveyed.items()]
    scales = tables.wrong_scales(design, known).items()
    return notes + [f"{who} does not use {name}. {scale_words(scale)}" for name, scale in scales]


def registration_words(found: dict[str, Any]) -> str:
    centre = f"({found['centre_x_m']:z.0f}, {found['centre_y_m']:z.0f})"
    said = f"It puts all vehicles {found['x_m']:z.1f} m off in x and {found['y_m']:z.1f} m in y"
    if degrees := found["rotation_deg"]:
        said += (
            f" near {centre}. Round that point it is turned {abs(degrees):.2f} degrees "
            f"{'anti' * (degrees > 0)}clockwise, and scaled by {found['scale']:.3f}"
        )
    if not found["is_undone"]:
        return f"{said}. That is left alone, as the vehicles' own sensors may share such an error."
    began = " That began midway, as if the unit was knocked." * found["has_changed"]
    return f"{said}.{began} It is undone. Correct the unit's place, heading and range by as much."


def scale_words(scale: float) -> str:
    return (
        f"Its velocity is {scale:.2g} times that of the local positions. It must be in m/s, with "
        "the same axes and signs."
    )


def _alignment_words(lag_s: float, forward_m: float, right_m: float) -> str:
    faults = [f"a lag of {lag_s:.2f} s"] if lag_s else []
    if forward_m or right_m:
        faults.append(f"a lever arm of {forward_m:z.1f} m forward and {right_m:z.1f} m right")
    return " and ".join(faults)
