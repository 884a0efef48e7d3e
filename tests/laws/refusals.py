"""The combinations that the package must refuse. It must run every other."""

from typing import NamedTuple


class Refusal(NamedTuple):
    why: str
    message: str  # A pattern that the error's text must hold.
    when: dict[str, list[str]]  # It applies if each of these features has one of its values.


def refusal(why, message, **when):
    return Refusal(why, message, {name: values.split() for name, values in when.items()})


STEERING = "optimal control equal-weights"
COUNTS = "poisson negative-binomial"
SCATTERED = "state function"  # With fields, the sensors whose readings have places.

REFUSALS = [
    refusal(
        "A proposal steers by the residual, so the error must be added to the sensor's value.",
        "not added|non-Gaussian",
        filter=STEERING,
        error=f"lognormal {COUNTS} own-likelihood",
    ),
    refusal(
        "A proposal steers along the sensor's matrix.",
        "nonlinear sensor|sensor function",
        filter=STEERING,
        sensor="function",
    ),
    refusal(
        "They look ahead with a forecast that has no noise.",
        "program or a step that draws",
        filter="control equal-weights",
        motion="drawing-step program",
    ),
    refusal(
        "They steer towards the state at the row, which an increment does not read.",
        "increments",
        filter="control equal-weights",
        increments="yes",
    ),
    refusal(
        "Equal weights are solved for in a Gaussian likelihood.",
        "non-Gaussian",
        filter="equal-weights",
        error="student-t laplace own-error",
    ),
    refusal(
        "Equal weights are solved for at the row's own time.",
        "window",
        filter="equal-weights",
        window="yes",
    ),
    refusal(
        "Equal weights are solved for at the row's own time.",
        "span",
        filter="equal-weights",
        means="yes",
    ),
    refusal("An increment has a span of its own kind.", "span", increments="yes", means="yes"),
    refusal(
        "Localization tapers each reading alone.",
        "correlat|independent",
        filter="letkf local block",
        error="correlated",
    ),
    refusal(
        "A limit has no residual for a Gaussian update.",
        "limit",
        filter="equal-weights enkf square-root letkf ienks es-mda",
        limits="yes",
    ),
    refusal(
        "A limit counts by its probability, known only for the built-in independent errors.",
        "limit",
        error="correlated own-error own-likelihood",
        limits="yes",
    ),
    refusal("A drift moves by fractions.", "drift", motion="drift", integer="yes"),
    refusal("A tracked number belongs to no one block.", "track", filter="block", track="yes"),
    refusal("Its rows are smoothed already.", "lag", filter="es-mda", lag="yes"),
    refusal(
        "Weighted filters have no inflation, and iterative ones learn none.",
        "inflation",
        filter=f"direct block ienks es-mda {STEERING}",
        adaptive="yes",
    ),
    refusal(
        "A count, or an error that multiplies, does not go round a circle.",
        "angle",
        error=f"lognormal {COUNTS}",
        angles="far seam",
    ),
    refusal(
        "Readings of fields come at any place, so no matrix can list their correlations.",
        "independent errors|sensor.variance",
        fields="yes",
        sensor=SCATTERED,
        error="correlated",
    ),
    refusal(
        "A sum of angles over a field depends on their seam.",
        "sensor.period",
        fields="yes",
        sensor="matrix",
        angles="far seam",
    ),
    refusal("A matrix has no places to gather.", "window", sensor="matrix", window="yes"),
    refusal("A matrix says what it covers.", "footprint", sensor="matrix", footprint="yes"),
    refusal("A footprint averages cells.", "footprint", fields="no", footprint="yes"),
    refusal(
        "A reading of a field has no earlier one at its place to be an increment from.",
        "increments",
        fields="yes",
        sensor=SCATTERED,
        increments="yes",
    ),
    refusal("A window gathers readings of fields.", "window", fields="no", window="yes"),
    refusal(
        "A program advances the whole state.",
        "program",
        motion="program",
        dynamics="full homogenized closure",
    ),
    refusal(
        "A closure averages a drift.",
        "closure",
        dynamics="closure",
        motion="step drawing-step",
    ),
]
