"""Writing the files that the settings ask for."""

from collections.abc import Iterable
from typing import Any

from sktdpc_scale.io import outputs, targets
from sktdpc_scale.io.outputs import Rows
from sktdpc_scale.query import maps
from sktdpc_scale.settings import Settings
from sktdpc_scale.tiles.blocks import read_values
from sktdpc_scale.tiles.job import Job

_FORMATS = {
    "output": outputs.ALL_FORMATS,
    "clusters": outputs.TABLES,
    "outlines": (*outputs.MAPS, ".parquet"),
    "changes": outputs.TABLES,
}


def check_outputs(settings: Settings, *spared: Any) -> None:
    for name, path in settings.of("output").items():
        if path is not None:
            followed = [settings.follow] * isinstance(settings.follow, str)
            targets.check_target(
                path, _FORMATS[name], settings.storage_options, [*spared, *followed]
            )


def wants_map(settings: Settings) -> bool:
    return settings.outlines is not None or targets.suffix(settings.output or "") in outputs.MAPS


def write_rows(
    job: Job, holder: Job, blocks: Iterable[Rows], crs: str | None, settings: Settings
) -> None:
    """Write `settings.output`. The ingest stage of `holder` has the rows' values."""
    assert settings.output is not None
    if targets.suffix(settings.output) not in outputs.MAPS:
        outputs.write_labels(settings.output, blocks, settings.storage_options)
        return
    from sktdpc_scale.io import map_files

    tables = (
        map_files.with_points(
            outputs.label_table(rows), maps.coordinates(job, read_values(holder, i))
        )
        for i, rows in enumerate(blocks)
    )
    map_files.write(settings.output, tables, "Point", crs, settings.storage_options)


def write_outlines(frame: Any, crs: str | None, settings: Settings) -> None:
    import pyarrow as pa
    import shapely

    from sktdpc_scale.io import map_files

    assert settings.outlines is not None
    # One type for all, with the shells counterclockwise as GeoJSON wants them.
    shapes = [
        shapely.MultiPolygon([shapely.geometry.polygon.orient(p) for p in shapely.get_parts(shape)])
        for shape in frame.geometry
    ]
    table = pa.Table.from_pandas(frame.drop(columns="geometry"), preserve_index=False)
    table = map_files.with_geometry(table, pa.array([shape.wkb for shape in shapes], pa.binary()))
    map_files.write(settings.outlines, [table], "MultiPolygon", crs, settings.storage_options)
