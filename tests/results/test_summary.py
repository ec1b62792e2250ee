import numpy as np
import pytest
from matplotlib.figure import Figure

import loopy_dist as ld
from tests.results import examples


def words(result):
    return " ".join(repr(result).split())


def test_attributes():
    spectrum = examples.spectrum()
    assert spectrum.eta == 0.1
    assert spectrum.exact is False
    assert spectrum.stderr is None
    np.testing.assert_allclose(spectrum.local_density.mean(0), examples.DENSITY)
    assert isinstance(spectrum.check, ld.Spectrum)
    assert spectrum.check.nodes.tolist() == ["NA", "=1+1"]
    assert examples.spectrum(eta=[1, 2, 3, 4, 5]).eta.tolist() == [1, 2, 3, 4, 5]


def test_an_approximation_is_not_called_accurate():
    assert "neighborhoods, r = 1" in words(examples.spectrum())
    assert "converged is not the same as accurate" in words(examples.spectrum())
    assert "not the same as accurate" not in words(examples.spectrum(exact=True))


def test_unconverged_points_are_named():
    assert "NOT at 2 of 5 points (x = -1, 2)" in words(examples.spectrum(converged=(1, 0, 1, 1, 0)))


def test_the_check_is_compared_with_its_noise():
    assert "differ by 10%, more than noise" in words(examples.spectrum(off=0.1, noise=0.01))
    assert "differ by 1%, within the noise" in words(examples.spectrum(off=0.01, noise=0.01))
    assert "25% on 2 sampled nodes" in words(examples.spectrum())
    assert "p = 0.5, 0.4 against 0.38; more than noise" in words(examples.percolation())
    assert "0.4 against 0.398; within the noise" in words(examples.percolation(off=0.002))


def test_labels_are_not_markup_or_terminal_codes():
    spectrum = examples.spectrum(labels=["<script>", "\x1b[2J", "c", "d"])
    assert "<script>" not in spectrum._repr_html_()
    assert "&lt;script&gt;" in spectrum._repr_html_()
    assert "\x1b" not in repr(spectrum)


def test_spectrum_picture():
    ax = Figure().add_subplot()
    assert examples.spectrum(converged=(1, 0, 1, 1, 1)).plot(ax) is ax
    curve, check, marks = ax.lines
    np.testing.assert_allclose(curve.get_ydata(), examples.DENSITY)
    np.testing.assert_allclose(check.get_ydata(), examples.DENSITY / 1.1)
    assert (marks.get_label(), marks.get_xdata().tolist()) == ("not converged", [-1])
    assert len(ax.collections) == 1  # the check's band
    assert "laplacian" in ax.get_xlabel()
    assert "density" in ax.get_ylabel()


def test_percolation_pictures_share_their_second_scale():
    figure = Figure()
    left, other = figure.subplots(2, sharex=True)
    for ax in (left, left, other):
        examples.percolation().plot(ax)
    assert [len(ax.lines) for ax in figure.axes[2:]] == [4, 2]
    assert 6 <= figure.axes[2].get_ylim()[1] < 8


def test_shared_axes_list_each_mark_once_and_leave_the_title_free():
    ax = Figure().add_subplot(title="A network")
    for _ in range(2):
        examples.percolation().plot(ax)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["r = 2", "check: simulation ± 2σ", "not converged", "r = 2"]
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.title.get_window_extent())


def test_a_size_near_the_threshold_does_not_flatten_the_others():
    result = examples.percolation()
    assert result.plot(Figure().add_subplot()).figure.axes[1].get_yscale() == "linear"
    result.mean_cluster_size[2] = 1e4
    assert result.plot(Figure().add_subplot()).figure.axes[1].get_yscale() == "symlog"


def test_a_flat_density_is_clear_of_the_frame():
    result = examples.spectrum()
    result.density[:] = result.check.density[:] = 1
    result.check.stderr[:] = 1e-6
    assert result.plot(Figure().add_subplot()).get_ylim() == pytest.approx((0, 1.05), abs=1e-3)


@pytest.mark.parametrize("result", [examples.spectrum, examples.percolation])
def test_a_picture_fits_a_journal_column(result):
    ax = result().plot(Figure(figsize=(3.4, 2.6), layout="constrained").add_subplot())
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.6
    assert ax.get_legend().get_window_extent().width < ax.get_window_extent().width


def test_shared_axes_name_only_what_their_spectra_have_in_common():
    ax, edge = Figure().add_subplot(), np.array([[0, 2.5], [2.5, 0]])
    for matrix in "adjacency", "laplacian", "adjacency":
        spectrum = ld.spectral_density(edge, [0, 1], eta=0.5, matrix=matrix)
        spectrum.plot(ax, label=matrix)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("eigenvalue x", "density ρ(x), η = 0.5")
    assert ax.get_legend().get_texts()[1].get_text() == "laplacian"
    assert "weights of size up to 2.5" in str(spectrum)


def test_a_figure_is_not_an_axes():
    with pytest.raises(ld.InputError, match="Axes"):
        examples.spectrum().plot(Figure())
