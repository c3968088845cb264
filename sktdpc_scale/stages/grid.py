"""Grid: a raster's dimensions, coordinates and reference system, for giving its labels back."""

from sktdpc_scale.io.grid import Grid
from sktdpc_scale.settings import Settings
from sktdpc_scale.store.schema import Empty
from sktdpc_scale.tiling.job import Job, Stage


def run(stage: Stage, _: Settings, grid: Grid) -> Empty:
    stage.folder.put("grid", grid._replace(values={})._asdict(), grid.values)
    return {}


def of(job: Job) -> Grid | None:
    if "grid" not in job.folders:
        return None
    return Grid(**job["grid"].get("grid"))._replace(values=job["grid"].get("grid", 1))
