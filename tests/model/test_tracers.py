"""Outlines and surfaces as tracers and segmentations write them."""

import numpy as np
import pandas as pd
import pytest
import shapely
from skimage.measure import find_contours
from support.cells import saved_surface, traced, voxel_surface

from osmoscale import InputError
from osmoscale.model.geometry.outlines import read_outline
from osmoscale.model.geometry.topology import through_holes
from osmoscale.model.mesh import enclosed
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
OVAL = np.round(np.c_[140 + 60 * np.cos(ANGLES), 90 + 30 * np.sin(ANGLES)])
SMALL = np.round(np.c_[340 + 20 * np.cos(ANGLES), 190 + 20 * np.sin(ANGLES)])
SQUARE = [[0, 0], [10, 0], [20, 0], [20, 10], [20, 20], [10, 20], [0, 20], [0, 10]]


def rows(points, row):
    """Return a line of text for each point, by the format `row` with x, y and the point's number n."""
    return "".join(row.format(x=x, y=y, n=n) + "\n" for n, (x, y) in enumerate(points))


def cellpose(points):
    """Return an outline as Cellpose writes it: all coordinates on one line."""
    return ",".join(str(int(number)) for number in points.ravel()) + "\n"


def is_same(outline, points):
    """Tell whether the outline encloses the same polygon as the points."""
    return shapely.Polygon(outline.points).equals(shapely.Polygon(points))


@pytest.mark.parametrize(
    ("insertion", "area", "words"),
    [
        ([[21, 10], [22, 10], [21, 10], [20, 10]], 400, "spurs removed"),
        ([[19, 10], [18, 10], [19, 10], [20, 10]], 400, "spurs removed"),
        ([[20, 10], [20, 10]], 400, "2 repeated point"),
        ([[21, 9], [22, 10], [21, 11], [20, 10]], 400, "hung on by a corner"),
        ([[21, 11], [22, 10], [21, 9], [20, 10]], 400, "small loop"),
    ],
    ids=["spur", "crack", "repeats", "diagonal pixel", "loop"],
)
def test_a_tracer_s_blemish_is_repaired_with_a_note(insertion, area, words, tmp_path):
    notes = []
    path = traced(tmp_path, [*SQUARE[:4], *insertion, *SQUARE[4:]])
    outline = read_outline(path, note=notes.append)
    assert enclosed(outline)[0] == pytest.approx(area)
    assert shapely.Polygon(outline.points).is_valid
    assert len(notes) == 1
    assert words in notes[0]

    mesh = Campaign.from_config(read_config({"mesh": {"outline": str(path), "nodes": 60}})).problem.mesh
    assert enclosed(mesh.boundary)[0] == pytest.approx(area)


def test_a_large_piece_that_hangs_on_by_a_corner_is_kept(tmp_path):
    points = [*SQUARE[:5], [25, 20], [25, 25], [20, 25], [20, 20], *SQUARE[5:]]
    assert enclosed(read_outline(traced(tmp_path, points)))[0] == pytest.approx(425, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "index,shape-type,vertex-index,axis-0,axis-1\n" + rows(OVAL, "0,polygon,{n},{y},{x}"),
        "index,shape-type,vertex-index,axis-0,axis-1,axis-2\n" + rows(OVAL, "0,polygon,{n},7,{y},{x}"),
        "index,axis-0,axis-1\n" + rows(OVAL, "{n},{y},{x}"),
        cellpose(OVAL),
        "X\tY\n" + rows(OVAL, "{x}\t{y}"),
        "row,col\n" + rows(OVAL, "{y},{x}"),
        pd.DataFrame(OVAL).to_csv(),
        pd.DataFrame(OVAL).to_string(),
        pd.DataFrame(OVAL).to_csv(index=False),
        pd.DataFrame(OVAL, columns=["x", "y"]).to_csv(),
    ],
    ids=[
        "napari",
        "napari stack",
        "napari points",
        "Cellpose",
        "ImageJ",
        "rows",
        "pandas",
        "printed",
        "no index",
        "named",
    ],
)
def test_each_program_s_export_gives_the_same_cell(text, tmp_path):
    (tmp_path / "cell.txt").write_text(text)
    assert is_same(read_outline(tmp_path / "cell.txt"), OVAL)


def test_a_contour_of_scikit_image_has_the_area_of_its_mask(tmp_path):
    row, column = np.ogrid[:60, :80]
    mask = (row - 30) ** 2 / 400 + (column - 40) ** 2 / 900 < 1
    np.savetxt(tmp_path / "cell.txt", find_contours(mask, 0.5)[0])
    assert enclosed(read_outline(tmp_path / "cell.txt"))[0] == pytest.approx(mask.sum() - 0.5)


