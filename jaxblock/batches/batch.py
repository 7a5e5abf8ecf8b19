"""Many responses, many designs, or both: checking their shapes, and gathering their results."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxblock.batches.responses import DeviceResponses, HostResponses, Responses, is_on_accelerator
from jaxblock.batches.results import BatchResult
from jaxblock.batches.running import BatchRun, RequestSource
from jaxblock.batches.stages import Fitted
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.inference.tables import Requests, Tables
from jaxblock.core.solvers.objectives.problem import iteration_limit, options_for, start_values
from jaxblock.core.systems.choice import gains_by_stacking
from jaxblock.core.systems.padding import Sizes
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.design import Design, in_row_order, model_of
from jaxblock.model.stacking import check_alike, stack
from jaxblock.runtime.placement import Placement, place
from jaxblock.runtime.progress import Progress

Part = tuple[Design, Responses]  # a design, or a batch of them, with its rows of responses


def run_parts(
    parts: list[Part],
    solver: Any = "auto",
    *,
    method: str | None = None,
    start: Any = None,
    negative: bool = False,
    multistart: bool = False,
    max_iterations: int | None = None,
    coefficients: bool = False,
    precision: Any = "float64",
    device: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    quadrature: int = 1,
    requests: Sequence[RequestSource] = (),
    room: Sizes | None = None,
) -> tuple[BatchResult, Tables | None]:
    """See `fit_batch`. The second result is the arrays of `inference.tables`, if each part has `requests`.

    A design that is padded gets at least the `room`, so that it shares its program with a larger one.
    """
    placement = placement_for(parts, device, precision)
    limit = iteration_limit(solver, max_iterations)
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise JaxblockError(f"chunk_size is {chunk_size!r}. Give a whole number from 1, or leave it out.")
    first = parts[0][0]
    count = sum(responses.shape[0] for _, responses in parts)
    same_names = all(design.coefficient_names == first.coefficient_names for design, _ in parts)
    width = max(model_of(design).fixed.order.shape[-1] for design, _ in parts)
    names = first.parameter_names
    if model_of(first).family is not None and not same_names:
        names = (*model_of(first).covariance.parameters, *(f"coef[{index}]" for index in range(width)))
    out = Fitted(
        np.empty((count, len(names)), placement.dtype),
        np.empty(count, placement.dtype),
        np.empty(count, np.int8),
        np.empty(count, np.int32),
        np.empty(count, bool),
        np.full((count, width), np.nan, placement.dtype) if coefficients else None,
        np.full((count, width), np.nan, placement.dtype) if coefficients else None,
        _empty_tables([each.requests for each in requests], first, count, placement.dtype) if requests else None,
    )
    with Progress(count, "fit", progress) as bar:
        for position, (design, responses) in enumerate(parts):
            options = options_for(model_of(design), solver, method, start, negative, multistart, quadrature)
            own = jax.tree.map(operator.itemgetter(slice(position, position + responses.shape[0])), out)
            own.params[:, len(design.parameter_names) :] = np.nan
            own = own._replace(params=own.params[:, : len(design.parameter_names)])
            if own.coef is not None:
                columns = model_of(design).fixed.order.shape[-1]
                own = own._replace(coef=own.coef[:, :columns], std_errors=own.std_errors[:, :columns])
            source = requests[position] if requests else None
            if source is not None and own.tables is not None:
                own = own._replace(tables=_for_own_individuals(own.tables, source.requests))
            begin = start_values(model_of(design), start, negative)
            BatchRun(
                model_of(design), responses, own, options, begin, limit, placement, chunk_size, bar, source, room
            ).fit_all()
    variances, variance_names = _variances(model_of(first).covariance, out.params)
    result = BatchResult(
        params=out.params,
        parameter_names=names,
        variances=variances,
        variance_names=variance_names,
        loglik=out.loglik,
        status=out.status,
        iterations=out.iterations,
        coef=out.coef,
        std_errors=out.std_errors,
        coefficient_names=first.coefficient_names if same_names else None,
    )
    return result, out.tables


def placement_for(parts: list[Part], device: Any, precision: Any) -> Placement:
    """By default, responses that lie on an accelerator are fitted there."""
    if device is None and isinstance(parts[0][1], DeviceResponses):
        device = sorted(parts[0][1].values.devices(), key=lambda each: each.id)
    return place(device, precision)


def _empty_tables(requests: list[Requests], design: Design, count: int, dtype: np.dtype) -> Tables:
    def arrays(number: int, *shape: int) -> tuple[np.ndarray, ...]:
        require_memory(
            number * count * math.prod(shape) * dtype.itemsize, f"The results of {count:,} fits", "Fit fewer at a time."
        )
        return tuple(np.empty((count, *shape), dtype) for _ in range(number))

    effects, first = model_of(design).covariance.effects, requests[0]
    most = np.max([[each.count for each in own.blups] for own in requests], 0).tolist()
    return Tables(
        means=[arrays(3, len(rows)) for rows in first.functions.means],
        tests=[arrays(3) for _ in first.functions.tests],
        blups=[
            arrays(2, size, len(range(effects[each.term].width)[each.columns]))
            for each, size in zip(first.blups, most, strict=True)
        ],
        heritabilities=[arrays(1)[0] for each in first.blups if each.compared is not None],
        rank=np.empty(count, np.int32),
    )


def _for_own_individuals(tables: Tables, requests: Requests) -> Tables:
    pairs = zip(tables.blups, requests.blups, strict=True)
    return tables._replace(blups=[tuple(array[:, : own.count] for array in arrays) for arrays, own in pairs])


def parts_of(designs: Any, Y: Any) -> list[Part]:
    if isinstance(designs, Design):
        present = model_of(designs).present
        batch, plots = present.shape[:-1], present.shape[-1]
        Y = [in_row_order(designs, row) for row in Y] if isinstance(Y, list | tuple) else in_row_order(designs, Y)
        is_listed = batch and isinstance(Y, list | tuple)
        ragged = is_listed and len({np.shape(row) for row in Y}) > 1
        if ragged:
            responses = _padded(Y, present)
        else:
            responses = Y if is_on_accelerator(Y) else _as_numbers(Y)
        if responses.ndim != 2 or responses.shape != (*(batch or responses.shape[:1]), plots):
            hint = " Transpose it." if responses.ndim == 2 and len(responses) == plots else ""
            raise JaxblockError(
                f"Y has shape {responses.shape}, and it needs ({batch[0] if batch else 'batch'}, "
                f"{plots}): a row for each fit, a column for each row of the design's table.{hint}"
            )
        return [(designs, DeviceResponses(Y) if is_on_accelerator(Y) else HostResponses(responses))]
    if not isinstance(designs, Sequence) or isinstance(designs, str):
        raise JaxblockError(f"fit_batch needs a Design or a list of them, not a {type(designs).__name__}.")
    check_alike(designs)
    if isinstance(Y, list | tuple) and len(Y) == len(designs):
        Y = [in_row_order(design, row) for design, row in zip(designs, Y, strict=True)]
    lengths = np.array([len(model_of(design).present) for design in designs])
    responses = _padded(Y, np.arange(lengths.max()) < lengths[:, None], lengths)
    if all(gains_by_stacking(model_of(each)) for each in designs):
        return [(stack(designs), HostResponses(responses))]
    rows = zip(designs, responses, lengths, strict=True)
    return [(design, HostResponses(row[None, :size])) for design, row, size in rows]


def _as_numbers(values: Any) -> np.ndarray:
    """Without a copy where that is possible: a large or memory-mapped array is converted chunk by chunk."""
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind == "O" and not any(isinstance(each, str) for each in array.flat):
            array = values.to_numpy(float, na_value=np.nan) if hasattr(values, "isna") else array.astype(float)
    except (TypeError, ValueError):
        array = np.array("")
    if array.dtype.kind not in "biuf":
        raise JaxblockError("Y must hold numbers in rows of equal length, with NaN for a missing plot.")
    return array


def _padded(rows: Any, present: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    rows = rows if isinstance(rows, list | tuple) else np.atleast_1d(_as_numbers(rows))
    if len(rows) != len(present):
        raise JaxblockError(f"There are {len(present)} designs and {len(rows)} responses. Give one for each design.")
    result = np.full(present.shape, np.nan)
    width = present.shape[1]
    for position, row in enumerate(map(_as_numbers, rows)):
        fits = row.ndim == 1 and len(row) <= width and not present[position, len(row) :].any()
        if not fits or (lengths is not None and len(row) not in (lengths[position], width)):
            raise JaxblockError(
                f"Response {position} has shape {row.shape}. Give one value for each row of its design."
            )
        result[position, : len(row)] = row
    return result


def _variances(covariance: Covariance, params: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    if covariance.components_only:
        return params, tuple(covariance.parameters)
    powers = {name: {"variance": 1, "deviation": 2}.get(each.kind, 0) for name, each in covariance.parameters.items()}
    used = np.array(list(powers.values()), int)
    variances = params[:, np.flatnonzero(used)] ** used[used > 0].astype(params.dtype)
    return variances, tuple(name for name in powers if powers[name])
