"""`qqgp export`."""

from ...errors import InputError
from ..model_files import open_model
from ..outputs import check_output
from ..terminal import say


def export(model: str, output: str, level: float) -> None:
    """Write the model file `model` as an ONNX file."""
    if output == "-":
        raise InputError("An ONNX model is written to a file, not to standard output. Give -o model.onnx.")
    check_output(output, model)
    open_model(model, "cpu").export(output, level=level)
    say(f"Wrote {output}, which agrees with the model. A row with an unknown label gives NaN.")
