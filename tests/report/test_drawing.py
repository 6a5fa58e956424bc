import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist

from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense, Sparse
from diversity_spark.report import charts
from diversity_spark.report.projection import flatten
from tests.report.pages import picked_with_page

RNG = np.random.default_rng


def test_a_plain_plot_has_one_scale_and_y_upwards():
    points = RNG(0).normal(size=(200, 2)) * 0.01 + 5_400_000
    picked, page = picked_with_page(points, 6)
    drawn = np.array(page.marks()) * [charts.ASPECT, -1]
    drawn, true = drawn - drawn[0], points[picked.indices] - points[picked.indices[0]]
    assert drawn / np.ptp(drawn) == pytest.approx(true / np.ptp(true), abs=1e-3)


def test_places_are_drawn_at_their_longitude_and_latitude():
    places = np.array([[60.0, -150], [-30, 20], [0, 135], [-45, -90]])
    picked, page = picked_with_page(places, 4, metric="haversine")
    latitude, longitude = places[picked.indices].T
    expected = np.c_[(longitude + 180) / 3.6, (90 - latitude) / 1.8]
    assert np.array(page.marks()) == pytest.approx(expected, abs=0.01)


def test_a_region_across_the_date_line_stays_in_one_piece():
    places = np.array([[-17, 178.0], [-17, 179.5], [-17, -179.5], [-17, -178]])
    picked, page = picked_with_page(places, 4, metric="haversine")
    assert picked.indices[np.argsort(np.array(page.marks())[:, 0])].tolist() == [0, 1, 2, 3]
    assert "179°E 180° 179°W" in page.text("plot")


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_points_of_a_plane_in_many_dimensions_keep_their_distances(layout):
    flat = RNG(1).normal(size=(300, 2))
    values = flat @ np.linalg.qr(RNG(2).normal(size=(9, 2)))[0].T
    points = Dense(METRICS["euclidean"], values)
    if layout == "sparse":
        near = points.to_sparse()
        points = Sparse(METRICS["euclidean"], near.offsets, near.indices * 2**40, near.values)
    plane = flatten(points.take(slice(5)), points.take(slice(5, None)))
    np.testing.assert_allclose(pdist(np.r_[plane.picks, plane.sample]), pdist(flat), rtol=1e-6)
    assert plane.kept == pytest.approx(1)


def test_a_projection_says_how_little_it_shows():
    _, page = picked_with_page(np.eye(21), 21)
    assert "about 10% of the spread" in page.text("plot")


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The input has fewer")
@pytest.mark.parametrize(
    ("data", "k", "options"),
    [
        pytest.param(np.ones((1, 2)), 1, {}, id="one row"),
        pytest.param(np.zeros((5, 3)), 3, {}, id="identical rows"),
        pytest.param(np.array([[1], [2], [1e-13], [2e-13]]), 4, {}, id="a line"),
        pytest.param(RNG(0).normal(size=(30, 2)) * 1e140, 4, {}, id="huge"),
        pytest.param(RNG(0).normal(size=(30, 3)) * 1e-140, 4, {}, id="tiny"),
        pytest.param(RNG(0).normal(size=(30, 2)) * [1, 1e6], 4, {}, id="lopsided"),
        pytest.param(np.array([[90.0, 0]]), 1, {"metric": "haversine"}, id="the pole"),
        pytest.param(RNG(0).random((30, 70)) < 0.2, 4, {"metric": "jaccard"}, id="bits"),
        pytest.param(
            sparse.csr_array((np.arange(1.0, 9), np.arange(8) << 27, range(9)), (8, 2**31 - 1)),
            4,
            {},
            id="sparse and wide",
        ),
    ],
)
def test_every_pick_is_drawn_inside_the_frame(data, k, options):
    _, page = picked_with_page(data, k, **options)
    marks = np.array(page.marks())
    assert marks.shape == (k, 2)
    assert ((marks >= 0) & (marks <= 100)).all()
    assert sum(page.sizes()) == data.shape[0]


def test_the_curve_has_each_picks_distance():
    picked, page = picked_with_page(RNG(0).normal(size=(200, 2)), 9)
    circles = list(page.find("ranks").iter("circle"))
    heights = np.array([100 - float(circle.get("cy").rstrip("%")) for circle in circles])
    distances = picked.rows["pick_distance"].to_numpy()[1:]
    assert heights / heights[0] == pytest.approx(distances / distances[0], abs=1e-3)
    assert circles[-1].find("title").text == f"Pick 9: {picked.value:.6g}"


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-3e-9, 8e-9), (5.4e6, 5.4e6 + 0.03), (0, 7e30)])
def test_a_tick_stands_where_its_label_says(low, high):
    ticks = charts.Axis(low, high).ticks()
    values = [float(tick.label.replace(",", "").replace("−", "-")) for tick in ticks]
    assert 2 <= len(ticks) <= 6
    assert [tick.at for tick in ticks] == pytest.approx(
        [100 * (value - low) / (high - low) for value in values], abs=0.01
    )
