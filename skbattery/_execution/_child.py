"""One guarded call of a simulator, and the worker process that makes such calls.

Workers run this file as a script, so it imports nothing from the package and sends only plain
tuples: a worker then loads no more than the simulator needs.
"""

import io
import numbers
import os
import pickle
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import IO, Any

import numpy as np

Shape = tuple[int, ...] | None
Function = Callable[[dict[str, float]], Any]
# The last four fields of a Run: output, reason, traceback, kind.
Outcome = tuple[np.ndarray | None, str | None, str | None, str | None]

# Ends whatever start-up scripts of the interpreter have printed into the pipe.
GREETING = b"skbattery worker\n"
_MAX_REASON = 300
_MAX_TRACEBACK = 20_000


def failure(kind: str, reason: str, details: str | None = None) -> Outcome:
    """The outcome of a failed simulation, with its texts cut to a size fit for a table."""
    reason = " ".join(reason.split())
    if len(reason) > _MAX_REASON:
        reason = reason[: _MAX_REASON - 3] + "..."
    if details is not None and len(details) > _MAX_TRACEBACK:
        details = details[: _MAX_TRACEBACK // 2] + "\n...\n" + details[-_MAX_TRACEBACK // 2 :]
    return None, reason, details, kind


def evaluate(function: Function, params: dict[str, float], shape: Shape) -> Outcome:
    """Call the simulator and check what it returns. Only a request to stop gets through."""
    try:
        returned = function(params)
    except KeyboardInterrupt:
        raise
    except SystemExit as error:
        if _raised_by_signal_handler(error):
            raise
        return failure("crash", _describe(error), traceback.format_exc())
    except Exception as error:
        return failure("error", _describe(error), traceback.format_exc())
    return check_output(returned, shape)


def check_output(returned: Any, shape: Shape) -> Outcome:
    """A finite float64 copy of a simulator's output in the expected shape, or the failure."""
    try:
        output = _as_real_array(returned)
    except Exception as error:
        return failure("shape", f"output is not an array of real numbers ({error})")
    if shape is not None:
        if _without_trailing_ones(output.shape) != _without_trailing_ones(shape):
            return failure("shape", f"wrong shape {output.shape}, expected {shape}")
        output = output.reshape(shape)
    if not np.isfinite(output).all():
        return failure("non-finite", "non-finite output")
    return output, None, None, None


def _as_real_array(returned: Any) -> np.ndarray:
    array = np.asarray(_detached(returned))
    boxed = array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat)
    if array.dtype.kind not in "biuf" and not boxed:
        found = f"{array.dtype.name} values" if array.ndim else type(returned).__name__
        raise TypeError(f"got {found}")
    output = np.array(array, dtype=np.float64, order="C")
    if isinstance(returned, np.ma.MaskedArray):
        output[np.ma.getmaskarray(returned)] = np.nan
    return output


def _detached(value: Any) -> Any:
    """numpy cannot read a torch tensor that has a gradient, is on a GPU or is of bfloat16."""
    torch = sys.modules.get("torch")
    if torch is None:
        return value
    if isinstance(value, torch.Tensor):
        return (value.cpu().double() if value.is_floating_point() else value).numpy(force=True)
    return [_detached(item) for item in value] if isinstance(value, list | tuple) else value


def _without_trailing_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    while shape and shape[-1] == 1:
        shape = shape[:-1]
    return shape


def _describe(error: BaseException) -> str:
    try:
        message = str(error)
    except Exception:
        message = ""
    return f"{type(error).__name__}: {message}" if message else type(error).__name__


def _raised_by_signal_handler(error: BaseException) -> bool:
    """Batch scripts turn SIGTERM into ``sys.exit``, which is not the simulator's fault."""
    handlers = [getattr(signal.getsignal(s), "__code__", None) for s in signal.valid_signals()]
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def load(payload: bytes) -> Function:
    """Run the initializer that is pickled first, and only then unpickle the simulator."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    initializer, arguments = unpickler.load()
    if initializer is not None:
        initializer(*arguments)
    # A script's functions bring their globals along, which must not undo what has just been set.
    scope = getattr(getattr(initializer, "func", initializer), "__globals__", {})
    is_imported = scope is getattr(sys.modules.get(scope.get("__name__", "")), "__dict__", None)
    prepared = {} if is_imported else dict(scope)
    function = unpickler.load()
    scope.update(prepared)
    return function


def send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe, protocol=5)
    pipe.flush()


def _collect_user_warnings() -> list[str]:
    """The parent gives each of these once, however many workers there are."""
    texts: list[str] = []
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is UserWarning:
            texts.append(str(message))
        else:
            show(message, category, *place, **more)

    warnings.showwarning = collect
    return texts


def _serve() -> None:
    # The pipes move to private descriptors, out of reach of a simulator that prints or reads.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing if sys.stderr is None else 2, 1)
    del sys.argv[1:]
    replies.write(GREETING)
    replies.flush()

    texts = _collect_user_warnings()
    while requests.peek(1):
        request = pickle.load(requests)
        if isinstance(request, tuple):  # Another simulator, in place of parameters.
            try:
                function, shape = load(request[0]), request[1]
            except Exception:
                send(replies, ("unloadable", traceback.format_exc()))
                return
            send(replies, ("ready", None))
            continue
        try:
            outcome = evaluate(function, request, shape)
            send(replies, ("done", (outcome, list(texts))))
            texts.clear()
        except KeyboardInterrupt:
            send(replies, ("interrupted", None))


if __name__ == "__main__":
    _serve()