def test_a_first_point_at_0_1_is_no_header(tmp_path):
    points = [[0, 1], [1, 0], [2, 0], [3, 1], [2, 2], [1, 2]]
    (tmp_path / "cell.csv").write_text(rows(points, "{x},{y}"))
    assert is_same(read_outline(tmp_path / "cell.csv"), points)


@pytest.mark.parametrize("row", ["{x},{y}", "{x:5} {y:5}"])
def test_points_that_look_like_a_header_stay(row, tmp_path):
    points = [[-0.1, 2], [0, 1], [-0.1, -2], [9, -2], [9, 3], [-3, 3]]
    (tmp_path / "cell.csv").write_text(rows(points, row))
    assert len(read_outline(tmp_path / "cell.csv").points) == 6


def test_a_cell_is_picked_by_the_label_that_its_file_gives_it(tmp_path):
    (tmp_path / "cell.csv").write_text("cell,x,y\n" + rows(OVAL, "7,{x},{y}"))
    assert is_same(read_outline(tmp_path / "cell.csv", 7), OVAL)


@pytest.mark.parametrize(
    ("text", "second"),
    [
        (cellpose(OVAL) + cellpose(SMALL), 2),
        (
            "index,shape-type,vertex-index,axis-0,axis-1\n"
            + rows(OVAL, "0,polygon,{n},{y},{x}")
            + rows(SMALL, "1,polygon,{n},{y},{x}"),
            1,
        ),
        ("cell,x,y\n" + rows(OVAL, "a,{x},{y}") + rows(SMALL, "b,{x},{y}"), "b"),
        ("track_id,x,y\n" + rows(OVAL, "002,{x},{y}") + rows(SMALL, "001,{x},{y}"), 1),
        (rows(OVAL, "{x} {y}") + "\n" + rows(SMALL, "{x} {y}"), 2),
        ("x,y\n" + rows(OVAL, "{x},{y}") + rows(SMALL, "{x},{y}"), 2),
    ],
    ids=["Cellpose", "napari", "labels", "other labels", "empty row", "nothing between"],
)
def test_a_file_of_several_cells_says_how_to_pick_one(text, second, tmp_path):
    (tmp_path / "cells.txt").write_text(text)
    with pytest.raises(InputError, match=r"holds 2 cells.*mesh\.cell ="):
        read_outline(tmp_path / "cells.txt")
    assert is_same(read_outline(tmp_path / "cells.txt", second), SMALL)
    with pytest.raises(InputError, match="has no cell 7"):
        read_outline(tmp_path / "cells.txt", 7)


def test_a_contour_just_inside_another_is_a_cell_of_its_own(tmp_path):
    inner = (OVAL[::-1] - [140, 90]) * 0.9 + [140, 90]
    (tmp_path / "cells.txt").write_text(rows(OVAL, "{x} {y}") + "\n" + rows(inner, "{x} {y}"))
    assert is_same(read_outline(tmp_path / "cells.txt", 1), OVAL)


def ball(x, y, z, radius, centre=0):
    """Tell which points lie in a ball whose centre is on the x axis."""
    return (x - centre) ** 2 + y**2 + z**2 < radius**2


def test_a_cavity_is_called_so_and_smoothing_fills_it(tmp_path):
    path = saved_surface(tmp_path, *voxel_surface(lambda *p: ball(*p, 12) & ~ball(*p, 4, centre=3)))
    with pytest.raises(InputError, match=r"has a cavity at \((2\.9|3)"):
        read_outline(path)
    notes = []
    assert enclosed(read_outline(path, is_smoothed=True, note=notes.append))[0] == pytest.approx(7238, rel=0.05)
    assert "cavity" in notes[0]


def test_a_second_piece_is_called_so_and_can_be_picked(tmp_path):
    path = saved_surface(tmp_path, *voxel_surface(lambda *p: ball(*p, 9, centre=-8) | ball(*p, 5, centre=12)))
    for is_smoothed in (False, True):
        with pytest.raises(InputError, match=r"2 separate pieces: a second piece lies at \(1[12].*mesh\.cell"):
            read_outline(path, is_smoothed=is_smoothed)
    np.testing.assert_allclose(enclosed(read_outline(path, 2))[1], [12, 0, 0], atol=0.2)


def test_through_holes_are_counted(tmp_path):
    ring = voxel_surface(lambda x, y, z: (np.hypot(x, y) - 10) ** 2 + z**2 < 25)
    assert through_holes(read_outline(saved_surface(tmp_path, *ring))) == 1
    assert through_holes(read_outline(saved_surface(tmp_path, *voxel_surface(lambda *p: ball(*p, 9))))) == 0
