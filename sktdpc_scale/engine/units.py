"""Whether the columns that were read can be meant as they are."""

import numpy as np

from sktdpc_scale.engine.inputs import Input
from sktdpc_scale.errors import InputError
from sktdpc_scale.io.roles import share_a_unit
from sktdpc_scale.io.source import quoted
from sktdpc_scale.jit.compile import Floats
from sktdpc_scale.store.activity import warn
from sktdpc_scale.tiling.blocks import read_block, read_sample
from sktdpc_scale.tiling.job import Job

_SWAMPING_RATIO = 10
_NEAR_180 = 170
_FEWEST_ROWS, _FEWEST_SAMPLED = 20, 200


def check(job: Job, given: Input) -> None:
    content, source, settings = job.summary("ingest"), given.source, given.settings
    if given.follows:  # The result that it follows has passed, or was older than these checks.
        return
    if settings.metric == "haversine":
        if not source.crs and (given.is_unscaled or settings.factors):
            _refuse_radians(source.name, content["lo"][:2], content["hi"][:2], given.is_unscaled)
        return
    if source.choice.geometry and not source.crs and given.why:
        _refuse_a_globe(source.name, content["lo"][:2], content["hi"][:2])
    is_one_kind = source.choice.geometry or (source.named and share_a_unit(source.columns))
    is_one_kind |= source.has_one_unit
    is_unlooked = given.is_unscaled and not (given.scale_why or is_one_kind)
    if is_unlooked and len(source.columns) > 1 and content["n_used"] >= _FEWEST_ROWS:
        _warn_of_swamping(job)


def _refuse_radians(name: str, lo: Floats, hi: Floats, is_unscaled: bool) -> None:
    if (lo < hi).any() and (np.maximum(-lo, hi) <= [np.pi / 2 + 1e-6, 2 * np.pi + 1e-6]).all():
        way_out = "pass --scale=none" if is_unscaled else "move one longitude by 360"
        raise InputError(
            f"{name}: the coordinates look like radians, and haversine takes degrees. Multiply "
            f"them by 180/pi. If they are degrees in the Gulf of Guinea, {way_out}."
        )


def _refuse_a_globe(name: str, lo: Floats, hi: Floats) -> None:
    """Where points with no reference system may be in degrees, and that would join clusters."""
    if (np.maximum(-lo, hi) <= [180, 90]).all() and min(-lo[0], hi[0]) > _NEAR_180:
        raise InputError(
            f"{name} has points near both x = 180 and x = -180, and no reference system. Pass "
            "--metric=haversine if they are in degrees, or else --metric=euclidean."
        )


def _warn_of_swamping(job: Job) -> None:
    blocks = np.flatnonzero(job.summary("ingest")["used"])
    blocks = blocks[:: 1 + len(blocks) // 8]
    sample = np.concatenate([read_sample(job, int(number))["values"] for number in blocks])
    if len(sample) < _FEWEST_SAMPLED:
        some = (read_block(job, int(number)).values for number in blocks)
        sample = np.concatenate([each[:: 1 + len(each) // _FEWEST_SAMPLED] for each in some])
    spread = np.subtract(*np.percentile(sample / 4, [90, 10], axis=0))
    widest = int(spread.argmax())
    others = np.hypot.reduce(np.delete(spread, widest))
    if 0 < others < spread[widest] / _SWAMPING_RATIO:
        warn(
            f"Column {quoted(job.summary('ingest')['columns'][widest])} varies "
            f"{spread[widest] / others:.3g} times as much as the others together, so it swamps "
            "them in every distance. If it is no measurement, leave it out with --columns. If it "
            "has another unit, pass --scale=prepare. If it is meant so, pass --scale=none."
        )
