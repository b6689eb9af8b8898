"""`qqgp export`."""

from ...errors import InputError
from ..model_files import open_model, result_forms
from ..outputs import check_output
from ..terminal import say


def export(model: str, output: str, level: float) -> None:
    """Write the model file `model` as an ONNX file."""
    if output == "-":
        raise InputError("An ONNX model is written to a file, not to standard output. Give -o model.onnx.")
    check_output(output, model)
    fitted = open_model(model, "cpu")
    fitted.export(output, level=level)
    say(f"Wrote {output}, which agrees with the model. A row with an unknown label gives NaN.")
    for name, form in result_forms(fitted).items():
        if form.discrete:
            say(f"For {name!r}, mean is the {form.quantity(name)}, and lower to upper is its interval.")
