"""The outline of a sample of points: in the plane, and on the globe. It needs Shapely."""

import math
from typing import Any

import numpy as np

from sktdpc_scale.geometry.metric import EARTH_RADIUS
from sktdpc_scale.geometry.transform import unit_vectors
from sktdpc_scale.jit.compile import Floats, Floats2D

_NEIGHBORS = 6
_USUAL = 0.9  # The share of points whose neighbours set the reach.
_REACH = 1.5  # Times the distance to those neighbours.
_HELD = 0.96  # Of the rows, at least.
_MARGIN = 0.12  # Of the reach.


def outline(points: Floats2D, weights: Floats, dot: float) -> tuple[Any, float]:
    """An alpha shape of the points that are not far from all others, and its reach.

    A single point gets a disc of radius `dot`.
    """
    import shapely
    from scipy.spatial import KDTree

    points, codes = np.unique(points, axis=0, return_inverse=True)
    if len(points) == 1:
        return shapely.Point(points[0]).buffer(dot, quad_segs=4), dot
    weights = np.bincount(codes, weights)
    # In units near 1, where no product of coordinates can overflow or lose its digits.
    origin, unit = np.median(points, axis=0), np.ptp(points, axis=0).max()
    points = (points - origin) / unit
    count = min(_NEIGHBORS, max(1, (len(points) - 1) // 2))
    room = KDTree(points).query(points, [count + 1])[0][:, 0]
    reach = max(1e-9, _REACH * float(np.quantile(room, _USUAL, method="lower")))
    order = np.lexsort((room, -weights * (room > reach), room > reach))
    enough = np.searchsorted(weights[order].cumsum(), _HELD * weights.sum()) + 1
    points = points[order[: max(enough, (room <= reach).sum())]]
    parts, loose = _bodies(points, reach)
    grown = shapely.buffer([*parts, *shapely.points(points[loose])], _MARGIN * reach, quad_segs=2)
    grown[len(parts) :] = shapely.buffer(shapely.points(points[loose]), reach / 3, quad_segs=2)
    polygons = [
        shapely.Polygon(
            p.exterior, [h for h in p.interiors if shapely.Polygon(h).area > 2 * reach**2]
        )
        for p in shapely.get_parts(shapely.union_all(grown))
    ]
    shape = shapely.simplify(shapely.union_all(polygons), _MARGIN * reach / 3)
    return valid(shapely.transform(shape, lambda xy: xy * unit + origin)), reach * unit


def _bodies(points: Floats2D, reach: float) -> tuple[list[Any], Any]:
    """What the triangles with short sides cover, and which points are in none."""
    import shapely
    from scipy.spatial import Delaunay, QhullError

    loose = np.ones(len(points), bool)
    try:
        mesh = Delaunay(points)
    except (QhullError, ValueError):  # They are too few, or lie on a line.
        return [], loose
    corners = points[mesh.simplices]
    short = np.hypot(*(corners - np.roll(corners, 1, axis=1)).T).max(axis=0) <= 1.5 * reach
    loose[mesh.simplices[short]] = False
    # A side with no such triangle beyond it is on a rim. Side j is opposite to corner j.
    inner, side = np.nonzero(short[:, None] & ~np.append(short, False)[mesh.neighbors])
    rims = np.stack([corners[inner, (side + 1) % 3], corners[inner, (side + 2) % 3]], axis=1)
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(rims)))
    middles = shapely.STRtree(shapely.points(corners[inner].mean(axis=1)))
    return list(faces[np.unique(middles.query(faces, "contains")[0])]), loose


def valid(shape: Any) -> Any:
    """Only the polygons of a shape, mended if rounding has made them touch themselves."""
    import shapely

    if shape.is_valid and shape.geom_type.endswith("Polygon"):
        return shape
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    return shapely.union_all([shapely.Polygon(), *(p for p in parts if p.geom_type == "Polygon")])


class _Globe:
    """Lambert's projection about a center, in metres. It keeps areas."""

    def __init__(self, center: Floats) -> None:
        east = np.cross([0, 0, 1], center)
        east = east / np.linalg.norm(east) if np.linalg.norm(east) > 1e-9 else np.array([0, 1, 0])
        self.axes = np.array([east, np.cross(center, east), center])

    def flat(self, vectors: Floats2D) -> Floats2D:
        x, y, z = self.axes @ vectors.T
        angle = np.arctan2(y, x)
        length = 2 * EARTH_RADIUS * np.sin(np.arctan2(np.hypot(x, y), z) / 2)
        return np.column_stack([length * np.cos(angle), length * np.sin(angle)])

    def degrees(self, xy: Floats2D) -> Floats2D:
        """Longitude and latitude."""
        square = ((xy / EARTH_RADIUS) ** 2).sum(axis=1, keepdims=True)
        turned = np.hstack([xy / EARTH_RADIUS * np.sqrt((1 - square / 4).clip(0)), 1 - square / 2])
        x, y, z = (turned @ self.axes).T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def outline_on_globe(degrees: Floats2D, weights: Floats, dot: float) -> tuple[Any, float]:
    """For latitudes and longitudes: a shape in longitude and latitude, and its area in m²."""
    import shapely

    vectors = unit_vectors(degrees)
    mean = np.array([math.fsum(column) for column in vectors.T * weights])
    globe = _Globe(mean / np.linalg.norm(mean) if np.linalg.norm(mean) > 1e-9 else vectors[0])
    shape, reach = outline(globe.flat(vectors), weights, dot)
    if np.hypot(*shapely.get_coordinates(shape).T).max() > 1.99 * EARTH_RADIUS:
        shape = valid(shape & shapely.Point(0, 0).buffer(1.9995 * EARTH_RADIUS, quad_segs=256))
    poles = shapely.points(globe.flat(np.array([[0, 0, -1.0], [0, 0, 1.0]])))
    # Straight lines in degrees bend, and the more so near a pole.
    step = min(
        EARTH_RADIUS / 100, max(reach / 20, shapely.distance(shape.boundary, poles).min() / 30)
    )
    pieces = []
    for polygon in shapely.get_parts(shapely.segmentize(shape, step)):
        shell, *holes = (_enclosed(globe, ring, poles) for ring in shapely.get_rings(polygon))
        pieces.append(shell - shapely.union_all(holes) if holes else shell)
    return valid(shapely.union_all(pieces)), shape.area


def _enclosed(globe: _Globe, ring: Any, poles: Any) -> Any:
    """What a ring of the plane encloses, in degrees, and cut at longitude 180."""
    import shapely
    from shapely.affinity import translate

    south, north = shapely.contains(shapely.Polygon(ring), poles)
    xy = globe.degrees(shapely.get_coordinates(ring))[:-1]
    xy = np.roll(xy, -int((xy[:, 1] * (1 if north else -1)).argmax()), axis=0)
    xy = np.vstack([xy, xy[:1]])
    xy[:, 0] = np.unwrap(xy[:, 0], period=360)
    if abs(xy[-1, 0] - xy[0, 0]) > 180:  # It goes round a pole, and is closed there.
        pole = 90 if north else -90
        xy = np.vstack([xy, [xy[-1, 0], pole], [xy[0, 0], pole]])
    shape, world = valid(shapely.Polygon(xy)), shapely.box(-180, -90, 180, 90)
    if abs(xy[:, 0]).max() > 180:
        turns = range(math.floor(xy[:, 0].min() / 360 + 0.5), math.ceil(xy[:, 0].max() / 360 + 0.5))
        shape = shapely.union_all([valid(translate(shape, -360 * t) & world) for t in turns])
    return world - shape if south and north else shape
