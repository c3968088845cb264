"""Writes the report's coastlines and borders from Natural Earth's 1:50m lines (public domain).

python -m scripts.coastlines ne_50m_{coastline,admin_0_boundary_lines_land,lakes}.shp
"""

import sys

import geopandas
import numpy as np
import shapely

from sktdpc_scale.report.picture import BREAK, COASTLINES, PER_DEGREE

if __name__ == "__main__":
    pieces = []
    for path in sys.argv[1:]:
        shapes = geopandas.read_file(path).geometry.explode().dropna()
        lines = shapely.get_parts([s.exterior if s.geom_type == "Polygon" else s for s in shapes])
        for line in shapely.simplify(lines, 1 / PER_DEGREE):
            pieces += [np.rint(shapely.get_coordinates(line) * PER_DEGREE), [[BREAK, BREAK]]]
    numbers = np.concatenate(pieces).astype(np.int16)
    np.savez_compressed(str(COASTLINES), steps=np.diff(numbers, axis=0, prepend=np.int16(0)))
