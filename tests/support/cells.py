"""Made-up cells with the features of measured ones. Lengths are in µm, for a radius of about 10."""

import meshio
import numpy as np
import shapely
from skimage.measure import marching_cubes

SHOCK = {"alpha": 300, "beta": 0.01, "gamma": 5e-4, "u_init": 300}
GRADED = {"end": 900, "steps": 40, "scheme": "bdf2", "grading": 3}


def disk(x, y, radius):
    """Return the disk around (x, y), as a polygon."""
    return shapely.Point(x, y).buffer(radius, quad_segs=32)


def arm(angle, length, half_width):
    """Return a thick line from the origin, with round ends."""
    return shapely.LineString([(0, 0), (length * np.cos(angle), length * np.sin(angle))]).buffer(half_width)


def ring_of(shape):
    """Return the points of a polygon's outline, (points, 2), at most 0.3 apart and without a repeat of the first."""
    return shapely.get_coordinates(shape.exterior.segmentize(0.3))[:-1]


def spiky():
    """Return the outline of a disk with a thin arm, which cannot follow a shrinking membrane."""
    return ring_of(disk(0, 0, 10) | arm(0, 15, 0.6))


def horseshoe():
    """Return the outline of a horseshoe, whose ends meet when it swells."""
    arc = np.linspace(0.42, 2 * np.pi - 0.42, 200)
    return ring_of(shapely.LineString(10 * np.c_[np.cos(arc), np.sin(arc)]).buffer(3.5))


def random_cell(seed):
    """Return an outline with arms, a lobe on a neck, and spurs: points that go out and come back."""
    rng = np.random.default_rng(seed)
    shape = disk(0, 0, rng.uniform(7, 10))
    angles = rng.uniform(0, 2 * np.pi) + np.linspace(0, 2 * np.pi, 4, endpoint=False) + rng.uniform(-0.2, 0.2, 4)
    for angle in angles[1:]:
        shape |= arm(angle, rng.uniform(11, 17), rng.uniform(0.3, 2))
    shape |= arm(angles[0], 14, rng.uniform(0.4, 1.5)) | disk(15 * np.cos(angles[0]), 15 * np.sin(angles[0]), 3)
    points = ring_of(shape)
    for index in sorted(rng.choice(len(points) - 1, 3, replace=False), reverse=True):
        along = points[index + 1] - points[index - 1]
        tip = points[index] + 0.2 * np.array([-along[1], along[0]]) / np.linalg.norm(along)
        points = np.insert(points, index, [points[index], tip], axis=0)
    return points


def traced(folder, points, name="cell.csv"):
    """Write an outline as a CSV file, and return its path."""
    np.savetxt(folder / name, points, delimiter=",", header="x,y", comments="")
    return folder / name


def voxel_surface(is_inside, size=40):
    """Return the points and triangles around those voxels of [-20, 20]³ whose x, y, z are inside."""
    axis = np.linspace(-20, 20, size)
    points, cells, _, _ = marching_cubes(is_inside(*np.meshgrid(axis, axis, axis, indexing="ij")).astype(float), 0.4)
    return points.astype(float) * (axis[1] - axis[0]) - 20, cells


def saved_surface(folder, points, cells, name="cell.obj"):
    """Write a surface of triangles, and return its path."""
    meshio.write_points_cells(folder / name, points, [("triangle", cells)])
    return folder / name


def shock(path, u_ext, nodes=250, **mesh):
    """Return a small campaign in which the cell in that file meets an osmotic shock. `mesh` adds keys to [mesh]."""
    return {
        "mesh": {"outline": path, "nodes": nodes, **mesh},
        "time": GRADED,
        "parameters": SHOCK | {"u_ext": u_ext},
        "training": {"points": 2},
        "validation": {"count": 0},
    }
