"""One run of HiGHS, in this process or in a child that can be stopped.

HiGHS does not look at the clock while it makes cuts, and on a large integer program it can overrun
its time limit several times over. The child runs this file as a script, so to start quickly it
imports nothing from the package.
"""

import contextlib
import io
import math
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

Model = dict[str, Any]
"""The arrays that `run` reads: a column-wise matrix, costs, bounds, integrality and a start."""
Result = tuple[NDArray[np.float64] | None, float]
"""The best point found, and a cost that no point is under: infinite if there is no point."""

# A child is asked to stop this long before it is killed, which leaves it time to answer.
_ANSWER_S = 0.1


def run(model: Model, deadline: float, report: Callable[[Result], None] | None = None) -> Result:
    """Minimise until `deadline` on the monotonic clock. `report` hears of each improvement."""
    highs, integer = highspy.Highs(), model["integer"].any()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("mip_rel_gap", 0.0)
    if not integer:
        highs.setOptionValue("presolve", "off")  # it takes longer than these programs do
    columns = len(model["cost"])
    status = highs.passModel(
        *(columns, len(model["row_lower"]), len(model["values"])),
        *(highspy.MatrixFormat.kColwise, highspy.ObjSense.kMinimize, 0.0),
        *(model["cost"], np.zeros(columns), model["upper"]),
        *(
            model[name]
            for name in ("row_lower", "row_upper", "starts", "rows", "values", "integer")
        ),
    )
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS refused the model")
    if (start := model["start"]) is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    if report:
        _subscribe(highs, report)
    if (left_s := deadline - time.monotonic()) <= 0:
        return None, -math.inf
    highs.setOptionValue("time_limit", left_s)
    if highs.run() == highspy.HighsStatus.kError:
        # HiGHS refuses a thread count other than the one that the caller's own use of it set.
        highs.setOptionValue("threads", 0)
        highs.run()
    return _result(highs, integer)


def run_in_child(model: Model, deadline: float) -> Result:
    """The same, but over by the deadline whatever HiGHS is doing."""
    command = [sys.executable, "-P", __file__]
    request = pickle.dumps((model, deadline - _ANSWER_S))
    timeout_s = max(deadline - time.monotonic(), 0.0)
    try:
        said = subprocess.run(
            command, input=request, stdout=subprocess.PIPE, timeout=timeout_s, check=False
        ).stdout
    except subprocess.TimeoutExpired as late:
        said = late.stdout or b""
    best, bound, reports = None, -math.inf, io.BytesIO(said)
    with contextlib.suppress(EOFError, pickle.UnpicklingError):  # the last may be cut short
        while True:
            point, proven = pickle.load(reports)
            best, bound = best if point is None else point, max(bound, proven)
    return best, bound


def _subscribe(highs: Any, report: Callable[[Result], None]) -> None:
    bound = -math.inf

    def on_progress(event: Any) -> None:
        nonlocal bound
        if bound < event.data_out.mip_dual_bound < math.inf:
            bound = event.data_out.mip_dual_bound
            report((None, bound))

    highs.cbMipInterrupt.subscribe(on_progress)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: report((np.array(event.data_out.mip_solution), bound))
    )


def _result(highs: Any, integer: bool) -> Result:
    status, info, known = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    if status in (known.kInfeasible, known.kUnboundedOrInfeasible):
        return None, math.inf
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    point = np.array(highs.getSolution().col_value) if found else None
    if status == known.kOptimal:
        return point, info.objective_function_value
    searched = integer and status == known.kTimeLimit and info.mip_node_count >= 0
    return point, info.mip_dual_bound if searched and info.mip_dual_bound < math.inf else -math.inf


def _tell_parent(result: Result) -> None:
    pickle.dump(result, sys.stdout.buffer)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    import signal

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # end quietly once the parent has gone
    _model, _deadline = pickle.load(sys.stdin.buffer)
    _tell_parent(run(_model, _deadline, _tell_parent))
