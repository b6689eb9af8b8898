"""Cards that torch cannot use, and full ones. The errors are worded as in torch's `ATen/cuda/Exceptions.h`."""

import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.emulators.devices import resolve_device
from qqgp_torch.linalg.memory import verb

NO_CODE = "CUDA error: no kernel image is available for execution on the device\nFor debugging consider passing..."
FULL = [
    "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`",
    "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`. If you keep seeing...",
    "cusolver error: CUSOLVER_STATUS_ALLOC_FAILED, when calling `cusolverDnXpotrf(handle, params, uplo, n)`. ",
    "CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported at some other API call",
]


@pytest.fixture
def card(monkeypatch):
    """torch reports one card. Whatever is put in the list is raised by the first tensor that is made on it."""
    faults, ones = [], torch.ones

    def on_the_card(*shape, device=None, **options):
        if torch.device(device or "cpu").type == "cuda" and faults:
            raise faults[0]
        return ones(*shape, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", on_the_card)
    return faults


def test_small_work_stays_on_the_cpu(card):
    assert [resolve_device("auto", runs).type for runs in (80, 5_000)] == ["cpu", "cuda"]


def test_a_card_that_torch_has_no_code_for_is_passed_over_or_refused(card):
    card.append(RuntimeError(NO_CODE))
    with pytest.warns(qq.QQGPWarning, match=r"no kernel image is available for execution on the device\)\. The CPU"):
        assert resolve_device("auto", 5_000) == torch.device("cpu")
    with pytest.raises(qq.InputError, match=r"cannot compute on the device 'cuda' \(CUDA error: no kernel image"):
        resolve_device("cuda")


def failing(*messages):
    """A public call that raises these errors in turn, and then succeeds."""
    waiting = list(messages)

    @verb
    def call():
        if waiting:
            raise RuntimeError(waiting.pop(0))
        return "done"

    return call


@pytest.mark.parametrize("message", FULL)
def test_a_full_card_is_tried_again_with_torchs_cache_emptied_and_then_explained(message, monkeypatch):
    emptied = []
    monkeypatch.setattr("gc.collect", lambda: None)  # which takes a while beside a whole test suite
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: emptied.append(True))
    assert failing(message, message)() == "done"
    assert len(emptied) == 2
    with pytest.raises(qq.FitError, match=r"ran out of memory.*device='cpu'"):
        failing(*[message] * 3)()


@pytest.mark.parametrize("message", [NO_CODE, "CUDA error: CUBLAS_STATUS_INVALID_VALUE when calling `cublasDgemm(a)`"])
def test_other_errors_are_not_taken_for_a_full_card(message):
    with pytest.raises(RuntimeError) as caught:
        failing(message)()
    assert str(caught.value) == message


def test_a_full_host_is_explained():
    with pytest.raises(qq.FitError, match="The machine ran out of memory"):
        verb(lambda: torch.empty(2**59, dtype=torch.uint8))()


def test_a_full_card_is_not_blamed_on_the_model_file(tmp_path, monkeypatch):
    qq.Emulator(kernel="ec").fit(*qq.simulators.qian_runs()).save(tmp_path / "model")
    full = failing(*[FULL[0]] * 3)
    monkeypatch.setattr("gc.collect", lambda: None)
    monkeypatch.setattr(qq.Emulator, "_from_state", lambda *arguments: full())
    with pytest.raises(qq.FitError, match="ran out of memory"):
        qq.load(tmp_path / "model")
